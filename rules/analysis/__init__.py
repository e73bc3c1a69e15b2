"""This package runs one analysis, from the data at a cut to its recommendations."""
