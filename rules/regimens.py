"""A regimen is written as a clinician orders it, and gives each patient their own planned doses."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from rules.sections import (
    MAX_DOSES,
    MAX_FOLLOW_UP_H,
    Conflict,
    Count,
    Hours,
    Name,
    Number,
    Positive,
    Section,
    increases,
)

WEIGHT = "weight_kg"
TYPICAL_WEIGHT_KG = 70.0
# Anything outside these is a code for a missing value, or is in another unit.
LIGHTEST_KG, _HEAVIEST_KG = 0.3, 500.0

Amounts = Positive | tuple[Positive, ...]


class DosingCovariateError(ValueError):
    """A patient's dose depends on a covariate that is missing, or whose value sets no dose."""

    def __init__(self, covariate: str, cause: str) -> None:
        super().__init__(f"{covariate} {cause}")
        self.covariate, self.cause = covariate, cause

    def __reduce__(self) -> tuple:
        return type(self), (self.covariate, self.cause)


@dataclass(frozen=True, slots=True)
class PlannedDose:
    """One dose to give, `at_h` hours after the first."""

    at_h: float
    amount_mg: float
    duration_h: float


class Band(Section):
    """The dose of patients whose covariate is `at_least` this, and below the next band's."""

    at_least: Number
    dose_mg: Amounts | None = None
    dose_mg_per_kg: Amounts | None = None

    def _conflicts(self) -> Iterator[Conflict]:
        if (self.dose_mg is None) == (self.dose_mg_per_kg is None):
            yield "dose_mg", "is needed, or else dose_mg_per_kg, but not both"


class Regimen(Section):
    """The dose is `dose_mg`, or `dose_mg_per_kg`, or is set by `bands` of the baseline covariate `dose_by`.

    The times are `at_h`, or `doses` of them `every_h` hours. An amount or `duration_h` is one value for all doses, or
    one per dose. `max_dose_mg` caps each dose by weight.
    """

    dose_mg: Amounts | None = None
    dose_mg_per_kg: Amounts | None = None
    max_dose_mg: Positive | None = None
    dose_by: Name | None = None
    bands: tuple[Band, ...] = Field((), max_length=20)
    at_h: tuple[Hours, ...] = Field((), max_length=MAX_DOSES)
    every_h: Positive | None = None
    doses: Count | None = Field(None, ge=1, le=MAX_DOSES)
    duration_h: Hours | tuple[Hours, ...] = 0.0
    stop_at_discharge: bool = False

    def model_post_init(self, context: Any) -> None:
        if not self.at_h:
            object.__setattr__(self, "at_h", self._counted_times_h)

    @property
    def _counted_times_h(self) -> tuple[float, ...]:
        return tuple(round(number * (self.every_h or 0.0), 9) for number in range(self.doses or 0))

    @property
    def durations_h(self) -> tuple[float, ...]:
        return self.per_dose(self.duration_h)

    @property
    def is_by_weight(self) -> bool:
        return any(order.dose_mg_per_kg for order in self.bands or (self,))

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The baseline covariates that set the dose."""
        return tuple(dict.fromkeys(filter(None, (self.dose_by, WEIGHT if self.is_by_weight else None))))

    def per_dose(self, value: float | tuple[float, ...]) -> tuple[float, ...]:
        return value if isinstance(value, tuple) else (value,) * len(self.at_h)

    def planned_doses(self, covariates: Mapping[str, float]) -> tuple[PlannedDose, ...]:
        """One patient's full course. Raises DosingCovariateError, since a dose to give is never guessed."""
        return self._course(self.planned_amounts_mg(covariates))

    def planned_amounts_mg(self, covariates: Mapping[str, float]) -> tuple[float, ...]:
        """The amounts of `planned_doses`."""
        return self._amounts_mg(self._band(covariates), covariates)

    def modelled_doses(self, covariates: Mapping[str, float], typical: Mapping[str, float]) -> tuple[PlannedDose, ...]:
        """The course that a model assumes. It is never one to give.

        A covariate that sets no dose is taken from the `typical` patient. If theirs sets none either, the weight is
        70 kg, and the band is the one with the most drug.
        """
        return self._course(self.modelled_amounts_mg(covariates, typical))

    def modelled_amounts_mg(self, covariates: Mapping[str, float], typical: Mapping[str, float]) -> tuple[float, ...]:
        """The amounts of `modelled_doses`."""
        candidates = (covariates, typical, {WEIGHT: TYPICAL_WEIGHT_KG})
        weight = next(known for known in candidates if _is_weight(known.get(WEIGHT)))
        for known in candidates:
            try:
                return self._amounts_mg(self._band(known), weight)
            except DosingCovariateError:
                continue
        return max((self._amounts_mg(band, weight) for band in self.bands), key=sum)

    def _course(self, amounts_mg: tuple[float, ...]) -> tuple[PlannedDose, ...]:
        return tuple(map(PlannedDose, self.at_h, amounts_mg, self.durations_h))

    def _band(self, covariates: Mapping[str, float]) -> "Band | Regimen":
        if not self.dose_by:
            return self
        value = _given(covariates, self.dose_by)
        if not value >= (lowest := self.bands[0].at_least):
            raise DosingCovariateError(self.dose_by, f"is {value:g}, and no dose is set below {lowest:g}")
        return next(band for band in reversed(self.bands) if value >= band.at_least)

    def _amounts_mg(self, order: "Band | Regimen", covariates: Mapping[str, float]) -> tuple[float, ...]:
        if not order.dose_mg_per_kg:
            return self.per_dose(order.dose_mg or ())
        if not _is_weight(weight_kg := _given(covariates, WEIGHT)):
            cause = f"is {weight_kg:g}, and a dose is set only from {LIGHTEST_KG:g} to {_HEAVIEST_KG:g} kg"
            raise DosingCovariateError(WEIGHT, cause)
        amounts_mg = (float(f"{per_kg * weight_kg:.10g}") for per_kg in self.per_dose(order.dose_mg_per_kg))
        return tuple(min(amount_mg, self.max_dose_mg or amount_mg) for amount_mg in amounts_mg)

    def _conflicts(self) -> Iterator[Conflict]:
        yield from self._dose_conflicts()
        if in_time := list(self._time_conflicts()):
            yield from in_time
            return
        lists = {key: getattr(self, key) for key in ("dose_mg", "dose_mg_per_kg", "duration_h")}
        for index, band in enumerate(self.bands):
            lists |= {f"bands.{index}.{key}": getattr(band, key) for key in ("dose_mg", "dose_mg_per_kg")}
        for key, values in lists.items():
            if isinstance(values, tuple) and len(values) != len(self.at_h):
                yield key, f"has {len(values)} values for {len(self.at_h)} dose times; give one, or one per dose"

    def _dose_conflicts(self) -> Iterator[Conflict]:
        ways = {"dose_mg": self.dose_mg, "dose_mg_per_kg": self.dose_mg_per_kg, "bands": self.bands or None}
        given = [key for key, value in ways.items() if value is not None]
        if not given:
            yield "dose_mg", "is needed, or else dose_mg_per_kg, or dose_by with bands"
        yield from ((key, f"cannot be given with {given[0]}") for key in given[1:])
        if bool(self.dose_by) != bool(self.bands):
            yield "dose_by", "names the covariate of bands: give both or neither"
        if not increases(tuple(band.at_least for band in self.bands)):
            yield "bands", "must be listed with at_least increasing"
        if self.max_dose_mg and not self.is_by_weight:
            yield "max_dose_mg", "caps a dose_mg_per_kg, and there is none"

    def _time_conflicts(self) -> Iterator[Conflict]:
        if self.every_h and not self.doses:
            yield "doses", "is needed with every_h"
        elif self.doses and self.doses > 1 and not self.every_h:
            yield "every_h", "is needed for more than one dose"
        elif not self.at_h:
            yield "at_h", "is needed, or else every_h and doses"
        elif self.doses and self.at_h != self._counted_times_h:
            yield "at_h", "disagrees with every_h and doses; give one or the other"
        elif self.at_h[0] != 0 or not increases(self.at_h):
            yield "at_h", "must start at 0, the first dose, and increase"
        elif self.at_h[-1] > MAX_FOLLOW_UP_H:
            yield "every_h", f"puts the last dose past the limit of {MAX_FOLLOW_UP_H} h"


def _given(covariates: Mapping[str, float], name: str) -> float:
    if (value := covariates.get(name)) is None:
        raise DosingCovariateError(name, "is needed, since it sets the dose")
    return value


def _is_weight(value: float | None) -> bool:
    return value is not None and LIGHTEST_KG <= value <= _HEAVIEST_KG
