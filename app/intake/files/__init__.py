"""Reads and writes files. Bytes become sheets of text cells, and sheets become frames with named columns."""
