"""This package integrates posteriors of up to three parameters by adaptive quadrature, with no random numbers.

`grid` places nodes from the posterior itself, and gives the marginal likelihood and the conditional quantiles.
`weighted_points` carries a lattice through those quantiles, so that any mean or tail probability is a weighted sum.
`interpolation` evaluates a costly, smooth function at all of those points from a small table.
`importance` gives the same weighted points for a log-concave posterior with any number of parameters.
"""

from models.quadrature.errors import QuadratureError
from models.quadrature.grid import Axis, Grid, place_grid
from models.quadrature.interpolation import Interpolated, interpolate
from models.quadrature.weighted_points import WeightedPoints, integrate, summarise, summarise_exp, to_weighted_points

__all__ = [
    "Axis",
    "Grid",
    "Interpolated",
    "QuadratureError",
    "WeightedPoints",
    "integrate",
    "interpolate",
    "place_grid",
    "summarise",
    "summarise_exp",
    "to_weighted_points",
]
