"""One analysis, from the data at a cut to its recommendations."""
