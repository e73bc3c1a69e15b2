"""Files for the tests and the study of intake: ordinary forms, exports, and damaged and oversized files."""
