"""This module turns patients' doses into the events that the solvers read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from models.arrays import Array, Indices
from models.pkpd.data import Dosing
from models.pkpd.simd.compiling import inline
from models.pkpd.specification import StructuralModel, System


class DoseEvents(NamedTuple):
    """A dose event is an instant at which drug is given or an infusion's rate changes.

    Patient i has the events `start[i]:start[i + 1]`, and their `Dosing`'s `origin_h[i]`.
    """

    start: Indices
    time_h: Array
    amount_mg: Array
    rate_change_mg_h: Array
    origin_h: Array


def dose_events_of(structure: StructuralModel, dosings: Sequence[Dosing]) -> DoseEvents:
    def joined(field: str) -> Array:
        return np.concatenate([np.empty(0), *(getattr(dosing, field) for dosing in dosings)], dtype=float)

    counts = [len(dosing.time_h) for dosing in dosings]
    time_h, amount_mg, duration_h = joined("time_h"), joined("amount_mg"), joined("duration_h")
    if len(amount_mg) != len(time_h) or len(duration_h) not in (0, len(time_h)):
        raise ValueError("every dose needs a time, an amount and a duration")
    patient = np.repeat(np.arange(len(dosings)), counts)
    rate_change = np.zeros(len(time_h))
    if (isinstance(structure, System) or structure.route != "oral") and duration_h.any():
        infused = time_h + duration_h > time_h
        rate_change[infused] = amount_mg[infused] / duration_h[infused]
        patient = np.append(patient, patient[infused])
        time_h = np.append(time_h, (time_h + duration_h)[infused])
        amount_mg = np.append(np.where(infused, 0.0, amount_mg), np.zeros(infused.sum()))
        rate_change = np.append(rate_change, -rate_change[infused])
    order = np.lexsort((amount_mg, time_h, patient))
    start = np.searchsorted(patient[order], np.arange(len(dosings) + 1))
    origin_h = np.array([dosing.origin_h for dosing in dosings], dtype=float)
    return DoseEvents(start, time_h[order], amount_mg[order], rate_change[order], origin_h)


@inline
def rate_after(rate_mg_h: float, change_mg_h: float) -> float:
    """Return the total rate of infusion after a change. When the last infusion ends, rounding must leave none."""
    return rate_mg_h + change_mg_h if rate_mg_h + change_mg_h > 1e-9 * abs(change_mg_h) else 0.0
