"""Imports CDISC SDTM and REDCap exports, and reads and writes NONMEM data files."""
