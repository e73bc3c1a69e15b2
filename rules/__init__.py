"""The trial: its protocol, records, analyses, decisions and allocation."""
