"""Converts frames to the records of the trial's tables, and works out which stored record each row corrects."""
