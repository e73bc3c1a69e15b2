"""This module integrates a log-concave posterior of any dimension, by Newton's method and importance sampling.

The proposal is normal, and its points are quasi-random.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from models.arrays import Array, Indices
from models.effort import Effort
from models.quadrature.errors import QuadratureError
from models.quadrature.weighted_points import WeightedPoints

# The log density at one point, with its gradient and minus its Hessian.
Curvature = Callable[[Array], tuple[float, Array, Array]]

POINTS = {Effort.QUICK: 512, Effort.FULL: 8192}
# The first parameter is spread far wider than its posterior, since allocation turns on its tails.
_FIRST_WIDENING = {Effort.QUICK: 1.5, Effort.FULL: 1.9}
_ENOUGH = 0.45  # effective points, as a share of `POINTS`
_LEAST_EFFECTIVE_POINTS = 100
_MOST_POINTS = 2**17


def find_mode(curvature: Curvature, start: Array) -> tuple[Array, Array]:
    """Return the mode and the inverse of the curvature there, by Newton's method with step halving."""
    at = start
    value, gradient, information = curvature(at)
    for _ in range(200):
        step = np.linalg.solve(information, gradient)
        if gradient @ step < 1e-6:
            return at + step, np.linalg.inv(information).astype(float)
        while not (tried := curvature(at + step))[0] >= value and np.abs(step).max() > 1e-12:
            step = step / 2
        at, (value, gradient, information) = at + step, tried
    raise QuadratureError("Newton's method did not find the mode of a posterior.")


def importance_sample(
    log_density: Callable[[Array], Array],
    centre: Array,
    covariance: Array,
    columns: range,
    effort: Effort,
    rng: np.random.Generator,
) -> tuple[WeightedPoints, float]:
    """Return the posterior as `POINTS[effort]` weighted points, and the log of the density's integral.

    `log_density` takes points [d, N]. `columns` are the d coordinates of the Sobol sequence to use: posteriors that
    use different ones are independent, point by point. Where the posterior is far from normal, the proposal is fitted
    to it again with more points, which are then thinned.
    """
    wanted = count = POINTS[effort]
    widening = np.full((len(centre), 1), 1 + 0.2 / np.sqrt(len(centre)))
    widening[0] = _FIRST_WIDENING[effort]
    while True:
        normals = ndtri(quasi_uniforms(count, columns, rng))
        root = np.linalg.cholesky(covariance)
        points = centre[:, None] + root @ (widening * normals)
        log_proposal = -0.5 * (normals**2 + np.log(2 * np.pi)).sum(axis=0) - np.log(np.diag(root) * widening.T).sum()
        log_ratios = log_density(points) - log_proposal
        ratios = np.exp(log_ratios - log_ratios.max())
        weights = ratios / ratios.sum()
        effective = 1 / (weights @ weights)
        if effective >= _ENOUGH * wanted or count >= _MOST_POINTS:
            break
        # The old proposal counts as some points, so that a few heavy ones cannot collapse the new one.
        trust = effective / (effective + 2 * len(centre))
        centre = centre + trust * (points @ weights - centre)
        covariance = covariance + trust * (np.atleast_2d(np.cov(points, aweights=weights, ddof=0)) - covariance)
        count *= 2
    if not effective >= _LEAST_EFFECTIVE_POINTS:
        raise QuadratureError(
            f"A posterior of {len(centre)} coefficients could not be integrated. Adjust for fewer covariates, hold "
            "fewer interims, or narrow the priors."
        )
    sample = WeightedPoints(points, weights)
    if count > wanted:
        sample = _thinned(sample, np.exp((1 - widening[0] ** 2) * np.minimum(normals[0] ** 2, 25) / 2), wanted)
    return sample, float(log_ratios.max() + np.log(ratios.mean()))


def _thinned(sample: WeightedPoints, kept_weights: Array, count: int) -> WeightedPoints:
    """Resample systematically, but leave each point its `kept_weights`, so that the far tails keep their points."""
    # Sorting by the first parameter stratifies it. Sobol order is then restored, in which it looks random.
    order = np.argsort(sample.points[0])
    reached = np.cumsum((sample.weights / kept_weights)[order])
    kept = np.sort(order[np.searchsorted(reached, (np.arange(count) + 0.5) / count * reached[-1])])
    return WeightedPoints(sample.points[:, kept], kept_weights[kept] / kept_weights[kept].sum())


def quasi_uniforms(count: int, columns: range, rng: np.random.Generator) -> Array:
    """Return Sobol points [columns, count], strictly between 0 and 1, under a random digital shift."""
    shift = rng.integers(2**30, size=(len(columns), 1))
    return ((_sobol(count, columns) ^ shift) + 0.5) / 2**30


@lru_cache(maxsize=16)
def _sobol(count: int, columns: range) -> Indices:
    from scipy.stats import qmc  # slow to import

    points = qmc.Sobol(columns[-1] + 1, bits=30, rng=0).random_base2(max(count - 1, 1).bit_length())
    return (points[:count].T[list(columns)] * 2**30).astype(np.int64)
