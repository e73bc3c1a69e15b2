"""This module estimates the likelihood by importance sampling, from a heavy-tailed approximation of each patient's
posterior.

A posterior can have several modes. With a lag, a low early sample is either a slow rise or no drug yet. Local moves do
not cross between such modes, so they are looked for, and the approximation has a component on each.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from models.arrays import Array
from models.pkpd.saem.empirical_bayes import find_local_modes, log_posterior
from models.pkpd.saem.likelihood import Study
from models.pkpd.saem.sampler import information_at
from models.pkpd.saem.scoring import IndividualPrior, cholesky_factor
from models.pkpd.simd.vector import WIDTH

_DEGREES = 6
# Starts lie this many ω from the mean, each way along each parameter.
_START_DISTANCE = 2.0
_VARIES, _LEAST_OMEGA = 0.1, 0.6
# A mode counts if it holds over about exp(-this) of the mass, and lies this many SDs from the chains' own.
_LEAST_LOG_MASS, _LEAST_DISTANCE = 5.0, 4.0
_MOST_MODES = 3
# A mode need only be found roughly, and the slowest search of a large trial must not hold up all the others.
_MODE_TOLERANCE, _MOST_BFGS_STEPS = 0.05, 12


class Modes(NamedTuple):
    """φ [patients, modes, p], with ℓ's gradient and information there, which place the mode under any nearby prior."""

    phi: Array
    gradient: Array
    information: Array


class Mixture:
    """For each patient, an equal mixture of multivariate t distributions. `centre` is [patients, components, p]."""

    def __init__(self, centre: Array, covariance: Array) -> None:
        self._centre, self._root = centre[..., None], cholesky_factor(covariance)
        self._inverse_root = np.linalg.inv(self._root)
        _, components, p = centre.shape
        constant = gammaln((_DEGREES + p) / 2) - gammaln(_DEGREES / 2) - 0.5 * p * math.log(_DEGREES * math.pi)
        log_volume = np.log(self._root.diagonal(axis1=2, axis2=3)).sum(axis=2, keepdims=True)
        self._log_scale = constant - math.log(components) - log_volume

    def draw(self, blocks: int, rng: np.random.Generator) -> Array:
        """φ [patients, blocks, p, lane]. Each lane is marginally a draw; the second eight mirror the first."""
        patients, components, p, _ = self._centre.shape
        half = rng.standard_normal((patients, blocks, p, WIDTH // 2))
        half /= np.sqrt(rng.chisquare(_DEGREES, (patients, blocks, 1, WIDTH // 2)) / _DEGREES)
        t = np.concatenate([half, -half], axis=3)
        phi = self._centre[:, :1] + self._root[:, :1] @ t
        if components > 1:
            chosen = rng.integers(components, size=(patients, blocks, 1, WIDTH))
            for k in range(1, components):
                phi = np.where(chosen == k, self._centre[:, k, None] + self._root[:, k, None] @ t, phi)
        return phi

    def log_density(self, phi: Array) -> Array:
        _, components, p, _ = self._centre.shape

        def of_component(k: int) -> Array:
            t = self._inverse_root[:, k, None] @ (phi - self._centre[:, k, None])
            distance = np.einsum("ibpl,ibpl->ibl", t, t)
            return self._log_scale[:, k, None] - 0.5 * (_DEGREES + p) * np.log(1 + distance / _DEGREES)

        return np.logaddexp.reduce([of_component(k) for k in range(components)])


def mixture_of(
    posterior: tuple[Array, Array], modes: Modes | None, prior: IndividualPrior, defensive: bool = False
) -> Mixture:
    """Build a mixture with one component for the chains' own normal approximation, and one for each mode.

    A `defensive` mixture of modes has one more, twice as wide, so that no draw between them gets an enormous weight.
    """
    centre, covariance = (part[:, None] for part in posterior)
    if modes is None:
        return Mixture(centre, covariance)
    if defensive:
        centre, covariance = np.repeat(centre, 2, axis=1), np.concatenate([covariance, 4 * covariance], axis=1)
    local = np.linalg.inv(modes.information + prior.precision)
    shifted = modes.phi + np.matvec(local, modes.gradient - (modes.phi - prior.mean[:, None]) @ prior.precision)
    return Mixture(np.concatenate([centre, shifted], axis=1), np.concatenate([covariance, local], axis=1))


def find_other_modes(
    study: Study, error: Array, prior: IndividualPrior, posterior: tuple[Array, Array]
) -> Modes | None:
    """Find every patient's highest few modes. Return None if nobody has one that matters away from `posterior`."""
    centre, covariance = posterior
    # An ω fitted without the other modes is too small to reach them.
    omega = np.sqrt(prior.covariance.diagonal())
    offsets = _START_DISTANCE * np.diag(np.where(omega > _VARIES, np.maximum(omega, _LEAST_OMEGA), omega))
    # Each start moves one parameter out to the population's tail, and leaves the others where they fit.
    starts = np.where(np.eye(len(offsets), dtype=bool), prior.mean[:, None], centre[:, None])
    starts = np.concatenate([centre[:, None], starts + offsets, starts - offsets], axis=1)
    phi, height = find_local_modes(study, error, prior, starts, covariance, _MODE_TOLERANCE, _MOST_BFGS_STEPS)

    everyone, whitening = np.arange(len(phi)), np.linalg.inv(cholesky_factor(covariance))
    whitened = phi @ whitening.mT
    own = whitened[:, 0]
    height = np.where(height > height.max(axis=1, keepdims=True) - _LEAST_LOG_MASS, height, -np.inf)
    if (height[np.linalg.norm(whitened - own[:, None], axis=2) > _LEAST_DISTANCE] == -np.inf).all():
        return None
    # Take the highest mode, then again and again the one that lies farthest from those taken.
    chosen, nearest = [height.argmax(axis=1)], np.where(height > -np.inf, np.inf, -1.0)
    while len(chosen) < _MOST_MODES:
        nearest = np.minimum(nearest, np.linalg.norm(whitened - whitened[everyone, chosen[-1], None], axis=2))
        chosen.append(nearest.argmax(axis=1))
    kept = [phi[everyone, index] for index in chosen]
    information = np.stack([information_at(study, error, mode) for mode in kept], axis=1)
    phi = np.stack(kept, axis=1)
    return Modes(phi, (phi - prior.mean[:, None]) @ prior.precision, information)


def jump_between_modes(
    study: Study, error: Array, prior: IndividualPrior, mixture: Mixture, chains: Array, rng: np.random.Generator
) -> None:
    """One Metropolis-Hastings move of the chains, in place, to independent draws from the mixture."""
    pair = np.concatenate([chains[:, None], mixture.draw(1, rng)], axis=1)
    log_weight = log_posterior(study, error, prior, pair) - mixture.log_density(pair)
    accepted = log_weight[:, 1] - log_weight[:, 0] > -rng.standard_exponential((len(chains), WIDTH))
    np.copyto(chains, pair[:, 1], where=accepted[:, None])


def minus_2_log_likelihood(
    study: Study, error: Array, prior: IndividualPrior, mixture: Mixture, draws: int, rng: np.random.Generator
) -> float:
    """Estimate -2 log-likelihood by importance sampling, with `draws` for each patient."""
    blocks = 8
    rounds, total = math.ceil(draws / (blocks * WIDTH)), np.full(len(prior.mean), -np.inf)
    for _ in range(rounds):
        phi = mixture.draw(blocks, rng)
        log_weight = (log_posterior(study, error, prior, phi) - mixture.log_density(phi)).reshape(len(phi), -1)
        largest = log_weight.max(axis=1)
        total = np.logaddexp(total, largest + np.log(np.exp(log_weight - largest[:, None]).sum(axis=1)))
    log_prior_constant = -0.5 * np.linalg.slogdet(2 * math.pi * prior.covariance)[1]
    return float(-2 * (total + log_prior_constant - math.log(rounds * blocks * WIDTH)).sum())
