"""This module estimates cumulative incidence under competing risks, by the Aalen-Johansen estimator.

Aalen and Johansen (1978), Scandinavian Journal of Statistics 5, 141-150.
"""

import numpy as np

from models.arrays import Array, Indices


def cumulative_incidence(time: Array, cause: Indices, causes: int) -> tuple[Array, Array]:
    """The Aalen-Johansen estimate, F_k(t) = Σ_{s ≤ t} S(s-)·d_k(s) / n(s).

    `cause` is 0 for censoring, else 1 to `causes`. Someone censored at an event's time was still at risk of it.
    Returns the distinct times, and F as [causes, times].
    """
    times, index = np.unique(time, return_inverse=True)
    leaving = np.zeros((causes + 1, len(times)))
    np.add.at(leaving, (cause, index), 1)
    at_risk = leaving.sum(axis=0)[::-1].cumsum()[::-1]
    hazard = leaving[1:] / at_risk
    survival_before = np.concatenate([[1.0], np.cumprod(1 - hazard.sum(axis=0))])[:-1]
    return times, np.cumsum(survival_before * hazard, axis=1)
