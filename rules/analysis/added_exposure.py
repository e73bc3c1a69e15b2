"""The limit on an added arm's exposure keeps a trial from leaping above the doses tried, or back to an unsafe one.

After the first interval TACT-PK's hazard levels off, so the model alone would call any dose safe.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from models.arrays import Array
from models.pkpd.population import Population
from rules.follow_up import regimen_dosing
from rules.protocol import Protocol
from rules.regimens import Regimen

RECOMMENDED_LIMIT = 1.5
SHARE_OF_STOPPED = 0.95

_DAY_H = 24
_WINDOW_STARTS = 600
# Half as much again of each dose is exactly at a limit of 1.5, and rounding must not push it over.
_ROUNDING = 1e-6
_MEASURES = {"highest_day": "highest exposure in 24 hours", "total": "total exposure"}


@dataclass(frozen=True)
class TypicalExposure:
    """The typical patient's highest AUC in any 24 hours, and total AUC over toxicity follow-up."""

    highest_day: float
    total: float


def typical_exposure(protocol: Protocol, regimen: Regimen, population: Population | None) -> TypicalExposure:
    """A comparator design has no PK model, so with no `population` the dose given stands in for the AUC."""
    from models.pkpd.structural.profiles import predict  # loads Numba, which the service's API otherwise never needs

    dosing, end_h = regimen_dosing(protocol, regimen), protocol.toxicity.follow_up_h

    def accumulated(time_h: Array) -> Array:
        if population is None:
            return (dosing.time_h < time_h[:, None]) @ dosing.amount_mg
        return predict(population.model.structure, population.typical()[None], dosing, time_h).auc[0]

    starts_h = np.union1d(np.linspace(0, max(end_h, dosing.time_h[-1] + _DAY_H), _WINDOW_STARTS), dosing.time_h)
    daily = accumulated(starts_h + _DAY_H) - accumulated(starts_h)
    return TypicalExposure(float(daily.max()), float(accumulated(np.array([end_h]))[0]))


@dataclass(frozen=True)
class ExposureRule:
    """The exposures of the regimens, and the arms that a new one is measured against.

    An arm that was stopped for safety is in `stopped_acute`, `stopped_otherwise`, or both.
    """

    exposures: Mapping[str, TypicalExposure]
    tried: Collection[str]
    stopped_acute: Collection[str]
    stopped_otherwise: Collection[str]

    def breach(self, regimen: str, limit: float) -> str | None:
        """Say how adding `regimen` would break the rule, or return None if it would not."""
        for measure, stopped, ground in (
            ("highest_day", self.stopped_acute, "acute toxicity"),
            ("total", self.stopped_otherwise, "safety"),
        ):
            for arm in stopped:
                if (ratio := self._ratio(measure, regimen, arm)) >= SHARE_OF_STOPPED:
                    return f"its {_MEASURES[measure]} is {ratio:.2f} times that of {arm}, which stopped for {ground}"
        for measure, words in _MEASURES.items():
            ratio, arm = min((self._ratio(measure, regimen, arm), arm) for arm in self.tried)
            if ratio > limit * (1 + _ROUNDING):
                return f"its {words} is {ratio:.2f} times the highest tried, on {arm}, and the limit is {limit:g}"
        return None

    def _ratio(self, measure: str, regimen: str, arm: str) -> float:
        return getattr(self.exposures[regimen], measure) / max(getattr(self.exposures[arm], measure), 1e-300)
