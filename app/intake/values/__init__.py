"""Reading single cells as numbers, times, units and words."""
