"""These SIMD kernels compute one patient's log-likelihood ℓ(φ), with its gradient and Fisher information, for sixteen
values of φ at once.

φ is the patient's parameters on their normal scale. A measurement is its prediction f plus a normal or Student residual
with scale a + b·|f| or sqrt(a² + (b·f)²), where `error[analyte]` is (a, b). Under log-normal error that holds for the
logarithms of both. A censored value has the probability of lying within its limits. Under truncation, each sample's
likelihood is divided by the probability that a value could be reported at all.

For samples below the limit of quantification (BLQ), censoring is the M3 method, truncation is M2, and both are M4.
Beal (2001), Journal of Pharmacokinetics and Pharmacodynamics 28, 481-504.
"""

from typing import NamedTuple

import numpy as np

from models.arrays import Array, Indices, Mask
from models.pkpd.saem.residuals import (
    HALF_LOG_2_PI,
    interval_terms,
    log_density,
    log_mass,
    measured_terms,
    truncated_terms,
)
from models.pkpd.simd.compiling import allocating, inline, kernel, routine
from models.pkpd.simd.functions import aligned_empty, exp, log
from models.pkpd.simd.vector import WIDTH, Vector, absolute, full, load, maximum, minimum, sqrt, store, where
from models.pkpd.specification import PHI_LIMIT
from models.pkpd.structural.dose_events import DoseEvents
from models.pkpd.structural.solver import Equations, solve

DIFFERENCE_STEP = 1e-6
# Proportional error has an SD of zero, and log-normal error no logarithm, where a trial value of φ predicts no drug.
_SMALLEST_SD = _SMALLEST_PREDICTION = 1e-100
# A prediction is this where equations cannot be solved, so that such a value of φ is rejected.
UNSOLVED = 1e60
# The columns of `Samples.limits`.
LOW, HIGH, FLOOR, CEILING = range(4)


class Samples(NamedTuple):
    """All measurements. Patient i has `start[i]:start[i + 1]`, in time order. `analyte` is the output's index.

    `limits` is [sample, 4], in logarithms under log-normal error. The value lies from LOW to HIGH, which are equal
    unless it is censored. Only a value from FLOOR to CEILING could have been reported.
    """

    start: Indices
    time_h: Array
    analyte: Indices
    value: Array
    censored: Mask
    limits: Array


class Occasions(NamedTuple):
    """A patient's record is cut at each reset into occasions, which are solved apart.

    Patient i has occasions `first[i]:first[i + 1]`. Occasion k has the samples `start[k]:start[k + 1]`, and `time_h`
    gives every sample's time on its occasion's clock.
    """

    first: Indices
    start: Indices
    time_h: Array


class Study(NamedTuple):
    """This holds the model and the data in the form that compiled code reads. `dose_events` are by occasion.

    `error_term[analyte]` places its (a, b) among the model's error terms, with -1 for one that it lacks. The three
    masks after it are by analyte too. A parameter is exp(φ), or its inverse logit, or φ·`normal_unit` where that is
    not 0.
    """

    equations: Equations
    dose_events: DoseEvents
    samples: Samples
    occasions: Occasions
    error_term: Indices
    adds_variances: Mask
    log_scale: Mask
    student: Mask
    most_samples: int
    logit: Mask
    normal_unit: Array


class Scratch(NamedTuple):
    parameters: Array
    solved: Array


@allocating
def scratch_for(study: Study, parameters: int) -> Scratch:
    solved = aligned_empty((study.most_samples, study.equations.columns, WIDTH))
    return Scratch(aligned_empty((parameters, WIDTH)), solved)


@routine
def predict_samples(study: Study, patient: int, phi: Array, scratch: Scratch, f: Array) -> None:
    """Fill f[sample, lane] from phi[parameter, lane]."""
    model, samples, occasions = study.equations, study.samples, study.occasions
    for row in range(len(phi)):
        value = exp(minimum(maximum(load(phi, row), -PHI_LIMIT), PHI_LIMIT))
        if study.normal_unit[row]:
            value = load(phi, row) * study.normal_unit[row]
        store(scratch.parameters, row, value / (1.0 + value) if study.logit[row] else value)
    for occasion in range(occasions.first[patient], occasions.first[patient + 1]):
        first, last = occasions.start[occasion], occasions.start[occasion + 1]
        solve(model, scratch.parameters, study.dose_events, occasion, occasions.time_h[first:last], scratch.solved)
        for at in range(first, last):
            value = load(scratch.solved, (at - first, samples.analyte[at]))
            store(f, at - samples.start[patient], where(absolute(value) < UNSOLVED, value, UNSOLVED))


@inline
def _residual_sd(a: float, b: float, adds_variances: bool, f: Vector) -> Vector:
    return maximum(sqrt(a * a + b * b * f * f) if adds_variances else a + b * absolute(f), _SMALLEST_SD)


@inline
def _is_truncated(limits: Array, at: int) -> bool:
    return limits[at, FLOOR] > -np.inf or limits[at, CEILING] < np.inf


@routine
def log_likelihood(study: Study, error: Array, patient: int, f: Array) -> Vector:
    samples, limits = study.samples, study.samples.limits
    first = samples.start[patient]
    result = full(0.0)
    for at in range(first, samples.start[patient + 1]):
        analyte, mean = samples.analyte[at], load(f, at - first)
        student, log_scale = study.student[analyte], study.log_scale[analyte]
        if log_scale:
            mean = log(maximum(mean, _SMALLEST_PREDICTION))
        sd = _residual_sd(error[analyte, 0], error[analyte, 1], study.adds_variances[analyte], mean)
        if samples.censored[at]:
            result += log_mass(limits[at, LOW], limits[at, HIGH], mean, sd, student)
        else:
            z = (limits[at, LOW] - mean) / sd
            result -= log(sd) - log_density(z, True) if student else 0.5 * z * z + log(sd) + HALF_LOG_2_PI
            if log_scale:
                # The density is of the value, not of its logarithm, so that error models can be compared.
                result -= limits[at, LOW]
        if _is_truncated(limits, at):
            result -= log_mass(limits[at, FLOOR], limits[at, CEILING], mean, sd, student)
    return maximum(result, -1e300)


@routine
def derivatives(
    study: Study, error: Array, patient: int, f: Array, slopes: Array, gradient: Array, information: Array
) -> None:
    """From slopes[parameter, sample, lane] = ∂f/∂φ, fill ℓ's gradient and information over (φ, log error terms).

    `gradient` is [d, lane]. `information` is [term, d, d, lane]: its lower triangle, split among the error terms by
    their shares of each sample's SD.
    """
    samples, limits, p = study.samples, study.samples.limits, len(slopes)
    first = samples.start[patient]
    for at in range(first, samples.start[patient + 1]):
        j, analyte = at - first, samples.analyte[at]
        a, b, mean, student = error[analyte, 0], error[analyte, 1], load(f, j), study.student[analyte]
        per_sd = 1.0 / _residual_sd(a, b, study.adds_variances[analyte], mean)
        # ∂mean/∂f over the SD, ∂sd/∂mean, and ∂log sd / ∂log a.
        mean_slope, sd_slope, a_share = per_sd, where(mean < 0.0, -b, b), a * per_sd
        if study.log_scale[analyte]:
            mean = maximum(mean, _SMALLEST_PREDICTION)
            mean_slope, mean = per_sd / mean, log(mean)
        if study.adds_variances[analyte]:
            sd_slope, a_share = b * b * mean * per_sd, a_share * a_share
        if samples.censored[at]:
            terms = interval_terms(limits[at, LOW], limits[at, HIGH], mean, per_sd, student)
        else:
            terms = measured_terms((limits[at, LOW] - mean) * per_sd, student)
        if _is_truncated(limits, at):
            terms = truncated_terms(terms, limits[at, FLOOR], limits[at, CEILING], mean, per_sd, student)
        by_mean, by_sd, mean_mean, mean_sd, sd_sd = terms
        f_sd = mean_sd + sd_slope * sd_sd
        f_f = mean_mean + sd_slope * (mean_sd + f_sd)

        for row in range(p):
            store(slopes, (row, j), load(slopes, (row, j)) * mean_slope)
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
    scratch, f = scratch_for(study, p), aligned_empty((study.most_samples, WIDTH))
    for patient in range(patients):
        for block in range(blocks):
            predict_samples(study, patient, phi[patient, block], scratch, f)
            store(result, (patient, block), log_likelihood(study, error, patient, f))
    return result


@kernel
def log_scale_regression(study: Study, phi: Array, target: Array, weight: Array, offset: Array) -> tuple[Array, Array]:
    """Linearise `shifted_log(f, offset[analyte])` at phi[patient, parameter], for weighted least squares on `target`.

    Returns each patient's cross-products of (∂/∂φ, residual) as [patient, analyte, p + 1, p + 1], and f itself.
    """
    samples, (patients, p) = study.samples, phi.shape
    products, predicted = np.zeros((patients, len(offset), p + 1, p + 1)), np.empty(len(target))
    scratch, blocks = scratch_for(study, p), p // WIDTH + 1
    f = aligned_empty((blocks, study.most_samples, WIDTH))
    nudged, design = aligned_empty((p, WIDTH)), aligned_empty((blocks, WIDTH))
    row_of_design, log_offset = design.reshape(blocks * WIDTH), np.log(offset)
    for patient in range(patients):
        # Counting through the blocks, lane k nudges parameter k, and lane p nudges none.
        for block in range(blocks):
            for row in range(p):
                store(nudged, row, full(phi[patient, row]))
                if row // WIDTH == block:
                    nudged[row, row % WIDTH] += DIFFERENCE_STEP
            predict_samples(study, patient, nudged, scratch, f[block])
        for at in range(samples.start[patient], samples.start[patient + 1]):
            j, analyte = at - samples.start[patient], samples.analyte[at]
            predicted[at] = f[blocks - 1, j, p % WIDTH]
            for block in range(blocks):
                value = load(f, (block, j))
                size = log(absolute(value) + offset[analyte])
                store(design, block, where(value < 0.0, 2.0 * log_offset[analyte] - size, size))
            fitted = row_of_design[p]
            for row in range(p):
                row_of_design[row] = (row_of_design[row] - fitted) * (1 / DIFFERENCE_STEP) * np.sqrt(weight[at])
            row_of_design[p] = (target[at] - fitted) * np.sqrt(weight[at])
            for row in range(p + 1):
                for column in range(p + 1):
                    products[patient, analyte, row, column] += row_of_design[row] * row_of_design[column]
    return products, predicted


def shifted_log(value: Array, offset: Array) -> Array:
    """Return log(value + offset), mirrored about its value at zero so that a negative value has one too."""
    size = np.log(np.abs(value) + offset)
    return np.where(value < 0, 2 * np.log(offset) - size, size)
