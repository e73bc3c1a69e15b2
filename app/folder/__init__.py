"""The analysis of a trial folder, and its reports, without the service."""
