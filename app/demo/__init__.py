"""A simulated trial, conducted through the real service over HTTP."""
