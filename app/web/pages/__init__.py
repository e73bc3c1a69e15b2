"""One file for each subject. A handler takes the visit and the parts of its address."""
