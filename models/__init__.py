"""Statistics on arrays. No files, clock or database."""
