"""Reading and writing files: bytes become sheets of text cells, and sheets become frames with named columns."""
