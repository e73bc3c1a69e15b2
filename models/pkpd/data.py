"""These classes hold one patient's doses and measurements. Times are hours on any clock, and may be negative."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from models.arrays import Array, Mask


def _empty() -> Array:
    return np.empty(0)


@dataclass(frozen=True)
class Dosing:
    """Doses in time order. `duration_h` is the length of an infusion, and 0 for any other dose."""

    time_h: Array = field(default_factory=_empty)
    amount_mg: Array = field(default_factory=_empty)
    duration_h: Array = field(default_factory=_empty)


@dataclass(frozen=True)
class Observations:
    """Measurements in time order. One at the instant of a dose was drawn before it.

    Where `censored`, `value` is the limit of quantification, and the truth lies below it and above `lower_limit`,
    if there is one.
    """

    time_h: Array = field(default_factory=_empty)
    value: Array = field(default_factory=_empty)
    censored: Mask = field(default_factory=lambda: np.empty(0, dtype=bool))
    lower_limit: Array | None = None


@dataclass(frozen=True)
class Subject:
    id: str
    dosing: Dosing
    pk: Observations = field(default_factory=Observations)
    pd: Observations = field(default_factory=Observations)
    covariates: Mapping[str, float] = field(default_factory=dict)
