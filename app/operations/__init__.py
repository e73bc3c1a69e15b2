"""Running an installation: monitoring, backups, and its check of itself."""
