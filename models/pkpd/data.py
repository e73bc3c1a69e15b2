"""These classes hold one patient's doses and measurements. Times are hours on any clock, and may be negative."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from models.arrays import Array, Indices, Mask


def _empty() -> Array:
    return np.empty(0)


@dataclass(frozen=True)
class Reset:
    """The patient returns to the state before any dose, and a new occasion begins.

    With an `interval_h`, they are instead put in the steady state of a dose given that often, just before the next is
    due. A run-in of `doses` such doses stands for the endless series. `model_time_h` is a model's `t` at `time_h`.
    """

    time_h: float
    interval_h: float = 0.0
    amount_mg: float = 0.0
    duration_h: float = 0.0
    doses: int = 16
    model_time_h: float = field(default=0.0, kw_only=True)


@dataclass(frozen=True)
class Dosing:
    """Doses and resets, each in time order. `duration_h` is the length of an infusion, and 0 for any other dose.

    A dose or a sample at the instant of a reset comes after it. `origin_h` is when a model's `t` is 0, until a reset.
    """

    time_h: Array = field(default_factory=_empty)
    amount_mg: Array = field(default_factory=_empty)
    duration_h: Array = field(default_factory=_empty)
    resets: tuple[Reset, ...] = field(default=(), kw_only=True)
    origin_h: float = field(default=0.0, kw_only=True)

    def occasion_at(self, time_h: Array) -> tuple[Indices, Array]:
        """Return each time's occasion, which is 0 before any reset, and the time on that occasion's clock."""
        starts_h = np.array([0.0, *(reset.time_h for reset in self.resets)])
        occasion = np.searchsorted(starts_h[1:], time_h, side="right")
        return occasion, time_h - starts_h[occasion]

    def by_occasion(self) -> list["Dosing"]:
        """Return each occasion's doses on its own clock, with a steady state's run-in at negative times."""
        if not self.resets:
            return [self]
        occasion, time_h = self.occasion_at(self.time_h)
        doses = np.array([time_h, self.amount_mg, self.duration_h if len(self.duration_h) else 0 * time_h])
        found = []
        for number, reset in enumerate((Reset(0.0, model_time_h=-self.origin_h), *self.resets)):
            earlier = np.arange(-reset.doses if reset.interval_h else 0, 0)
            run_in = np.broadcast_arrays(earlier * reset.interval_h, reset.amount_mg, reset.duration_h)
            time_h, amount_mg, duration_h = np.hstack([run_in, doses[:, occasion == number]])
            found.append(Dosing(time_h, amount_mg, duration_h, origin_h=-reset.model_time_h))
        return found


@dataclass(frozen=True)
class Observations:
    """Measurements in time order. One at the instant of a dose was drawn before it.

    Where `censored`, `value` is a limit of quantification. The truth lies below it, or above it where `above` says so,
    and within `lower_limit` and `upper_limit`, which are NaN for none. If the series is `truncated`, those two limits
    hold for every sample: a value outside them would not have been reported.
    """

    time_h: Array = field(default_factory=_empty)
    value: Array = field(default_factory=_empty)
    censored: Mask = field(default_factory=lambda: np.empty(0, dtype=bool))
    lower_limit: Array | None = None
    upper_limit: Array | None = None
    above: Mask | None = None
    truncated: bool = False


_UNMEASURED = Observations()


@dataclass(frozen=True)
class Subject:
    """`others` has the measurements of outputs that are named neither `pk` nor `pd`."""

    id: str
    dosing: Dosing
    pk: Observations = field(default_factory=Observations)
    pd: Observations = field(default_factory=Observations)
    covariates: Mapping[str, float] = field(default_factory=dict)
    others: Mapping[str, Observations] = field(default_factory=dict)

    @classmethod
    def of(
        cls, name: str, dosing: Dosing, measured: Mapping[str, Observations], covariates: Mapping[str, float]
    ) -> "Subject":
        others = dict(measured)
        return cls(name, dosing, others.pop("pk", _UNMEASURED), others.pop("pd", _UNMEASURED), covariates, others)

    def observations(self, output: str) -> Observations:
        return self.pk if output == "pk" else self.pd if output == "pd" else self.others.get(output) or _UNMEASURED
