"""This module estimates the score of the population likelihood from draws of each patient's φ.

For one patient let η = φ - mean, g = ∂ℓ/∂φ, H the information in their data, and Σ = (H + Ω⁻¹)⁻¹. Expectations are
over φ given the data. By Fisher's identity the score for the mean is Ω⁻¹·E[η], and for Ω it is
½·Ω⁻¹·(E[ηηᵀ] - Ω)·Ω⁻¹: zero just where SAEM's usual maximisation step stands still.

Plain averages of η and ηηᵀ are noisy, and the noise grows without bound as an ω shrinks. But u = g - Ω⁻¹·η, the slope
of the log posterior, has E[u] = 0 and E[u·ηᵀ] = -I (Stein's identity), so it serves as a control variate. With

    a = g - H·Σ·u,    W = H - H·Σ·H,

the score for the mean is E[a], and for Ω it is ½·(E[a]·E[a]ᵀ - W + Cov(a, Ω⁻¹·η)). These are exact for any model and
any H. Were the model linear, `a` would be the same at every draw, and there would be no Monte Carlo error at all.
The log error terms ride along as entries of φ that do not vary.
"""

from typing import NamedTuple

import numpy as np

from models.arrays import Array
from models.pkpd.saem.parameter_vector import ParameterLayout
from models.pkpd.simd.vector import WIDTH

# uᵀ·Σ·u averages p. A draw far beyond this multiple of p is of a chain that has not yet reached its posterior.
_LARGEST_SQUARED_SCORE = 100
# A sample that is all but impossible must not overflow the moments.
_STEEPEST = 1e8
_AVERAGE_OF_CHAINS = np.full(WIDTH, 1 / WIDTH)


class IndividualPrior(NamedTuple):
    """The population is the prior of each patient's φ, before their data are seen. `mean` is [patients, p]."""

    mean: Array
    covariance: Array
    precision: Array


def prior_at(layout: ParameterLayout, theta: Array) -> IndividualPrior:
    covariance = layout.covariance(theta)
    return IndividualPrior(layout.mean(theta), covariance, np.asarray(np.linalg.inv(covariance)))


def cholesky_factor(covariance: Array) -> Array:
    """The Cholesky factors of matrices [..., p, p], even if rounding has left one not quite positive definite."""
    try:
        return np.asarray(np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        sd = np.sqrt(np.maximum(np.abs(covariance.diagonal(axis1=-2, axis2=-1)), 1e-100))[..., None]
        values, axes = np.linalg.eigh(covariance / (sd * sd.mT))
        values = np.maximum(values, 1e-9 * np.maximum(values[..., -1:], 1))
        return sd * np.linalg.cholesky((axes * values[..., None, :]) @ axes.mT)


class Linearisation(NamedTuple):
    """The linearised model has Σ [patients, p, p], H·Σ [patients, d, p] and W [patients, d, d]."""

    covariance: Array
    gain: Array
    information: Array


def linearise(data_information: Array, prior: IndividualPrior) -> Linearisation:
    p = len(prior.precision)
    covariance = np.asarray(np.linalg.inv(data_information[:, :p, :p] + prior.precision))
    gain = data_information[:, :, :p] @ covariance
    return Linearisation(covariance, gain, data_information - gain @ data_information[:, :p])


def average(by_chain: Array) -> Array:
    """The mean over the last axis, which is the chains."""
    return by_chain @ _AVERAGE_OF_CHAINS


class Draws(NamedTuple):
    """These are the moments of each patient's draws, over their chains. `pull` is Ω⁻¹·η, the prior's negative score."""

    gradient: Array  # the mean of g, [patients, p]
    mean: Array  # of a, [patients, d]
    variance: Array  # of a, [patients, d, d]
    with_pull: Array  # Cov(pull, a), [patients, p, d]
    centred: Array  # a less its mean, [patients, d, lane]
    centred_pull: Array


def summarise(prior: IndividualPrior, linear: Linearisation, chains: Array, gradient: Array) -> Draws:
    """Compute the draws' moments from φ [patients, p, lane] and ℓ's gradient there [patients, d, lane], which is
    overwritten.
    """
    p = chains.shape[1]
    pull = prior.precision @ (chains - prior.mean[:, :, None])
    u = np.clip(gradient[:, :p], -1e50, 1e50) - pull
    excess = np.einsum("ipl,ipl->il", u, linear.covariance @ u)[:, None] / (_LARGEST_SQUARED_SCORE * p)
    if excess.max() > 1 or gradient[:, p:].max() > _STEEPEST:
        u /= np.sqrt(np.maximum(excess, 1))
        gradient[:, :p] = pull + u
        gradient[:, p:] = np.minimum(gradient[:, p:] / np.maximum(excess, 1), _STEEPEST)
    a = gradient - linear.gain @ u
    mean = average(a)
    a -= mean[:, :, None]
    pull -= average(pull)[:, :, None]
    scaled = np.ascontiguousarray(a.mT) / (WIDTH - 1)
    return Draws(average(gradient[:, :p]), mean, a @ scaled, pull @ scaled, a, pull)


def score(layout: ParameterLayout, slopes: Array, linear: Linearisation, draws: Draws) -> Array:
    """∂ log L / ∂θ. `slopes` is ∂Ω/∂θ."""
    p = layout.typical.stop
    mean = draws.mean[:, :p]
    # The square of a mean over chains overstates the square of the expectation by its variance.
    rest = draws.with_pull - linear.information[:, :p] - draws.variance[:, :p] / WIDTH
    by_covariance = 0.5 * (mean.T @ mean + rest.sum(axis=0)[:, :p])
    return np.concatenate([layout.location_score(draws.mean), slopes @ by_covariance.ravel()])


def best_step(slope: Array, curvature: Array, lower: Array, upper: Array) -> Array:
    """Return the δ within the bounds that maximises slopeᵀ·δ - ½·δᵀ·curvature·δ. The bounds enclose zero.

    A test holds this equal to SciPy's `lsq_linear`, which was measured to take two to three times as long for 15
    values. Every iteration of SAEM calls it.
    """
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
