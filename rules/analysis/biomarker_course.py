"""These warnings say when a biomarker does not behave as its model assumes, so that a fall may be misread."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import stdtr

from models.arrays import Array
from models.effort import Effort
from models.pkpd.population import Population
from models.pkpd.results import FitSummary
from models.pkpd.specification import LOG_OF_BASE, BiomarkerScale
from rules.analysis.subjects import is_treated
from rules.follow_up import Course, regimen_dosing
from rules.protocol import Protocol
from rules.wording import count_of

_LEAST_CONTROLS = 3
_PATIENTS = 128
# Controls' values are said to move if the change is both this large and this unlikely by chance.
_LEAST_FOLD_CHANGE, _SIGNIFICANCE = 1.15, 0.05
# Nothing that is measured in a patient has a logarithm this large.
_LARGEST_LOG = math.log(1e15)


def controls_move(protocol: Protocol, courses: Sequence[Course]) -> Iterator[str]:
    """Warn if controls' biomarker changes with time, while the model puts every change down to the drug.

    Each control's change is that of a straight line through their log values. A t test compares the mean with zero.
    """
    pkpd = protocol.pkpd
    if not (name := pkpd.biomarker_output) or name in pkpd.with_own_course:
        return
    assay, scale = pkpd.assays[name], pkpd.biomarker_scale
    series = [course.observations(assay) for course in courses if course.samples and not is_treated(course)]
    series = [own for own in series if len(own.time_h) and np.ptp(own.time_h) > 0]
    if len(series) < _LEAST_CONTROLS:
        return
    size = float(np.median(np.abs(np.concatenate([own.value for own in series]))))
    changes = np.array(
        [np.polyfit(own.time_h, _logs(own.value, scale, size), 1)[0] * np.ptp(own.time_h) for own in series]
    )
    mean, error = changes.mean(), max(changes.std(ddof=1) / math.sqrt(len(changes)), 1e-12)
    if abs(mean) >= math.log(_LEAST_FOLD_CHANGE) and 2 * stdtr(len(changes) - 1, -abs(mean) / error) < _SIGNIFICANCE:
        change = f"fell by {-math.expm1(mean):.0%}" if mean < 0 else f"rose by {math.expm1(min(mean, 30)):.0%}"
        yield (
            f"{assay.label} moves without the drug: in {count_of(len(series), 'control patient')} it {change} from "
            "first sample to last. The PK/PD model has no such course, and puts every change down to the drug, so "
            "the biomarker model of efficacy may mislead. Give the biomarker a course of its own, in equations."
        )


def _logs(value: Array, scale: BiomarkerScale, size: float) -> Array:
    if scale == "linear":
        return np.log(np.maximum(value, 0.01 * size or 1.0))
    return value * LOG_OF_BASE[scale]


def not_a_logarithm(protocol: Protocol, courses: Sequence[Course]) -> Iterator[str]:
    """Warn if the model's biomarker is a logarithm, but samples of it are too large to be one."""
    pkpd = protocol.pkpd
    if not (name := pkpd.biomarker_output) or pkpd.biomarker_scale == "linear":
        return
    largest = _LARGEST_LOG / LOG_OF_BASE[pkpd.biomarker_scale]
    values = (sample.value or 0 for course in courses for sample in course.samples if sample.analyte == name)
    if count := sum(value > largest for value in values):
        yield (
            f"The model gives the {pkpd.biomarker_scale} of {pkpd.assays[name].label}, but it is above {largest:.0f} "
            f"in {count_of(count, 'sample')}. If levels were entered in place of logarithms, the PK/PD fit and the "
            "biomarker model of efficacy are wrong."
        )


def not_a_level(protocol: Protocol, fit: FitSummary | None) -> Iterator[str]:
    """Warn if the biomarker is taken as a positive level, but its unit or its fitted course says that it is not."""
    pkpd = protocol.pkpd
    name = pkpd.biomarker_output
    if not (fit and name and pkpd.in_equations and pkpd.biomarker_scale == "linear"):
        return
    assay, values = pkpd.assays[name], {key: value.estimate for key, value in fit.parameters.items()}
    patients = Population(pkpd.model, pkpd.initial | values).representatives(_PATIENTS)
    dosing = regimen_dosing(protocol, protocol.regimens[protocol.reference_regimen])
    time_h = np.linspace(0, protocol.efficacy.follow_up_h, 8)
    from models.pkpd.structural.profiles import predict_outputs  # loads Numba, which the reports otherwise never need

    y = predict_outputs(pkpd.model.structure, patients, dosing, time_h, Effort.QUICK)[name]
    if "log" in (assay.unit or "").casefold() or y.min() < -1e-6 * np.abs(y).max():
        yield (
            f"{assay.label} seems to be a logarithm, or can fall below zero in its model. The biomarker model of "
            "efficacy takes the log of its fold change, and so may mislead. If it is a logarithm, say so in "
            "pkpd.biomarker.scale."
        )
