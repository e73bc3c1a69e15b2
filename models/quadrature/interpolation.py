"""This module interpolates a costly, smooth function from a small table, which is refined until it is
accurate enough.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtr

from models.arrays import Array, Indices
from models.effort import Effort
from models.quadrature.cubic import tricubic
from models.quadrature.errors import QuadratureError

# Limits on the mean gap, in probability, between cubic and quadratic interpolation. The cubic's error is well below.
_TOLERANCE = {Effort.QUICK: 1e-3, Effort.FULL: 2e-4}
_LAST_RESORT_TOLERANCE = 3e-3
_MOST_NODES = 20_000
# The functions bend on a scale of 1. Past this SD, a bend can hide between nodes, and both interpolants miss it alike.
_WIDE_SD = 3.0
_PROBES = {Effort.QUICK: 64, Effort.FULL: 256}


@dataclass(frozen=True)
class Interpolated:
    """values[Q, N] at the points, and the exact table[nodes, Q] that they came from."""

    values: Array
    table: Array


def interpolate(
    tabulate: Callable[..., Array],
    points: Array,
    counts: Sequence[int],
    probability: Callable[[Array, Indices], Array],
    effort: Effort,
) -> Interpolated:
    """Evaluate a function of two or three coordinates at points[d, N].

    `tabulate` takes each coordinate's nodes and returns the exact values [*nodes, Q]. `counts` are the numbers of
    nodes to try first. Errors are judged by `probability(values, which)`, for values [..., Q, n] at `points[:, which]`.
    """
    padding = 3 - len(points)
    padded = np.concatenate([points[:padding], points])
    which = _probes(points.shape[1], _PROBES[effort])
    probes = np.ascontiguousarray(padded[:, which])
    ordered = np.sort(probes[padding:], axis=1)
    ordered[:, 0], ordered[:, -1] = points.min(axis=1), points.max(axis=1)
    exact = probability(_one_by_one(tabulate, points[:, which]), which) if probes.std(axis=1).max() > _WIDE_SD else None
    while True:
        nodes = [_nodes(values, count) for values, count in zip(ordered, counts, strict=True)]
        x, y, z = [np.zeros(1)] * padding + nodes
        table = _finite(tabulate(*nodes)).reshape(len(x), len(y), len(z), -1)
        tried = np.array([tricubic(table, x, y, z, probes, axis) for axis in (-1, *range(padding, 3))])
        tried = probability(tried, which)
        errors = np.abs(tried[1:] - tried[0]).mean(axis=2).max(axis=1)
        true_error = np.inf if exact is None else np.abs(exact - tried[0]).mean(axis=1).max()
        if exact is not None:
            errors = np.maximum(errors, true_error)
        enough = max(_TOLERANCE[effort], errors.max() / 4)
        counts = [int(1.6 * count) if error > enough else count for count, error in zip(counts, errors, strict=True)]
        exhausted = math.prod(counts) > _MOST_NODES
        if errors.max() <= _TOLERANCE[effort] or (
            exhausted and min(true_error, errors.max()) <= _LAST_RESORT_TOLERANCE
        ):
            return Interpolated(tricubic(table, x, y, z, padded, -1), table.reshape(-1, table.shape[-1]))
        if exhausted:
            values = _one_by_one(tabulate, points)
            return Interpolated(values, values.T)


def _one_by_one(tabulate: Callable[..., Array], points: Array) -> Array:
    """The exact values [Q, N]. This is slow, and only very wide priors with next to no data need it at every point."""
    return _finite(np.column_stack([tabulate(*point[:, None]).ravel() for point in points.T]))


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise QuadratureError("A population average is not a finite number.")
    return np.ascontiguousarray(values)


@cache
def _probes(points: int, count: int) -> Indices:
    """Choose the points at which the error is checked: one from each stretch of the list.

    Their places are irregular, since a fixed step would keep to a few of the lattice's rows.
    """
    k = np.arange(count)
    return ((k + k**2 * np.sqrt(2) % 1) * points / count).astype(np.int64)


def _nodes(ordered: Array, count: int) -> Array:
    """Nodes that span the sorted values: evenly if those are normal, and otherwise closer where they are dense."""
    even, ranks = _spacing(count, len(ordered))
    span = max(ordered[-1] - ordered[0], 1e-6 * (1 + abs(ordered[0])))
    marks = (np.interp(ranks, np.arange(len(ordered)), ordered) - ordered[0]) / span
    return ordered[0] + span * np.interp(even, 0.6 * even + 0.4 * marks, marks + 1e-3 * (even - marks))


@cache
def _spacing(count: int, values: int) -> tuple[Array, Array]:
    even = np.linspace(0, 1, count)
    ranks = ndtr(6 * even - 3)
    return even, (ranks - ranks[0]) / (ranks[-1] - ranks[0]) * (values - 1)
