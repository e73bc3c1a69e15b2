"""What a population fit implies for each patient: their conditional mode, and their share of the likelihood."""

import math

import numpy as np
from scipy.special import gammaln

from models.arrays import Array
from models.pkpd.lanes import WIDTH
from models.pkpd.likelihood import DIFFERENCE_STEP, Study, log_likelihoods
from models.pkpd.scoring import Prior

_STEP_LENGTHS = np.array([0, 1e-3, 0.004, 0.015, 0.05, 0.12, 0.25, 0.45, 0.65, 0.85, 1, 1.2, 1.5, 2, 3, 5])
_PROPOSAL_DEGREES = 5


def _log_posterior(study: Study, error: Array, prior: Prior, phi: Array) -> Array:
    """At phi[patient, parameter, lane], up to a constant."""
    eta = phi - prior.mean[:, :, None]
    return log_likelihoods(study, error, phi[:, None])[:, 0] - 0.5 * (eta * (prior.precision @ eta)).sum(axis=1)


def conditional_modes(
    study: Study, error: Array, prior: Prior, candidates: Array, covariance: Array, tolerance: float
) -> Array:
    """Each patient's most probable φ, by BFGS from the best of candidates[patient, parameter, lane].

    `covariance` [patients, p, p] is the first inverse Hessian. It stops when no log posterior gains `tolerance`.
    """
    patients, p, _ = candidates.shape
    everyone = np.arange(patients)
    phi = candidates[everyone, :, _log_posterior(study, error, prior, candidates).argmax(axis=1)]
    nudges = DIFFERENCE_STEP * np.eye(p, WIDTH)
    step = slope = np.zeros_like(phi)
    for _ in range(60):
        nudged = log_likelihoods(study, error, (phi[:, :, None] + nudges)[:, None])[:, 0]
        by_data = np.clip(nudged[:, :p] - nudged[:, p, None], -1, 1) / DIFFERENCE_STEP
        last_slope, slope = slope, by_data - (phi - prior.mean) @ prior.precision
        covariance = _bfgs_update(covariance, step, last_slope - slope)
        direction = np.matvec(covariance, slope)
        direction /= np.maximum(np.abs(direction).max(axis=1, keepdims=True), 1)
        along = _log_posterior(study, error, prior, phi[:, :, None] + direction[:, :, None] * _STEP_LENGTHS)
        best = along.argmax(axis=1)
        step = direction * _STEP_LENGTHS[best, None]
        phi = phi + step
        if (along[everyone, best] - along[:, 0]).max() < tolerance:
            break
    return phi


def _bfgs_update(inverse_hessian: Array, step: Array, slope_fall: Array) -> Array:
    curvature = np.vecdot(step, slope_fall)
    weighted = step * np.divide(1, curvature, out=np.zeros(len(step)), where=curvature > 1e-10)[:, None]
    projection = np.eye(step.shape[1]) - weighted[:, :, None] * slope_fall[:, None, :]
    return projection @ inverse_hessian @ projection.mT + weighted[:, :, None] * step[:, None, :]


def minus_2_log_likelihood(
    study: Study, error: Array, prior: Prior, posterior: tuple[Array, Array], draws: int, rng: np.random.Generator
) -> float:
    """By importance sampling, with `draws` per patient from a Student t fitted to their posterior."""
    centre, covariance = posterior
    (patients, p), degrees = centre.shape, _PROPOSAL_DEGREES
    root = np.linalg.cholesky(covariance)
    total, rounds = np.full(patients, -np.inf), math.ceil(draws / WIDTH)
    for _ in range(rounds):
        half = rng.standard_normal((patients, p, WIDTH // 2))
        half /= np.sqrt(rng.chisquare(degrees, (patients, 1, WIDTH // 2)) / degrees)
        t = np.concatenate([half, -half], axis=2)
        log_weight = _log_posterior(study, error, prior, centre[:, :, None] + root @ t)
        log_weight += 0.5 * (degrees + p) * np.log1p((t * t).sum(axis=1) / degrees)
        largest = log_weight.max(axis=1)
        total = np.logaddexp(total, largest + np.log(np.exp(log_weight - largest[:, None]).sum(axis=1)))
    # The normalising constants of the prior and of the t, and the number of draws.
    constant = gammaln(degrees / 2) - gammaln((degrees + p) / 2) + 0.5 * p * math.log(degrees / 2)
    constant -= 0.5 * np.linalg.slogdet(prior.covariance)[1] + math.log(rounds * WIDTH)
    return float(-2 * (total + constant + np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)).sum())
