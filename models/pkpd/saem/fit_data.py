"""This module selects the patients and measurements of a fit, and sorts them so that their given order
does not matter.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from models.arrays import Array, Indices, Mask
from models.effort import Effort
from models.pkpd.data import Dosing, Observations, Subject
from models.pkpd.saem.likelihood import LOW, Occasions, Samples, Study
from models.pkpd.specification import POSITIVE_ERRORS, PopulationModel, System
from models.pkpd.structural.dose_events import dose_events_of
from models.pkpd.structural.solver import equations_of
from models.pkpd.structural.systems import is_logged, used_names


@dataclass(frozen=True)
class FitData:
    """A fit uses the patients who have a usable measurement. `positions` finds them among all who were given."""

    subjects: list[Subject]
    positions: Indices
    study: Study
    warnings: list[str]
    above: Mask  # which samples are censored from above
    in_equations: bool  # whether the model is a `System`, which can predict negative values

    @property
    def patient_of_sample(self) -> Indices:
        return np.repeat(np.arange(len(self.subjects)), np.diff(self.study.samples.start))

    def level(self, analyte: int) -> float:
        """The size of a typical measurement of one output."""
        value = self.study.samples.value[self.study.samples.analyte == analyte]
        return positive_median(np.abs(value) if self.in_equations else value, 1.0)


def positive_median(values: Array | list[float], otherwise: float) -> float:
    positive = np.sort(np.asarray(values)[np.asarray(values) > 0])
    return float(positive[len(positive) // 2]) if len(positive) else otherwise


def prepare_fit_data(
    model: PopulationModel, subjects: Sequence[Subject], effort: Effort, units: Mapping[str, float] | None = None
) -> FitData:
    """`units` gives the size of each normal parameter, by which the fit divides it. It is 1 where it is not given."""
    structure, units = model.structure, units or {}
    by_id = np.array(sorted(range(len(subjects)), key=lambda position: subjects[position].id), dtype=np.int64)
    subjects = [subjects[position] for position in by_id]
    series: list[Observations] = [subject.observations(analyte) for subject in subjects for analyte in model.errors]
    patient, analyte = np.divmod(np.repeat(np.arange(len(series)), [len(s.time_h) for s in series]), len(model.errors))
    time_h, value = _joined([s.time_h for s in series]), _joined([s.value for s in series])
    censored = _joined([s.censored if len(s.censored) else np.zeros(len(s.value)) for s in series]) != 0
    if not (len(time_h) == len(value) == len(censored) and np.isfinite(time_h).all() and np.isfinite(value).all()):
        raise ValueError("every measurement needs a finite time and value")
    log_scale = np.array([model.errors.get(name) == "lognormal" for name in model.errors])
    limits, above = _limits(series, value, censored, log_scale[analyte])

    dosings, occasion, own_time_h = _occasions(subjects, patient, time_h)
    dose_events = dose_events_of(model.structure, dosings)
    gives_drug = (dose_events.amount_mg > 0) | (dose_events.rate_change_mg_h > 0)
    first_dose_h = np.full(len(dosings), np.inf)
    dosed = np.repeat(np.arange(len(dosings)), np.diff(dose_events.start))[gives_drug]
    np.minimum.at(first_dose_h, dosed, dose_events.time_h[gives_drug])

    positive = np.array([error in POSITIVE_ERRORS for error in model.errors.values()])[analyte]
    needs_drug = np.array([name in structure.zero_until_dosed for name in model.errors])[analyte]
    before_drug = positive & needs_drug & (own_time_h <= first_dose_h[occasion])
    not_positive = positive & ~before_drug & (value <= 0)
    left_out = partial(_left_out, patient=patient, subjects=subjects, logged=log_scale[analyte])
    warnings = [
        *left_out(
            before_drug,
            f"{'Drug' if model.outputs else 'PK'} samples from before the first dose",
            "is predicted at zero",
        ),
        *left_out(not_positive, "Samples at or below zero", "is not above zero"),
        # A patient with no samples is not fitted, but their covariates still set their exposure.
        *_missing_covariates(model, subjects),
        *(_doubtful_covariates(model, structure, subjects) if isinstance(structure, System) else ()),
    ]
    kept = np.flatnonzero(~(before_drug | not_positive))
    kept = kept[np.lexsort([key[kept] for key in (limits[:, LOW], censored, value, analyte, time_h, patient)])]
    members, counts = np.unique(patient[kept], return_counts=True)
    start = np.concatenate([[0], np.cumsum(counts)])
    samples = Samples(start, time_h[kept], analyte[kept], value[kept], censored[kept], limits[kept])
    sampled, first_sample = np.unique(occasion[kept], return_index=True)
    occasions = Occasions(np.searchsorted(first_sample, start), np.append(first_sample, len(kept)), own_time_h[kept])
    subjects = [subjects[member] for member in members]
    if len(sampled) < len(dosings):
        dose_events = dose_events_of(model.structure, [dosings[index] for index in sampled])

    terms = {name: index for index, name in enumerate(model.error_terms)}
    study = Study(
        equations_of(model.structure, effort),
        dose_events,
        samples,
        occasions,
        np.array([[terms.get(f"{name}_{kind}", -1) for kind in ("additive", "proportional")] for name in model.errors]),
        np.array([model.errors.get(name) == "combined2" for name in model.errors]),
        log_scale,
        np.array([model.is_student(name) for name in model.errors]),
        int(counts.max(initial=0)),
        np.array([name in structure.logit for name in structure.parameters]),
        np.array([units.get(name, 1.0) if name in structure.normal else 0.0 for name in structure.parameters]),
    )
    return FitData(subjects, by_id[members], study, warnings, above[kept], isinstance(structure, System))


def _limits(series: Sequence[Observations], value: Array, censored: Mask, logged: Mask) -> tuple[Array, Mask]:
    """Return `Samples.limits`, and which samples are censored from above."""

    def given(name: str, otherwise: float) -> Array:
        arrays = [getattr(one, name) for one in series]
        if all(array is None for array in arrays):
            return np.full(len(value), otherwise)
        pairs = zip(series, arrays, strict=True)
        return _joined([np.full(len(one.value), otherwise) if array is None else array for one, array in pairs])

    lower, upper, above = given("lower_limit", np.nan), given("upper_limit", np.nan), given("above", 0) != 0
    lower = np.where((lower < value) | ((lower == value) & ~censored), lower, -np.inf)
    upper = np.where((upper > value) | ((upper == value) & ~censored), upper, np.inf)
    truncated = np.repeat([one.truncated for one in series], [len(one.value) for one in series])
    limits = np.column_stack(
        [
            np.where(censored & ~above, lower, value),
            np.where(censored & above, upper, value),
            np.where(truncated, lower, -np.inf),
            np.where(truncated, upper, np.inf),
        ]
    )
    with np.errstate(divide="ignore"):
        limits[logged] = np.log(np.maximum(limits[logged], 0))
    return limits, censored & above


def _occasions(subjects: Sequence[Subject], patient: Indices, time_h: Array) -> tuple[list[Dosing], Indices, Array]:
    """Return the doses of every occasion, and each sample's occasion among them and its time on that clock."""
    dosings: list[Dosing] = []
    first, within, own_time_h = [], np.zeros_like(patient), time_h.copy()
    for index, subject in enumerate(subjects):
        first.append(len(dosings))
        dosings += subject.dosing.by_occasion()
        if subject.dosing.resets:
            own = patient == index
            within[own], own_time_h[own] = subject.dosing.occasion_at(time_h[own])
    return dosings, np.array(first, dtype=np.int64)[patient] + within, own_time_h


def _joined(arrays: Sequence[Array | Mask]) -> Array:
    return np.concatenate([np.empty(0), *arrays], dtype=float)


def named(ids: Sequence[str]) -> str:
    more = f" and {len(ids) - 5} more" if len(ids) > 5 else ""
    return f"patient{'s' * (len(ids) > 1)} {', '.join(ids[:5])}{more}"


def _left_out(
    mask: Mask, which: str, reason: str, patient: Indices, subjects: Sequence[Subject], logged: Mask
) -> Iterator[str]:
    if mask.any():
        ids = named([subjects[index].id for index in np.unique(patient[mask])])
        error = "log-normal" if logged[mask].all() else "proportional"
        yield (
            f"{which} are left out of the fit ({mask.sum()}, of {ids}): {error} error has no likelihood for a "
            f"value that {reason}. A combined error model would use them."
        )


def _missing_covariates(model: PopulationModel, subjects: Sequence[Subject]) -> Iterator[str]:
    for effect in model.covariates:
        if ids := [subject.id for subject in subjects if not effect.accepts(subject.covariates.get(effect.covariate))]:
            user = f"its effect on {effect.parameter} takes" if effect in model.effects else "the equations take"
            yield (
                f"There is no usable {effect.covariate} for {named(ids)}, so {user} the reference value, "
                f"{effect.reference:g}."
            )


def _doubtful_covariates(model: PopulationModel, system: System, subjects: Sequence[Subject]) -> Iterator[str]:
    for effect in (effect for effect in model.covariates if effect not in model.effects):
        name = effect.covariate
        ids = [one.id for one in subjects if (value := one.covariates.get(name, 1)) <= 0 and effect.accepts(value)]
        if name not in used_names(system):
            yield f"The covariate {name} has no effect on any output. Look for a misspelt name in the equations."
        elif ids and is_logged(system, name):
            yield (
                f"The equations take a power or a logarithm of {name}, which is 0 or less for {named(ids)}. "
                "If that stands for a missing value, leave it empty."
            )
