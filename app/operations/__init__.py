"""Operating an installation: start-up checks, status, logs, backups and qualification."""
