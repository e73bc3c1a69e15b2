"""An analysis or a simulation in, a document out."""
