"""A regimen's estimates describe it as ordered: each member of the population gets their own doses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from models.arrays import Array
from models.incidence import cumulative_incidence
from models.pkpd.data import Dosing
from models.pkpd.population import Population
from rules.follow_up import Course, regimen_dosing
from rules.protocol import Protocol
from rules.records import hours_between
from rules.regimens import DosingCovariateError, Regimen

_GOLDEN_RATIO = (1 + 5**0.5) / 2
_DISCHARGED, _DIED = 1, 2


@dataclass(frozen=True)
class Members:
    """Equally likely members of a population. `parameters` is [members, parameters]."""

    protocol: Protocol
    parameters: Array
    covariates: Sequence[Mapping[str, float]]

    @classmethod
    def of(cls, protocol: Protocol, population: Population, courses: Sequence[Course], count: int) -> "Members":
        """They take the enrolled patients' covariates in equal shares, but for patients whose dose is not known."""
        enrolled = [course.patient.covariates for course in courses]
        if not protocol.dosing_covariates:
            return cls(protocol, population.representatives(count, enrolled), [{}] * count)
        known = [covariates for covariates in enrolled if _sets_every_dose(protocol, covariates)]
        return cls(protocol, *population.representatives_among(count, known or enrolled or [{}]))

    def dosing(self, regimen: Regimen, discharge_h: Array | None = None) -> Dosing | list[Dosing]:
        """Each member's course. Where the regimen stops at discharge, it ends at `discharge_h` from the first dose.

        Without `discharge_h` it is the course of a member who is still in the ICU, which is what efficacy needs.
        """
        counts = [len(regimen.at_h)] * len(self.covariates)
        if discharge_h is not None and regimen.stop_at_discharge:
            counts = np.maximum(np.searchsorted(regimen.at_h, discharge_h), 1).tolist()
        elif not regimen.covariate_names:
            return regimen_dosing(self.protocol, regimen)
        typical, time_h, duration_h = self.protocol.pkpd.typical_covariates, regimen.at_h, regimen.durations_h

        # Members on the same course share one `Dosing`, so that they are solved together.
        @cache
        def course(amounts_mg: tuple[float, ...]) -> Dosing:
            return Dosing(*(np.array(column[: len(amounts_mg)]) for column in (time_h, amounts_mg, duration_h)))

        return [
            course(regimen.modelled_amounts_mg(own, typical)[:count])
            for own, count in zip(self.covariates, counts, strict=True)
        ]


def even_levels(count: int) -> Array:
    """Levels from 0 to 1, spread evenly over any run of members."""
    return (0.5 + _GOLDEN_RATIO * np.arange(count)) % 1


def observed_discharge_h(courses: Sequence[Course], count: int) -> Array:
    """Times from the first dose to discharge for `count` members, from the dosed patients' cumulative incidence.

    The share that has not been seen to leave alive stays for ever, and so takes the whole course.
    """
    stays = []
    for course in courses:
        if course.doses and (outcome := course.outcome):
            cause = _DIED if outcome.died_in_icu else _DISCHARGED if outcome.discharged_at else 0
            if end := outcome.discharged_at or outcome.left_at or outcome.last_seen_at:
                stays.append((hours_between(course.origin, end), cause))
    if not stays:
        return np.full(count, np.inf)
    stay_h, causes = map(np.array, zip(*stays, strict=True))
    time_h, (discharged, _) = cumulative_incidence(stay_h, causes, 2)
    return np.append(time_h, np.inf)[np.searchsorted(discharged, even_levels(count))]


def _sets_every_dose(protocol: Protocol, covariates: Mapping[str, float]) -> bool:
    try:
        protocol.require_dosing_covariates(covariates)
    except DosingCovariateError:
        return False
    return True
