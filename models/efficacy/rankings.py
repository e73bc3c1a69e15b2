"""This module gives the posterior probability of each ranking of the regimens by efficacy, under one model."""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise, permutations

import numpy as np

from models.arrays import Array, Indices

Order = tuple[int, ...]

_ROUNDING = 1e-8


def order_probabilities(effective_z: Array, table: Array, beta: Array, weights: Array) -> Iterator[tuple[Order, float]]:
    """Yield orders of the K rows of effective_z[K, N], best first, with their probabilities. An order may come more
    than once.

    Efficacy rises with β·z, so no efficacy that has rounded to 1 is compared. table[nodes, K] has the exact values from
    which effective_z was interpolated, and settles which regimens are equal and which is always above another.
    """
    at_least = np.array([(column[:, None] >= table - _ROUNDING).all(axis=0) for column in table.T])
    first_equal = (at_least & at_least.T).argmax(axis=1)
    leaders = np.unique(first_equal)
    leaders = leaders[np.argsort(table[:, leaders].sum(axis=0), kind="stable")]
    groups = [tuple(np.flatnonzero(first_equal == leader).tolist()) for leader in leaders]

    # Interpolation must not carry a regimen below one that it is always above. On a tie, the later row is higher.
    scores = effective_z[leaders]
    for row, leader in enumerate(leaders):
        if (lower := np.flatnonzero(at_least[leader, leaders[:row]])).size:
            np.maximum(scores[row], scores[lower].max(axis=0), out=scores[row])
    rising = np.argsort(scores.T, axis=1, kind="stable")
    orders = np.where(beta[:, None] > 0, rising[:, ::-1], rising)
    return _with_ties_broken(orders, weights, groups)


def orders_by_value(efficacy: Array, weights: Array) -> Iterator[tuple[Order, float]]:
    """Yield orders of the K rows of efficacy[K, N], best first, with their probabilities, under any model.

    Regimens that are equal at every point share their places equally.
    """
    first_equal = np.array([(np.abs(efficacy - row).max(axis=1) <= _ROUNDING).argmax() for row in efficacy])
    leaders = np.unique(first_equal)
    groups = [tuple(np.flatnonzero(first_equal == leader).tolist()) for leader in leaders]
    return _with_ties_broken(np.argsort(-efficacy[leaders].T, axis=1, kind="stable"), weights, groups)


def _with_ties_broken(orders: Indices, weights: Array, groups: list[Order]) -> Iterator[tuple[Order, float]]:
    """Turn each point's order [N, groups] of the groups of equal regimens into orders of the regimens."""
    tie_breaks = _tie_breaks(groups)
    for order, probability in _distinct(orders, weights):
        for arranged, share in tie_breaks:
            yield tuple(member for group in order for member in arranged[group]), probability * share


def _distinct(orders: Indices, weights: Array) -> Iterator[tuple[list[int], float]]:
    """Return each distinct order with its total weight.

    Each run of equal neighbours is summed first, since a lattice's points rise in β.
    """
    starts = np.flatnonzero(np.append(True, (orders[1:] != orders[:-1]).any(axis=1)))
    rows = np.ascontiguousarray(orders[starts], dtype=np.uint16)
    keys = rows.view(np.dtype((np.void, rows.strides[0]))).ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return zip(rows[first].tolist(), np.bincount(which, np.add.reduceat(weights, starts)).tolist(), strict=True)


def _tie_breaks(groups: list[Order]) -> list[tuple[list[Order], float]]:
    """Return ways to order the regimens that tie, with shares that make each group's arrangements equally likely."""
    if max(map(len, groups)) == 1:
        return [(groups, 1.0)]
    options = [_arrangements(group) for group in groups]
    cuts = sorted({Fraction(k, count) for count in set(map(len, options)) for k in range(count + 1)})
    return [
        ([choices[math.floor(start * len(choices))] for choices in options], float(end - start))
        for start, end in pairwise(cuts)
    ]


def _arrangements(group: Order) -> list[Order]:
    """Return every permutation of a group. For a large group, return only its rotations in both directions, which
    favour no member and no order of a pair.
    """
    if len(group) <= 5:
        return list(permutations(group))
    return [way[k:] + way[:k] for way in (group, group[::-1]) for k in range(len(group))]
