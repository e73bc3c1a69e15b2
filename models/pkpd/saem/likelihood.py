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
from models.pkpd.simd.compiling import inline, kernel, routine
from models.pkpd.simd.functions import exp, log
from models.pkpd.simd.vector import WIDTH, Vector, absolute, full, load, maximum, minimum, sqrt, store, where
from models.pkpd.specification import PHI_LIMIT
from models.pkpd.structural.solver import DoseEvents, Equations, solve

DIFFERENCE_STEP = 1e-6
# Proportional error has an SD of zero, and log-normal error no logarithm, where a trial value of φ predicts no drug.
_SMALLEST_SD = _SMALLEST_PREDICTION = 1e-100
# The columns of `Samples.limits`.
LOW, HIGH, FLOOR, CEILING = range(4)


class Samples(NamedTuple):
    """All measurements. Patient i has `start[i]:start[i + 1]`, in time order. `analyte` is 0 for PK and 1 for PD.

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
    masks after it are by analyte too.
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


class Scratch(NamedTuple):
    parameters: Array
    solved: Array


@inline
def scratch_for(study: Study, parameters: int) -> Scratch:
    return Scratch(np.empty((parameters, WIDTH)), np.empty((study.most_samples, 3, WIDTH)))


@routine
def predict_samples(study: Study, patient: int, phi: Array, scratch: Scratch, f: Array) -> None:
    """Fill f[sample, lane] from phi[parameter, lane]."""
    model, samples, occasions = study.equations, study.samples, study.occasions
    for row in range(len(phi)):
        value = exp(minimum(maximum(load(phi, row), -PHI_LIMIT), PHI_LIMIT))
        store(scratch.parameters, row, value / (1.0 + value) if row == model.imax and model.inhibits else value)
    for occasion in range(occasions.first[patient], occasions.first[patient + 1]):
        first, last = occasions.start[occasion], occasions.start[occasion + 1]
        solve(model, scratch.parameters, study.dose_events, occasion, occasions.time_h[first:last], scratch.solved)
        for at in range(first, last):
            store(f, at - samples.start[patient], load(scratch.solved, (at - first, samples.analyte[at])))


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
    scratch, f = scratch_for(study, p), np.empty((study.most_samples, WIDTH))
    for patient in range(patients):
        for block in range(blocks):
            predict_samples(study, patient, phi[patient, block], scratch, f)
            store(result, (patient, block), log_likelihood(study, error, patient, f))
    return result


@kernel
def log_scale_regression(study: Study, phi: Array, target: Array, weight: Array, offset: Array) -> tuple[Array, Array]:
    """Linearise log(f + offset[analyte]) at phi[patient, parameter], for weighted least squares against `target`.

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
            store(row_of_design, 0, load(row_of_design, 0) * np.sqrt(weight[at]))
            for row in range(p + 1):
                for column in range(p + 1):
                    products[patient, analyte, row, column] += row_of_design[0, row] * row_of_design[0, column]
    return products, predicted
