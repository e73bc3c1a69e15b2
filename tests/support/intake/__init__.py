"""Builds the files that test intake: ordinary forms, exports, and damaged and oversized files."""
