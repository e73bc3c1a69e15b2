"""Use cases for a running trial: its protocol, conduct, data entry and randomisation."""
