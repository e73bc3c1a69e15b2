"""This module computes a fit's diagnostics: residuals, individual curves and the visual predictive check (VPC)."""

from itertools import compress, pairwise
from typing import Any

import numpy as np
from scipy.special import ndtri

from models.arrays import Array, Indices
from models.pkpd.data import Dosing, Subject
from models.pkpd.population import Population
from models.pkpd.results import AnalyteDiagnostics, Curve, PredictiveBand, Residuals
from models.pkpd.saem.fit_data import FitData
from models.pkpd.saem.likelihood import CEILING, FLOOR
from models.pkpd.specification import Analyte
from models.pkpd.structural.profiles import predict_outputs

_REPLICATES = 400
_PERCENTILES = (10.0, 50.0, 90.0)
_MOST_BINS = 12
_LEAST_PER_BIN = 8
# Bins this close, both in hours and as a share of the time, are one nominal sampling time, and are joined.
_SAME_TIME_H, _SAME_TIME_SHARE = 0.25, 0.15
_CURVE_POINTS = 120
_MOST_CURVES = 200


def by_analyte(
    population: Population, data: FitData, individual: Array, rng: np.random.Generator
) -> dict[str, AnalyteDiagnostics]:
    """Compute the diagnostics of each output. `individual` has the parameters of the patients in `data`."""
    found: dict[str, AnalyteDiagnostics] = {}
    for index, analyte in enumerate(population.model.errors):
        if len(chosen := np.flatnonzero(data.study.samples.analyte == index)):
            found[analyte] = _diagnose(population, data, individual, analyte, chosen, rng)
    return found


def _predicted(population: Population, analyte: Analyte, parameters: Array, dosing: Dosing, time_h: Array) -> Array:
    return predict_outputs(population.model.structure, parameters, dosing, time_h)[analyte]


def _origin_h(subject: Subject) -> float:
    """A patient's plots start at their first dose, or else with the model's clock."""
    return float(subject.dosing.time_h.min() if len(subject.dosing.time_h) else subject.dosing.origin_h)


def _diagnose(
    population: Population,
    data: FitData,
    individual: Array,
    analyte: Analyte,
    chosen: Indices,
    rng: np.random.Generator,
) -> AnalyteDiagnostics:
    samples, patient = data.study.samples, data.patient_of_sample[chosen]
    value, censored, time_h = samples.value[chosen], samples.censored[chosen], samples.time_h[chosen]
    # Occasions are laid over one another in the predictive check.
    occasion_h = data.study.occasions.time_h[chosen]
    reportable = samples.limits[chosen][:, [FLOOR, CEILING]].T
    truncated = np.isfinite(reportable).any()
    if population.model.errors[analyte] == "lognormal":
        reportable = np.exp(reportable)
    fitted, simulated = np.empty((2, len(chosen))), np.empty((_REPLICATES, len(chosen)))
    curves: list[Curve] = []
    for first, last in pairwise([*np.unique(patient, return_index=True)[1], len(chosen)]):
        subject, own_h = data.subjects[patient[first]], time_h[first:last]
        pair = np.array([individual[patient[first]], population.typical(subject.covariates)])
        z = rng.standard_normal((_REPLICATES, pair.shape[1]))
        parameters = np.vstack([pair, population.from_normals(z, [subject.covariates])])
        predicted = _predicted(population, analyte, parameters, subject.dosing, own_h)
        fitted[:, first:last], simulated[:, first:last] = predicted[:2], population.measure(analyte, predicted[2:], rng)
        if truncated:
            z = _truncated(population, analyte, predicted[2:], reportable[:, first:last]).rvs(random_state=rng)
            simulated[:, first:last] = population.with_error(analyte, predicted[2:], z)
        if len(curves) < _MOST_CURVES:
            curves.append(_curve(population, analyte, subject, pair, own_h))
        origin_h = _origin_h(subject)
        occasion_h[first:last] -= np.where(subject.dosing.occasion_at(own_h)[0] == 0, origin_h, 0.0)
        own_h -= origin_h

    weighted = population.normal_score(analyte, fitted[0], value)
    if truncated:
        level = _truncated(population, analyte, fitted[0], reportable).cdf(weighted)
        weighted = ndtri(np.clip(level, 1e-15, 1 - 1e-15))
    residuals = Residuals(
        subject=[data.subjects[index].id for index in patient],
        time_h=time_h.tolist(),
        observed=value.tolist(),
        censored=censored.tolist(),
        population_prediction=fitted[1].tolist(),
        individual_prediction=fitted[0].tolist(),
        weighted_residual=[None if below else float(z) for z, below in zip(weighted, censored, strict=True)],
        above_limit=np.flatnonzero(data.above[chosen]).tolist(),
    )
    # A censored value is shown at its limit, so simulated values must be too.
    if (below := censored & ~data.above[chosen]).any():
        simulated = np.maximum(simulated, np.where(below, value, np.minimum(value, np.median(value[below]))))
    if (above := data.above[chosen]).any():
        simulated = np.minimum(simulated, np.where(above, value, np.maximum(value, np.median(value[above]))))
    return AnalyteDiagnostics(residuals, curves, _predictive_check(occasion_h, value, simulated))


def _truncated(population: Population, analyte: Analyte, predicted: Array, reportable: Array) -> Any:
    """Return the distribution of the normal scores of those values that could have been reported."""
    from scipy.stats import truncnorm  # slow to import, and seldom needed

    lower, upper = (population.normal_score(analyte, predicted, limit) for limit in reportable)
    lower = np.clip(lower, -30, 30)
    return truncnorm(lower, np.clip(upper, lower + 1e-6, 31))


def _curve(population: Population, analyte: Analyte, subject: Subject, pair: Array, sampled_h: Array) -> Curve:
    origin_h = _origin_h(subject)
    start_h = min(origin_h, sampled_h[0])
    end_h = max(sampled_h[-1], start_h + 1)
    # An even grid alone would miss the peaks.
    near_doses_h = subject.dosing.time_h[:, None] + np.array([0, 1e-3, 0.25, 0.5, 1, 2, 3])
    infusion_ends_h = subject.dosing.time_h + (subject.dosing.duration_h if len(subject.dosing.duration_h) else 0)
    time_h = np.concatenate([np.linspace(start_h, end_h, _CURVE_POINTS), sampled_h, *near_doses_h, infusion_ends_h])
    time_h = np.unique(time_h[time_h <= end_h])
    own, typical = _predicted(population, analyte, pair, subject.dosing, time_h)
    return Curve(subject.id, (time_h - origin_h).tolist(), own.tolist(), typical.tolist())


def _time_bins(time_h: Array) -> list[Indices]:
    """Group the samples into bins of about equal numbers, each cut at the widest nearby gap in time."""
    order = np.argsort(time_h, kind="stable")
    gaps_h = np.diff(time_h[order])
    bins = int(np.clip(len(order) // _LEAST_PER_BIN, 1, _MOST_BINS))
    size, cuts = len(order) / bins, set[int]()
    for k in range(1, bins):
        nearby = np.arange(int((k - 0.5) * size), int((k + 0.5) * size))
        widest = nearby[gaps_h[nearby - 1].argmax()]
        if gaps_h[widest - 1] > 0 and widest - max(cuts, default=0) >= _LEAST_PER_BIN / 2:
            cuts.add(int(widest))
    middles_h = pairwise(np.median(group) for group in np.split(time_h[order], sorted(cuts)))
    apart = [later - earlier > min(_SAME_TIME_H, _SAME_TIME_SHARE * abs(later)) for earlier, later in middles_h]
    return np.split(order, list(compress(sorted(cuts), apart)))


def _predictive_check(time_h: Array, observed: Array, simulated: Array) -> list[PredictiveBand]:
    """Compute the visual predictive check: observed percentiles by time bin, with their 90% intervals
    under the model.
    """
    groups = _time_bins(time_h)
    middle_h = [float(np.median(time_h[group])) for group in groups]
    seen = np.array([np.percentile(observed[group], _PERCENTILES) for group in groups])
    replicated = np.array([np.percentile(simulated[:, group], _PERCENTILES, axis=1) for group in groups])
    lower, median, upper = np.percentile(replicated, [5, 50, 95], axis=2)
    return [
        PredictiveBand(percentile, middle_h, *(band[:, k].tolist() for band in (seen, lower, median, upper)))
        for k, percentile in enumerate(_PERCENTILES)
    ]
