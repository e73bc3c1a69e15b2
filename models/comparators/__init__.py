"""This package reconstructs the dose-based models that the paper compares PROP with. Only simulations use them."""
