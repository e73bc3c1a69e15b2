"""A patient's empirical Bayes estimate (EBE) is their conditional mode: the most probable φ, given their data and the
population.
"""

import numpy as np

from models.arrays import Array
from models.pkpd.saem.likelihood import DIFFERENCE_STEP, Study, log_likelihoods
from models.pkpd.saem.scoring import IndividualPrior
from models.pkpd.simd.vector import WIDTH

_STEP_LENGTHS = np.array([0, 1e-3, 0.004, 0.015, 0.05, 0.12, 0.25, 0.45, 0.65, 0.85, 1, 1.2, 1.5, 2, 3, 5])
_MOST_STEPS = 60


def log_posterior(study: Study, error: Array, prior: IndividualPrior, phi: Array) -> Array:
    """Return the log posterior at phi[patient, block, parameter, lane], without the prior's normalising constant."""
    eta = phi - prior.mean[:, None, :, None]
    return log_likelihoods(study, error, phi) - 0.5 * np.einsum("ibpl,ibpl->ibl", eta, prior.precision @ eta)


def find_local_modes(
    study: Study, error: Array, prior: IndividualPrior, phi: Array, covariance: Array, tolerance: float, most_steps: int
) -> tuple[Array, Array]:
    """Run BFGS from each phi[patient, start, parameter]. Return the local modes, and the log posterior at each.

    SciPy's optimisers take one problem at a time, whereas this advances every patient in each call of the kernel.

    `covariance` [patients, p, p] is the first inverse Hessian. It stops when no log posterior gains `tolerance`.
    """
    p, inverse_hessian = phi.shape[2], covariance[:, None]
    # Counting through the blocks, lane k nudges parameter k, and lane p nudges none.
    nudges = [DIFFERENCE_STEP * np.eye(p, WIDTH, -first) for first in range(0, p + 1, WIDTH)]
    step = slope = np.zeros_like(phi)
    for _ in range(most_steps):
        nudged = np.concatenate([log_likelihoods(study, error, phi[..., None] + block) for block in nudges], axis=2)
        by_data = np.clip(nudged[..., :p] - nudged[..., p, None], -1, 1) / DIFFERENCE_STEP
        last_slope, slope = slope, by_data - (phi - prior.mean[:, None]) @ prior.precision
        inverse_hessian = _bfgs_update(inverse_hessian, step, last_slope - slope)
        direction = np.matvec(inverse_hessian, slope)
        direction /= np.maximum(np.abs(direction).max(axis=2, keepdims=True), 1)
        along = log_posterior(study, error, prior, phi[..., None] + direction[..., None] * _STEP_LENGTHS)
        step, height = direction * _STEP_LENGTHS[along.argmax(axis=2), None], along.max(axis=2)
        phi = phi + step
        if (height - along[..., 0]).max() < tolerance:
            break
    return phi, height


def _bfgs_update(inverse_hessian: Array, step: Array, slope_fall: Array) -> Array:
    curvature = np.vecdot(step, slope_fall)
    weighted = step * np.divide(1, curvature, out=np.zeros_like(curvature), where=curvature > 1e-10)[..., None]
    projection = np.eye(step.shape[-1]) - weighted[..., None] * slope_fall[..., None, :]
    return projection @ inverse_hessian @ projection.mT + weighted[..., None] * step[..., None, :]


def conditional_modes(
    study: Study, error: Array, prior: IndividualPrior, candidates: Array, covariance: Array, tolerance: float
) -> Array:
    """Return the empirical Bayes estimates φ [patients, p], searching from the best of candidates[patient, parameter,
    lane].
    """
    best = log_posterior(study, error, prior, candidates[:, None])[:, 0].argmax(axis=1)
    start = candidates[np.arange(len(best)), :, best]
    return find_local_modes(study, error, prior, start[:, None], covariance, tolerance, _MOST_STEPS)[0][:, 0]
