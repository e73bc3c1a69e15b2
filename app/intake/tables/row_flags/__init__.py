"""Finds the rows that an unread column shows would be misread. `refusal` runs every search."""
