"""This module selects the patients and measurements of a fit, and sorts them so that their given order
does not matter.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from models.arrays import Array, Indices, Mask
from models.effort import Effort
from models.pkpd.data import Observations, Subject
from models.pkpd.saem.likelihood import Samples, Study
from models.pkpd.specification import PopulationModel
from models.pkpd.structural.solver import dose_events_of, equations_of


@dataclass(frozen=True)
class FitData:
    """A fit uses the patients who have a usable measurement. `positions` finds them among all who were given."""

    subjects: list[Subject]
    positions: Indices
    study: Study
    warnings: list[str]

    @property
    def patient_of_sample(self) -> Indices:
        return np.repeat(np.arange(len(self.subjects)), np.diff(self.study.samples.start))

    def level(self, analyte: int) -> float:
        """The size of a typical measurement of PK (0) or PD (1)."""
        samples = self.study.samples
        return positive_median(samples.value[samples.analyte == analyte], 1.0)


def positive_median(values: Array | list[float], otherwise: float) -> float:
    positive = np.sort(np.asarray(values)[np.asarray(values) > 0])
    return float(positive[len(positive) // 2]) if len(positive) else otherwise


def prepare_fit_data(model: PopulationModel, subjects: Sequence[Subject], effort: Effort) -> FitData:
    by_id = np.array(sorted(range(len(subjects)), key=lambda position: subjects[position].id), dtype=np.int64)
    subjects = [subjects[position] for position in by_id]
    series: list[Observations] = [getattr(subject, analyte) for subject in subjects for analyte in model.errors]
    patient, analyte = np.divmod(np.repeat(np.arange(len(series)), [len(s.time_h) for s in series]), len(model.errors))
    time_h, value = _joined([s.time_h for s in series]), _joined([s.value for s in series])
    censored = _joined([s.censored if len(s.censored) else np.zeros(len(s.value)) for s in series]) != 0
    lower_limit = np.full(len(value), -np.inf)
    if any(s.lower_limit is not None for s in series):
        given = _joined([np.full(len(s.value), np.nan) if s.lower_limit is None else s.lower_limit for s in series])
        lower_limit = np.where(given < value, given, -np.inf)
    if not (len(time_h) == len(value) == len(censored) and np.isfinite(time_h).all() and np.isfinite(value).all()):
        raise ValueError("every measurement needs a finite time and value")

    dose_events = dose_events_of(model.structure, [subject.dosing for subject in subjects])
    gives_drug = (dose_events.amount_mg > 0) | (dose_events.rate_change_mg_h > 0)
    first_dose_h = np.full(len(subjects), np.inf)
    dosed = np.repeat(np.arange(len(subjects)), np.diff(dose_events.start))[gives_drug]
    np.minimum.at(first_dose_h, dosed, dose_events.time_h[gives_drug])

    proportional = np.array([error == "proportional" for error in model.errors.values()])[analyte]
    before_drug = proportional & (analyte == 0) & (time_h <= first_dose_h[patient])
    not_positive = proportional & ~before_drug & (value <= 0)
    warnings = [
        *_left_out(before_drug, patient, subjects, "PK samples from before the first dose", "is predicted at zero"),
        *_left_out(not_positive, patient, subjects, "Samples at or below zero", "is not above zero"),
        # A patient with no samples is not fitted, but their covariates still set their exposure.
        *_missing_covariates(model, subjects),
    ]
    kept = np.flatnonzero(~(before_drug | not_positive))
    kept = kept[np.lexsort([key[kept] for key in (lower_limit, censored, value, analyte, time_h, patient)])]
    members, counts = np.unique(patient[kept], return_counts=True)
    start = np.concatenate([[0], np.cumsum(counts)])
    samples = Samples(start, time_h[kept], analyte[kept], value[kept], censored[kept], lower_limit[kept])
    if len(members) < len(subjects):
        subjects = [subjects[member] for member in members]
        dose_events = dose_events_of(model.structure, [subject.dosing for subject in subjects])

    terms = {name: index for index, name in enumerate(model.error_terms)}
    study = Study(
        equations_of(model.structure, effort),
        dose_events,
        samples,
        np.array([[terms.get(f"{name}_{kind}", -1) for kind in ("additive", "proportional")] for name in ("pk", "pd")]),
        np.array([model.pk_error == "combined2", model.pd_error == "combined2"]),
        int(counts.max(initial=0)),
    )
    return FitData(subjects, by_id[members], study, warnings)


def _joined(arrays: Sequence[Array | Mask]) -> Array:
    return np.concatenate([np.empty(0), *arrays], dtype=float)


def named(ids: Sequence[str]) -> str:
    more = f" and {len(ids) - 5} more" if len(ids) > 5 else ""
    return f"patient{'s' * (len(ids) > 1)} {', '.join(ids[:5])}{more}"


def _left_out(mask: Mask, patient: Indices, subjects: Sequence[Subject], which: str, reason: str) -> Iterator[str]:
    if mask.any():
        ids = named([subjects[index].id for index in np.unique(patient[mask])])
        yield (
            f"{which} are left out of the fit ({mask.sum()}, of {ids}): proportional error has no likelihood for a "
            f"value that {reason}. A combined error model would use them."
        )


def _missing_covariates(model: PopulationModel, subjects: Sequence[Subject]) -> Iterator[str]:
    for effect in model.covariates:
        if ids := [subject.id for subject in subjects if not effect.accepts(subject.covariates.get(effect.covariate))]:
            yield (
                f"There is no usable {effect.covariate} for {named(ids)}, so its effect on {effect.parameter} "
                f"takes the reference value, {effect.reference:g}."
            )
