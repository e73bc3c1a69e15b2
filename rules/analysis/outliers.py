"""An outlying sample is one that lies far from the same patient's others, as a mislabelled tube does.

Residuals cannot find it: under normal errors the fit absorbs it into the patient's parameters. So each sample is first
taken as a ratio to the population's prediction, over the median of that patient's other ratios. A patient who clears
the drug fast also has extreme ratios, late after a dose. So a suspect is named only if it is also far from the
profiles, among the population's, that pass near the patient's other samples.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from models.arrays import Array, Mask
from models.effort import Effort
from models.pkpd.population import Population
from models.pkpd.structural.profiles import predict
from rules.analysis.subjects import subjects
from rules.follow_up import Course
from rules.protocol import Protocol
from rules.records import Analyte, Sample

# A 20% proportional error gives a fifth of the true value once in 30,000 samples. A noisier assay needs a wider gap.
LEAST_FOLD = 5.0
_LEAST_SDS = 4.5
_SUSPECT_FOLD = 2.5
# Where the other samples leave the profile uncertain, a sample must also be this far outside its 90% interval.
_FOLD_OUTSIDE_INTERVAL = 3.0
_PROFILES = 1024
_PROFILE_SD = 0.3
_MAD_TO_SD = 1.4826
_TINY = 1e-300


@dataclass(frozen=True)
class Outlier:
    """`fold` is the sample's value over what the patient's other samples lead one to expect."""

    sample: Sample
    fold: float


@dataclass(frozen=True)
class _Series:
    """One patient's samples of one analyte. `level` is the log of each value, or of its limit if it is `censored`.

    The additive error's SD is added to values and predictions alike, since near zero their ratio is only noise.
    """

    course: Course
    analyte: Analyte
    samples: Sequence[Sample]
    time_h: Array
    level: Array
    censored: Mask
    floor: float

    def gaps(self, population: Population, parameters: Array) -> Array:
        """The log of each value over its prediction, as [rows of parameters, samples]."""
        profiles = predict(population.model.structure, parameters, self.course.dosing, self.time_h, Effort.QUICK)
        predicted = profiles.concentration if self.analyte == "pk" else profiles.biomarker
        assert predicted is not None
        return self.level - np.log(np.maximum(predicted + self.floor, _TINY))


def outlying_samples(protocol: Protocol, population: Population, courses: Sequence[Course]) -> list[Outlier]:
    """Find the outlying samples, the furthest first."""
    found: list[Outlier] = []
    for analyte in population.model.errors:
        series = list(_series(protocol, population, courses, analyte))
        deviations = [_deviations(population, each) for each in series]
        measured = [value for each, d in zip(series, deviations, strict=True) for value in d[~each.censored].tolist()]
        spread = _MAD_TO_SD * float(np.median(np.abs(measured))) if measured else 0.0
        least_gap = max(np.log(LEAST_FOLD), _LEAST_SDS * spread)
        for each, deviation in zip(series, deviations, strict=True):
            if (suspect := np.abs(deviation) > np.log(_SUSPECT_FOLD)).any():
                found += _confirmed(population, each, suspect, least_gap)
    return sorted(found, key=lambda outlier: -abs(np.log(outlier.fold)))


def _series(
    protocol: Protocol, population: Population, courses: Sequence[Course], analyte: Analyte
) -> Iterator[_Series]:
    """With no additive error, the fit leaves out a value of 0 and a concentration before any dose, and so does this."""
    floor = float(population.residual_sd(analyte, np.zeros(1))[0])
    by_id = {course.patient.patient_id: course for course in courses}
    for subject in subjects(protocol, courses):
        course, observed = by_id[subject.id], getattr(subject, analyte)
        value = np.maximum(observed.value, 0) + floor
        usable = value > 0
        if analyte == "pk" and not floor:
            usable &= (observed.time_h > 0) & bool(course.doses)
        if usable.any():
            own = [sample for sample in course.samples if sample.analyte == analyte]
            samples = [own[index] for index in np.flatnonzero(usable)]
            level = np.log(value[usable])
            yield _Series(course, analyte, samples, observed.time_h[usable], level, observed.censored[usable], floor)


def _deviations(population: Population, series: _Series) -> Array:
    """The log of each sample's ratio to the population's prediction, less the median of the patient's others."""
    gaps = series.gaps(population, population.typical(series.course.patient.covariates)[None])[0]
    measured = np.sort(gaps[~series.censored])
    deviations = gaps.copy()
    for index, (gap, censored) in enumerate(zip(gaps, series.censored, strict=True)):
        others = measured if censored else np.delete(measured, np.searchsorted(measured, gap))
        if count := len(others):
            deviations[index] -= (others[(count - 1) // 2] + others[count // 2]) / 2
    return _censor(deviations, series.censored)


def _censor(gaps: Array, censored: Mask) -> Array:
    """A value below the limit of quantification agrees with any prediction that is below it too."""
    return np.where(censored, np.minimum(gaps, 0), gaps)


def _confirmed(population: Population, series: _Series, suspect: Mask, least_gap: float) -> Iterator[Outlier]:
    """Weight the population's profiles by how near they pass to the other samples.

    The weights are those of Student's t on 4 degrees of freedom, so that a second bad sample hardly moves them.
    """
    members = population.representatives(_PROFILES, [series.course.patient.covariates])
    gaps = _censor(series.gaps(population, members), series.censored)
    log_fit = -2.5 * np.log1p((gaps / _PROFILE_SD) ** 2 / 4)
    for index in np.flatnonzero(suspect).tolist():
        log_weight = log_fit.sum(axis=1) - log_fit[:, index]
        weights = np.exp(log_weight - log_weight.max())
        low, middle, high = np.quantile(gaps[:, index], [0.05, 0.5, 0.95], weights=weights, method="inverted_cdf")
        if abs(middle) > least_gap and max(low, -high) > np.log(_FOLD_OUTSIDE_INTERVAL):
            yield Outlier(series.samples[index], float(np.exp(np.clip(middle, -50, 50))))
