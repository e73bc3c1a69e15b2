"""The toxicity and efficacy models are fitted again by the No-U-Turn Sampler (NUTS), as a check on the quadrature.

They are written in PyMC and sampled by nutpie.

Importing this package takes seconds, and the first `sample` in a process compiles the models.

Hoffman and Gelman (2014), Journal of Machine Learning Research 15, 1593-1623.
"""

from models.nuts.result import Health, NutsResult, sample

__all__ = ["Health", "NutsResult", "sample"]
