"""Parses a column's cells as numbers, times, units or words."""
