"""The dose-based models that the paper compares PROP with. They are reconstructions, used only in simulations."""
