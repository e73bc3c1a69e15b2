"""Use cases for an analysis, from the data lock through its run and signatures to its adoption."""
