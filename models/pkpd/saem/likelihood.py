"""These SIMD kernels compute one patient's log-likelihood ℓ(φ), with its gradient and Fisher information, for sixteen
values of φ at once.

φ is the patient's parameters on their normal scale. A measurement is normal around its prediction f, with SD a + b·f
or sqrt(a² + (b·f)²), where `error[analyte]` is (a, b). A censored one has the probability of lying within its limits.

With no lower limit, that is the M3 method of censoring samples below the limit of quantification (BLQ).
Beal (2001), Journal of Pharmacokinetics and Pharmacodynamics 28, 481-504.
"""

import math
from typing import NamedTuple

import numpy as np

from models.arrays import Array, Indices, Mask
from models.pkpd.simd.compiling import inline, kernel, routine
from models.pkpd.simd.functions import exp, log, log_normal_cdf
from models.pkpd.simd.vector import WIDTH, Vector, full, load, maximum, minimum, sqrt, store, where
from models.pkpd.specification import PHI_LIMIT
from models.pkpd.structural.solver import DoseEvents, Equations, solve

DIFFERENCE_STEP = 1e-6
_HALF_LOG_2_PI = 0.5 * math.log(2 * math.pi)
# Proportional error has an SD of zero where a trial value of φ predicts no drug.
_SMALLEST_SD = 1e-100


class Samples(NamedTuple):
    """All measurements. Patient i has `start[i]:start[i + 1]`, in time order. `analyte` is 0 for PK and 1 for PD."""

    start: Indices
    time_h: Array
    analyte: Indices
    value: Array
    censored: Mask
    lower_limit: Array


class Study(NamedTuple):
    """This holds the model and the data in the form that compiled code reads.

    `error_term[analyte]` places its (a, b) among the model's error terms, with -1 for one that it lacks.
    """

    equations: Equations
    dose_events: DoseEvents
    samples: Samples
    error_term: Indices
    adds_variances: Mask
    most_samples: int


class Scratch(NamedTuple):
    parameters: Array
    solved: Array


@inline
def scratch_for(study: Study, parameters: int) -> Scratch:
    return Scratch(np.empty((parameters, WIDTH)), np.empty((study.most_samples, 3, WIDTH)))


@routine
def predict_samples(study: Study, patient: int, phi: Array, scratch: Scratch, f: Array) -> None:
    """Fill f[sample, lane] from phi[parameter, lane]."""
    model, samples = study.equations, study.samples
    for row in range(len(phi)):
        value = exp(minimum(maximum(load(phi, row), -PHI_LIMIT), PHI_LIMIT))
        store(scratch.parameters, row, value / (1.0 + value) if row == model.imax and model.inhibits else value)
    first, last = samples.start[patient], samples.start[patient + 1]
    solve(model, scratch.parameters, study.dose_events, patient, samples.time_h[first:last], scratch.solved)
    for j in range(last - first):
        store(f, j, load(scratch.solved, (j, samples.analyte[first + j])))


@inline
def _residual_sd(a: float, b: float, adds_variances: bool, f: Vector) -> Vector:
    return maximum(sqrt(a * a + b * b * f * f) if adds_variances else a + b * f, _SMALLEST_SD)


@routine
def _log_normal_mass(lower: Vector, upper: Vector, bounded_below: bool) -> Vector:
    """log(Φ(upper) - Φ(lower))."""
    if not bounded_below:
        return log_normal_cdf(upper)
    # Reflect an interval in the upper tail into the lower one, where Φ keeps its precision.
    near, far = log_normal_cdf(minimum(upper, -lower)), log_normal_cdf(minimum(lower, -upper))
    return near + log(1.0 - exp(far - near))


@routine
def log_likelihood(study: Study, error: Array, patient: int, f: Array) -> Vector:
    samples = study.samples
    first = samples.start[patient]
    result = full(0.0)
    for at in range(first, samples.start[patient + 1]):
        analyte, predicted = samples.analyte[at], load(f, at - first)
        sd = _residual_sd(error[analyte, 0], error[analyte, 1], study.adds_variances[analyte], predicted)
        z = (samples.value[at] - predicted) / sd
        if samples.censored[at]:
            lower = samples.lower_limit[at]
            result += _log_normal_mass((lower - predicted) / sd, z, lower > -np.inf)
        else:
            result -= 0.5 * z * z + log(sd) + _HALF_LOG_2_PI
    return maximum(result, -1e300)


@inline
def _censored_terms(lower: Vector, upper: Vector, bounded_below: bool) -> tuple[Vector, ...]:
    """The score in (f/sd, log sd), and the three entries of the information, of a value between two z-scores."""
    lower, upper = minimum(maximum(lower, -1e3), 1e3), minimum(maximum(upper, -999.0), 1001.0)
    log_mass = _log_normal_mass(lower, upper, bounded_below) + _HALF_LOG_2_PI
    at_upper = exp(minimum(-0.5 * upper * upper - log_mass, 20.0))
    at_lower = exp(minimum(-0.5 * lower * lower - log_mass, 20.0))
    by_mean, by_sd = at_lower - at_upper, lower * at_lower - upper * at_upper
    curvature = minimum(maximum(by_mean * by_mean - by_sd, 0.0), 1.0)
    nearer = where(upper < -lower, upper, lower)
    return by_mean, by_sd, curvature, curvature * nearer, curvature * nearer * nearer


@routine
def derivatives(
    study: Study, error: Array, patient: int, f: Array, slopes: Array, gradient: Array, information: Array
) -> None:
    """From slopes[parameter, sample, lane] = ∂f/∂φ, fill ℓ's gradient and information over (φ, log error terms).

    `gradient` is [d, lane]. `information` is [term, d, d, lane]: its lower triangle, split among the error terms by
    their shares of each sample's SD.
    """
    samples, p = study.samples, len(slopes)
    first = samples.start[patient]
    for at in range(first, samples.start[patient + 1]):
        j, analyte = at - first, samples.analyte[at]
        a, b, predicted = error[analyte, 0], error[analyte, 1], load(f, j)
        per_sd = 1.0 / _residual_sd(a, b, study.adds_variances[analyte], predicted)
        z = (samples.value[at] - predicted) * per_sd
        # ∂sd/∂f, and ∂log sd / ∂log a.
        sd_slope, a_share = full(b), a * per_sd
        if study.adds_variances[analyte]:
            sd_slope, a_share = b * b * predicted * per_sd, a_share * a_share
        if samples.censored[at]:
            lower = samples.lower_limit[at]
            terms = _censored_terms((lower - predicted) * per_sd, z, lower > -np.inf)
        else:
            terms = z, z * z - 1.0, full(1.0), full(0.0), full(2.0)
        by_mean, by_sd, mean_mean, mean_sd, sd_sd = terms
        f_sd = mean_sd + sd_slope * sd_sd
        f_f = mean_mean + sd_slope * (mean_sd + f_sd)

        for row in range(p):
            store(slopes, (row, j), load(slopes, (row, j)) * per_sd)
            store(gradient, row, load(gradient, row) + (by_mean + sd_slope * by_sd) * load(slopes, (row, j)))
        shares = (a_share, 1.0 - a_share)
        for kind in range(2):
            term, share = study.error_term[analyte, kind], shares[kind]
            if term < 0:
                continue
            store(gradient, p + term, load(gradient, p + term) + share * by_sd)
            for row in range(p):
                weighted = share * load(slopes, (row, j))
                _add(information, (term, p + term, row), weighted * f_sd)
                for column in range(row + 1):
                    _add(information, (term, row, column), weighted * f_f * load(slopes, (column, j)))
            for other in range(kind + 1):
                if study.error_term[analyte, other] >= 0:
                    _add(
                        information,
                        (term, p + term, p + study.error_term[analyte, other]),
                        share * shares[other] * sd_sd,
                    )


@inline
def _add(array: Array, index: tuple[int, int, int], value: Vector) -> None:
    store(array, index, load(array, index) + value)


@kernel
def log_likelihoods(study: Study, error: Array, phi: Array) -> Array:
    """ℓ as [patient, block, lane], at phi[patient, block, parameter, lane]."""
    patients, blocks, p, _ = phi.shape
    result = np.empty((patients, blocks, WIDTH))
    scratch, f = scratch_for(study, p), np.empty((study.most_samples, WIDTH))
    for patient in range(patients):
        for block in range(blocks):
            predict_samples(study, patient, phi[patient, block], scratch, f)
            store(result, (patient, block), log_likelihood(study, error, patient, f))
    return result


@kernel
def log_scale_regression(study: Study, phi: Array, target: Array, offset: Array) -> tuple[Array, Array]:
    """Linearise log(f + offset[analyte]) at phi[patient, parameter], for least squares against `target`.

    Returns each patient's cross-products of (∂/∂φ, residual) as [patient, analyte, p + 1, p + 1], and f itself.
    """
    samples, (patients, p) = study.samples, phi.shape
    products, predicted = np.zeros((patients, 2, p + 1, p + 1)), np.empty(len(target))
    scratch, f = scratch_for(study, p), np.empty((study.most_samples, WIDTH))
    nudged, row_of_design = np.empty((p, WIDTH)), np.empty((1, WIDTH))
    for patient in range(patients):
        # Lane k nudges parameter k, and lane p nudges none.
        for row in range(p):
            store(nudged, row, full(phi[patient, row]))
            nudged[row, row] += DIFFERENCE_STEP
        predict_samples(study, patient, nudged, scratch, f)
        for at in range(samples.start[patient], samples.start[patient + 1]):
            j, analyte = at - samples.start[patient], samples.analyte[at]
            predicted[at] = f[j, p]
            store(row_of_design, 0, log(load(f, j) + offset[analyte]))
            fitted = row_of_design[0, p]
            store(row_of_design, 0, (load(row_of_design, 0) - fitted) * (1 / DIFFERENCE_STEP))
            row_of_design[0, p] = target[at] - fitted
            for row in range(p + 1):
                for column in range(p + 1):
                    products[patient, analyte, row, column] += row_of_design[0, row] * row_of_design[0, column]
    return products, predicted
