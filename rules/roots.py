"""This module finds the coefficient at which an outcome takes a stated value."""

from collections.abc import Callable
from functools import cache

from scipy.optimize import brentq


def nearest(outcome: Callable[[float], float], value: float, start: float, limits: tuple[float, float]) -> float:
    """Return where a monotone `outcome` equals `value`, or else the limit at which it comes nearest.

    The search steps out from `start`, so that it tries extreme coefficients only if it must.
    """

    @cache
    def excess(x: float) -> float:
        return outcome(x) - value

    start = min(max(start, limits[0]), limits[1])
    below, above, step = start, start, 0.25
    while (below, above) != limits:
        for inner, outer in ((above, min(above + step, limits[1])), (below, max(below - step, limits[0]))):
            if excess(inner) * excess(outer) <= 0:
                return brentq(excess, inner, outer, xtol=1e-4) if excess(inner) else inner
        below, above, step = max(below - step, limits[0]), min(above + step, limits[1]), 3 * step
    return min((start, *limits), key=lambda x: abs(excess(x)))
