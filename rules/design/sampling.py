"""This module gives the standard errors that a schedule of PK/PD samples can be expected to yield."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from models.arrays import Array, Mask
from models.pkpd.expected_information import covariance_of
from models.pkpd.structural.profiles import predict_outputs
from rules.design.planned_study import FAINT, PlannedStudy, Schedule
from rules.follow_up import regimen_dosing
from rules.protocol import Protocol
from rules.simulation.scenario import Scenario
from rules.wording import listed, some_of

_NODES = 64
# Beyond this relative standard error, in percent, an estimate is far from normal, and linearisation only a rough guide.
_POOR_RSE = 50


class NoSamplingTimesError(ValueError):
    """Neither the protocol nor the scenario plans any sample."""


class Precision:
    """This is what one schedule tells about the population values, from so many dosed patients."""

    def __init__(self, study: PlannedStudy, schedule: Schedule, patients: int) -> None:
        self._study, self._schedule = study, schedule
        self._linearised = study.linearised(schedule, _NODES)
        self._covariance = covariance_of(patients * self._linearised.information())
        self._identified = np.isfinite(self._covariance.diagonal())
        # An ω is a spread around a typical value, so its figure means nothing while that value is unknown.
        unknown = {f"omega_{name}" for name in self._unidentified}
        self._identified &= np.array([name not in unknown for name in self._linearised.names], dtype=bool)

    @property
    def _unidentified(self) -> list[str]:
        return [name for name, known in zip(self._linearised.names, self._identified, strict=True) if not known]

    def document(self) -> dict[str, Any]:
        """A value that is not identified has no `se`. Neither it nor one that is zero has an `rse`."""
        errors = np.sqrt(self._covariance.diagonal()) * self._linearised.scales
        rows = zip(self._linearised.names, errors.tolist(), self._identified, strict=True)
        se, values = {name: error if known else None for name, error, known in rows}, self._study.population.values
        rse = {name: 100 * error / abs(values[name]) if error and values[name] else None for name, error in se.items()}
        return {
            "sampling_h": {name: list(times_h) for name, times_h in self._schedule.items()},
            "rse": rse,
            "se": se,
            "unidentified": self._unidentified,
            "warnings": [*self._doubts(rse), *self._low_levels()],
        }

    def efficiency_against(self, other: "Precision") -> float | None:
        """Return the D-efficiency in percent, or None unless both schedules identify the same values.

        At 50%, this schedule needs twice the other's patients for a joint confidence region of the same volume.
        """
        if self._unidentified != other._unidentified or not self._identified.any():
            return None
        block = np.ix_(self._identified, self._identified)
        mine, theirs = (np.linalg.slogdet(each._covariance[block]).logabsdet for each in (self, other))
        return 100 * math.exp((theirs - mine) / self._identified.sum())

    def _doubts(self, rse: dict[str, float | None]) -> Iterator[str]:
        values = self._study.population.values
        absent = [name for name in self._unidentified if name.startswith("omega_") and not values[name]]
        if absent:
            yield f"The scenario has {listed(absent)} at zero, where an SD has no standard error."
        if unsampled := [name for name, times_h in self._schedule.items() if not times_h]:
            yield f"No sample of {listed(unsampled)} is planned."
        if unknown := [name for name in self._unidentified if name not in absent]:
            yield (
                f"This schedule cannot identify {listed(unknown)}. Add or move samples, or simplify the model with "
                "pkpd.fixed or pkpd.no_variability."
            )
        if poor := [name for name, percent in rse.items() if percent and percent > _POOR_RSE]:
            yield f"The standard error is over {_POOR_RSE}% for {listed(poor)}. So large a figure is only a rough one."

    def _low_levels(self) -> Iterator[str]:
        study = self._study
        for name, times_h in self._schedule.items():
            assay, time_h = study.assays[name], np.array(times_h)
            if not times_h:
                continue
            levels = self._typical_levels(name, time_h)
            zero = levels <= study.floor(name)
            if where := self._where(zero, time_h):
                yield f"{name} is predicted at zero {where}, which its error model cannot fit. Those are left out."
            if assay.lloq and (where := self._where(~zero & (levels < assay.lloq), time_h)):
                yield f"The typical {name} is below its limit of quantification {where}. Those count for less."
            faint = ~zero & (levels < FAINT * study.peaks[name])
            if study.is_measured_without_limit(name) and (where := self._where(faint, time_h)):
                yield (
                    f"The typical {name} is under {FAINT:.1%} of its peak {where}, yet is taken to be measured as well "
                    f"as ever. The figures are too good unless the assay can do that: set {assay.lloq_key}."
                )

    def _typical_levels(self, output: str, time_h: Array) -> Array:
        """Return the levels as [starting regimens, times]."""
        protocol, population = self._study.protocol, self._study.population
        dosings = [regimen_dosing(protocol, protocol.regimens[name]) for name in protocol.starting_regimens]
        typical = np.tile(population.typical(), (len(dosings), 1))
        return predict_outputs(population.model.structure, typical, dosings, time_h)[output]

    def _where(self, found: Mask, time_h: Array) -> str:
        if not found.any():
            return ""
        arms = [arm for arm, own in zip(self._study.protocol.starting_regimens, found, strict=True) if own.any()]
        times = some_of([f"{each:g}" for each in np.unique(time_h[found.any(axis=0)])])
        everywhere = (found == found.any(axis=0)).all()
        return f"at {times} h" + ("" if everywhere else f" (some or all of them, on {some_of(arms)})")


def study_document(study: PlannedStudy, patients: int | None) -> dict[str, Any]:
    """Say who is studied and at what values. By default the patients are the dosed share of the trial's maximum."""
    patients = patients or max(round(study.protocol.enrolment.maximum * (1 - study.control_share)), 1)
    complete = (
        "Every patient is taken to have every dose and sample. Stopped courses, deaths and missed samples make the "
        "standard errors larger, and a simulation shows by how much."
    )
    return {
        "patients": patients,
        "controls": patients * study.controls,
        "regimens": list(study.protocol.starting_regimens),
        "scenario": study.scenario.name if study.scenario else None,
        "values": dict(study.population.values),
        "notes": [*study.assumptions(), complete],
    }


def present_precision(study: PlannedStudy, patients: int | None) -> dict[str, Any]:
    """Return the expected standard errors at the planned sampling times, as JSON data."""
    document = study_document(study, patients)
    return document | Precision(study, study.schedule, document["patients"]).document()


def sampling_precision(
    protocol: Protocol, patients: int | None = None, scenario: Scenario | None = None
) -> dict[str, Any]:
    """Return the present precision with the typical profiles, which is what the design report shows."""
    study = PlannedStudy(protocol, scenario)
    if not any(study.schedule.values()):
        raise NoSamplingTimesError("no sampling times are planned")
    last_h = max(max(times_h, default=0.0) for times_h in study.schedule.values())
    time_h, levels = study.typical_profiles(1.04 * last_h or 24.0)
    profiles = {
        name: {"label": assay.label, "unit": assay.unit, "lloq": assay.lloq, "time_h": time_h.round(3).tolist()}
        | {"levels": {arm: [float(f"{y:.4g}") for y in own] for arm, own in levels[name].items()}}
        for name, assay in study.assays.items()
    }
    return present_precision(study, patients) | {"profiles": profiles}
