"""This package turns an analysis or a simulation into a document."""
