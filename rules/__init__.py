"""This package holds the trial's rules: its protocol, records, analyses, decisions and allocation."""
