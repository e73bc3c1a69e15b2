"""Reading frames as the records of the trial's tables, one row at a time."""
