"""The same three models in PyMC, sampled by nutpie: the independent check on the quadrature.

Importing this package takes seconds, and the first `sample` in a process compiles the models.
"""

from models.nuts.result import Health, NutsResult, sample

__all__ = ["Health", "NutsResult", "sample"]
