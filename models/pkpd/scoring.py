"""The score and the information of the population likelihood, estimated from draws of each patient's φ.

For one patient let η = φ - mean, g = ∂ℓ/∂φ, H the information in their data, and Σ = (H + Ω⁻¹)⁻¹. Expectations are
over φ given the data. By Fisher's identity the score for the mean is Ω⁻¹·E[η], and for Ω it is
½·Ω⁻¹·(E[ηηᵀ] - Ω)·Ω⁻¹: zero just where SAEM's usual maximisation step stands still.

Plain averages of η and ηηᵀ are noisy, and the noise grows without bound as an ω shrinks. But u = g - Ω⁻¹·η, the slope
of the log posterior, has E[u] = 0 and E[u·ηᵀ] = -I (Stein's identity), so it serves as a control variate. With

    a = g - H·Σ·u,    W = H - H·Σ·H,

the score for the mean is E[a], and for Ω it is ½·(E[a]·E[a]ᵀ - W + Cov(a, Ω⁻¹·η)). These are exact for any model and
any H. Were the model linear, `a` would be the same at every draw, and there would be no Monte Carlo error at all.

W is the information that linearising would give. Louis's formula takes Var(a) from it: that part which is lost
because the patient's φ is uncertain along a curved ridge. The log error terms ride along as entries of φ that do not vary.
"""

from typing import NamedTuple

import numpy as np

from models.arrays import Array
from models.pkpd.coordinates import Coordinates
from models.pkpd.lanes import WIDTH

# Louis's formula is a difference, which noise can turn negative. It keeps at least this share of the linearised one.
_LEAST_INFORMATION_SHARE = 0.05


class Prior(NamedTuple):
    """The distribution of φ before a patient's data are seen: `mean` is [patients, p]."""

    mean: Array
    covariance: Array
    precision: Array


def prior_at(coordinates: Coordinates, theta: Array) -> Prior:
    covariance = coordinates.covariance(theta)
    return Prior(coordinates.mean(theta), covariance, np.linalg.inv(covariance))


class Linearisation(NamedTuple):
    """Σ [patients, p, p], H·Σ [patients, d, p] and W [patients, d, d]."""

    covariance: Array
    gain: Array
    information: Array


def linearise(data_information: Array, prior: Prior) -> Linearisation:
    p = len(prior.precision)
    covariance = np.linalg.inv(data_information[:, :p, :p] + prior.precision)
    gain = data_information[:, :, :p] @ covariance
    return Linearisation(covariance, gain, data_information - gain @ data_information[:, :p])


class Moments(NamedTuple):
    """Over each patient's chains: the mean of `a`, its variance, and its covariance with Ω⁻¹·η."""

    mean: Array
    variance: Array
    with_eta: Array


def moments(linear: Linearisation, gradient: Array, prior_pull: Array) -> Moments:
    """From g [patients, d, lane] and Ω⁻¹·η [patients, p, lane]."""
    p = prior_pull.shape[1]
    a = gradient - linear.gain @ (gradient[:, :p] - prior_pull)
    mean = a @ np.full(WIDTH, 1 / WIDTH)
    a -= mean[:, :, None]
    scaled = np.ascontiguousarray(a.mT) / (WIDTH - 1)
    return Moments(mean, a @ scaled, prior_pull @ scaled[:, :, :p])


def score(coordinates: Coordinates, slopes: Array, linear: Linearisation, drawn: Moments) -> Array:
    """∂ log L / ∂θ. `slopes` is ∂Ω/∂θ."""
    p = coordinates.typical.stop
    mean = drawn.mean[:, :p]
    # The square of a mean over chains overstates the square of the expectation by its variance.
    rest = drawn.with_eta - linear.information[:, :p, :p] - drawn.variance[:, :p, :p] / WIDTH
    by_covariance = 0.5 * (mean.T @ mean + rest.sum(axis=0))
    return np.concatenate([coordinates.location_score(drawn.mean), slopes @ by_covariance.ravel()])


def information(
    coordinates: Coordinates, prior: Prior, slopes: Array, linear: Linearisation, lost: Array, by_error_term: Array
) -> Array:
    """The information about θ. `lost` is Var(a), and `by_error_term` is H split among the error terms."""
    p, size, spread = coordinates.typical.stop, len(coordinates.names), coordinates.spread

    # A larger error and a larger Ω both scatter the data, so each takes information from the other.
    shrinkage = (prior.precision @ linear.covariance)[:, None]
    shared = (shrinkage @ by_error_term[:, :, :p, :p] @ shrinkage.mT).sum(axis=0).reshape(-1, p * p) @ slopes.T

    def assembled(by_patient: Array) -> Array:
        matrix = np.zeros((size, size))
        matrix[coordinates.location, coordinates.location] = coordinates.location_information(by_patient)
        # ½·Σ tr(W·∂Ω·W·∂Ω), over the patients.
        flat = by_patient[:, :p, :p].reshape(-1, p * p)
        products = (flat.T @ flat).reshape(p, p, p, p).transpose(0, 2, 1, 3).reshape(p * p, p * p)
        matrix[spread, spread] = 0.5 * slopes @ products @ slopes.T
        return matrix

    linearised, louis = assembled(linear.information), assembled(linear.information - lost)
    louis[coordinates.errors, spread], louis[spread, coordinates.errors] = shared, shared.T
    return _at_least(louis, _LEAST_INFORMATION_SHARE * linearised + np.diag(1e-6 / coordinates.unit**2))


def _at_least(matrix: Array, floor: Array) -> Array:
    """`matrix`, raised to `floor` in each direction in which it lies below it."""
    floor = floor + np.diag(1e-9 * floor.diagonal())
    try:
        np.linalg.cholesky(matrix - floor)
    except np.linalg.LinAlgError:
        root = np.linalg.cholesky(floor)
        values, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, matrix).T))
        axes = root @ axes
        return (axes * np.maximum(values, 1)) @ axes.T
    return matrix


def best_step(slope: Array, curvature: Array, lower: Array, upper: Array) -> Array:
    """The δ within the bounds that maximises slopeᵀ·δ - ½·δᵀ·curvature·δ. The bounds enclose zero."""
    step, held = np.zeros(len(slope)), lower >= upper
    for _ in range(4 * len(slope)):
        # The active-set method: go towards the best point with the held coordinates as they are, stopping at a bound.
        remaining = slope - curvature @ step
        system = np.where(held | held[:, None], np.eye(len(slope)), curvature)
        move = np.linalg.solve(system, np.where(held, 0, remaining))
        bound = np.where(move > 0, upper, lower)
        room = np.divide(bound - step, move, out=np.ones(len(move)), where=move != 0)
        if room[first := room.argmin()] < 1:
            step += room[first] * move
            step[first], held[first] = bound[first], True
            continue
        step += move
        remaining = slope - curvature @ step
        release = held & np.where(remaining > 0, step < upper, step > lower)
        if not release.any():
            break
        held[release.argmax()] = False
    return step
