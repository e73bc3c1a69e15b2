"""An outlying sample is one that lies far from the same patient's others, as a mislabelled tube does.

Residuals cannot find it: under normal errors the fit absorbs it into the patient's parameters. So each sample is first
taken as a ratio to the population's prediction, over the median of that patient's other ratios. A patient who clears
the drug fast also has extreme ratios, late after a dose. So a suspect is named only if it is also far from the
profiles, among the population's, that pass near the patient's other samples.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np

from models.arrays import Array, Mask
from models.effort import Effort
from models.pkpd.data import Subject
from models.pkpd.population import Population
from models.pkpd.specification import LOG_OF_BASE, System
from models.pkpd.structural.profiles import predict_outputs
from rules.analysis.subjects import subjects
from rules.follow_up import Course
from rules.protocol import Protocol
from rules.records import Sample

# A 20% proportional error gives a fifth of the true value once in 30,000 samples. A noisier assay needs a wider gap.
LEAST_FOLD = 5.0
_LEAST_SDS = 4.5
_SUSPECT_FOLD = 2.5
# Where the other samples leave the profile uncertain, a sample must also be this far outside its 90% interval.
_FOLD_OUTSIDE_INTERVAL = 3.0
_PROFILES = 1024
_PROFILE_SD = 0.3
_MAD_TO_SD = 1.4826
_WIDEST_GAP = 50.0


@dataclass(frozen=True)
class Outlier:
    """`fold` is the sample's value over what the patient's other samples lead one to expect."""

    sample: Sample
    fold: float


@dataclass(frozen=True)
class _Series:
    """One patient's samples of one output. Where one is `censored`, its value is the limit of quantification."""

    population: Population
    subject: Subject
    output: str
    samples: Sequence[Sample]

    @property
    def censored(self) -> Mask:
        return self.subject.observations(self.output).censored

    def gaps(self, parameters: Array) -> Array:
        """The log of each value over its prediction, as [rows of parameters, samples]. A zero makes it infinite."""
        observed, structure = self.subject.observations(self.output), self.population.model.structure
        predicted = predict_outputs(structure, parameters, self.subject.dosing, observed.time_h, Effort.QUICK)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._log(observed.value) - self._log(predicted[self.output])

    def _log(self, values: Array) -> Array:
        """The additive error's SD is added first, since near zero the ratio of two values is only noise."""
        structure = self.population.model.structure
        if (
            isinstance(structure, System)
            and self.output == structure.biomarker
            and structure.biomarker_scale != "linear"
        ):
            return values * LOG_OF_BASE[structure.biomarker_scale]
        return np.log(np.maximum(values, 0) + self.population.residual_sd(self.output, np.zeros(1)))


def outlying_samples(protocol: Protocol, population: Population, courses: Sequence[Course]) -> list[Outlier]:
    """Find the outlying samples, the furthest first."""
    fitted, samples = subjects(protocol, courses), {course.patient.patient_id: course.samples for course in courses}
    found: list[Outlier] = []
    for output in population.model.errors:
        series = [
            _Series(population, subject, output, own)
            for subject in fitted
            if len(subject.observations(output).value)
            and (own := [sample for sample in samples[subject.id] if sample.analyte == output])
        ]
        deviations = [_deviations(each) for each in series]
        measured = np.concatenate([[], *(d[~each.censored] for each, d in zip(series, deviations, strict=True))])
        spread = _MAD_TO_SD * np.nanmedian(np.abs(measured)) if np.isfinite(measured).any() else 0.0
        least_gap = max(np.log(LEAST_FOLD), _LEAST_SDS * spread)
        for each, deviation in zip(series, deviations, strict=True):
            if (np.abs(deviation) > np.log(_SUSPECT_FOLD)).any():
                found += _confirmed(each, deviation, least_gap)
    return sorted(found, key=lambda outlier: -abs(np.log(outlier.fold)))


def _deviations(series: _Series) -> Array:
    """The log of each sample's ratio to the population's prediction, less the median of the patient's others.

    It is NaN for what a fit with no additive error leaves out: a value of 0, or a concentration before any dose.
    """
    gaps = series.gaps(series.population.typical(series.subject.covariates)[None])[0]
    usable = np.isfinite(gaps)
    measured, deviations = np.sort(gaps[usable & ~series.censored]).tolist(), np.where(usable, gaps, np.nan)
    for index in np.flatnonzero(usable).tolist():
        others = measured.copy()
        if not series.censored[index]:
            others.remove(gaps[index])
        deviations[index] -= median(others) if others else 0.0
    return _censor(deviations, series.censored)


def _censor(gaps: Array, censored: Mask) -> Array:
    """A value below the limit of quantification agrees with any prediction that is below it too."""
    return np.where(censored, np.minimum(gaps, 0), gaps)


def _confirmed(series: _Series, deviations: Array, least_gap: float) -> Iterator[Outlier]:
    """Weight the population's profiles by how near they pass to the other samples.

    The weights are those of Student's t on 4 degrees of freedom, so that a second bad sample hardly moves them.
    """
    members = series.population.representatives(_PROFILES, [series.subject.covariates])
    gaps = np.where(np.isnan(deviations), 0, series.gaps(members)).clip(-_WIDEST_GAP, _WIDEST_GAP)
    gaps = _censor(gaps, series.censored)
    log_fit = -2.5 * np.log1p((gaps / _PROFILE_SD) ** 2 / 4)
    for index in np.flatnonzero(np.abs(deviations) > np.log(_SUSPECT_FOLD)).tolist():
        log_weight = log_fit.sum(axis=1) - log_fit[:, index]
        weights = np.exp(log_weight - log_weight.max())
        low, middle, high = np.quantile(gaps[:, index], [0.05, 0.5, 0.95], weights=weights, method="inverted_cdf")
        if abs(middle) > least_gap and max(low, -high) > np.log(_FOLD_OUTSIDE_INTERVAL):
            yield Outlier(series.samples[index], float(np.exp(middle)))
