"""Covariate adjustment turns `efficacy.adjust_for` into the baseline terms x of the competing-risks model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from models.arrays import Array
from models.distributions import Normal
from rules.protocol import CALENDAR_TIME, Protocol
from rules.records import Patient
from rules.schedule import interim_cut, interim_sizes

_SLOPE_PRIOR = Normal(0.0, 0.5)
# A line does not protect an added arm from a sudden change, so each interim may bring a step of almost any size.
_STEP_PRIOR = Normal(0.0, 2.0)
# With more interims than this, only evenly spaced ones get a step, so that the posterior can still be integrated.
_MOST_STEPS = 30
# A step that fewer patients have taken is still mostly its prior, which is far too wide to forecast from.
_LEAST_AFTER_STEP = 10


@dataclass(frozen=True)
class Adjustment:
    """The baseline terms, each centred among the enrolled patients.

    `scales` has each covariate's mean and SD. `places` ranks the patients from 1 in order of randomisation, and
    `thresholds` are those of the earlier interims. Both are empty unless calendar time is adjusted for.
    """

    scales: Mapping[str, tuple[float, float]]
    places: Mapping[str, int]
    thresholds: tuple[int, ...]

    @classmethod
    def of(cls, protocol: Protocol, enrolled: Sequence[Patient]) -> "Adjustment":
        """`enrolled` are in order of randomisation. A covariate that does not vary among them adjusts nothing."""
        scales = {}
        for name in protocol.efficacy.adjusted_covariates:
            values = [patient.covariates[name] for patient in enrolled if name in patient.covariates]
            if len(set(values)) > 1:
                scales[name] = float(np.mean(values)), float(np.std(values))
        if CALENDAR_TIME not in protocol.efficacy.adjust_for:
            return cls(scales, {}, ())
        places = {patient.patient_id: place for place, patient in enumerate(enrolled, start=1)}
        thresholds = _earlier_thresholds(protocol, enrolled)
        return cls(scales, places, tuple(thresholds[:: max(math.ceil(len(thresholds) / _MOST_STEPS), 1)]))

    def priors(self, coefficient: str) -> dict[str, Normal]:
        """Return the prior of each term's coefficient, under a name such as `gamma_calendar_time`."""
        slopes = [*self.scales, CALENDAR_TIME] if self.places else self.scales
        priors = {f"{coefficient}_{name}": _SLOPE_PRIOR for name in slopes}
        return priors | {f"{coefficient}_after_patient_{threshold}": _STEP_PRIOR for threshold in self.thresholds}

    def terms(self, patients: Sequence[Patient]) -> Array:
        """Return x [patients, terms]. A missing value is the mean.

        A future patient's time is the latest one's, or the last threshold's while few patients have followed it.
        """
        columns = [
            (np.array([patient.covariates.get(name, mean) for patient in patients]) - mean) / sd
            for name, (mean, sd) in self.scales.items()
        ]
        if n := len(self.places):
            now = next((threshold for threshold in self.thresholds[-1:] if n - threshold < _LEAST_AFTER_STEP), n)
            place = np.array([self.places.get(patient.patient_id, now) for patient in patients])
            columns.append((place - (n + 1) / 2) / n)
            columns += [(place > threshold) - (n - threshold) / n for threshold in self.thresholds]
        return np.array(columns, float).reshape(len(columns), len(patients)).T


def _earlier_thresholds(protocol: Protocol, enrolled: Sequence[Patient]) -> list[int]:
    """Patients who come while an interim waits for its cut are part of it, so they do not make it an earlier one."""
    passed = interim_sizes(protocol, len(enrolled))
    if not protocol.enrolment.cut_delay_h:
        return passed
    return [n for n in passed if interim_cut(protocol, enrolled[n - 1].randomised_at) < enrolled[-1].randomised_at]
