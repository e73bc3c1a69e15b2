"""This module defines the proportional hazards model of one cause of leaving the ICU, with a free baseline.

In piece k of follow-up, patient i's cumulative hazard is b_k·exp(η_ik) times the share of the piece that they were at
risk, with η_ik = β·z_ik + γ'x_i. Each b_k has a Gamma(c·ΔH_k, c) prior: a guess ΔH_k that is worth c patients.

Kalbfleisch (1978), Journal of the Royal Statistical Society B 40(2), 214-221.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import gammaincinv, softmax

from models.arrays import Array, Mask
from models.batches import in_batches
from models.checks import require_array
from models.distributions import Normal
from models.efficacy.competing.kernels import LARGEST_EXPONENT, risk_sums
from models.efficacy.grid import TimeGrid
from models.effort import Effort
from models.hazards import log_sum_exp, safe_log
from models.quadrature import WeightedPoints
from models.quadrature.importance import find_mode, importance_sample, quasi_uniforms

DISCHARGE, DEATH = 0, 1


@dataclass(frozen=True)
class Cause:
    """These are n patients' times at risk of one cause, its events, and the prior of its baseline.

    `index` is `DISCHARGE` or `DEATH`. `guess` [K] is ΔH, and `prior_patients` is c.
    """

    index: int
    grid: TimeGrid
    exit_h: Array
    happened: Mask
    guess: Array
    prior_patients: float
    _gammas: dict[int, Array] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        require_array("exit_h", self.exit_h, (len(self.happened),), least=0)
        require_array("guess", self.guess, (len(self.grid.nodes_h),), least=0)

    @cached_property
    def share(self) -> Array:
        """The share [n, K] of each piece for which each patient was at risk."""
        edges_h = self.grid.edges_h
        return np.clip((self.exit_h[:, None] - edges_h[:-1]) / np.diff(edges_h), 0.0, 1.0)

    @cached_property
    def events(self) -> Array:
        """This is 1 at [patient, piece] for each event. Pieces are (start, end], whatever the edges' rounding."""
        piece = np.searchsorted(self.grid.edges_h[1:-1], self.exit_h - 1e-9)
        return ((piece[:, None] == np.arange(len(self.guess))) & self.happened[:, None]).astype(float)

    @cached_property
    def shape(self) -> Array:
        """c·ΔH_k + D_k, the shape of each b_k's posterior, where D_k counts the piece's events."""
        return np.maximum(self.prior_patients * self.guess, 1e-12) + self.events.sum(axis=0)

    def stream(self, purpose: int) -> np.random.Generator:
        """Return random numbers that follow from the counts of events.

        So no result depends on a seed, and yet simulated trials do not all share one numerical error.
        """
        return np.random.default_rng([self.index, purpose, len(self.exit_h), *self.events.sum(axis=0).astype(int)])

    def gammas(self, count: int) -> Array:
        """Return fixed draws [K, count] from Gamma(`shape`, 1).

        Their sum, which matters most, is independent of their proportions. So it alone is made quasi-random.
        """
        if count not in self._gammas:
            rng, shape = self.stream(0), self.shape[:, None]
            size = (len(shape), count)
            # Gamma(a) is Gamma(a + 1)·U^(1/a). On the log scale, a tiny shape cannot round every draw to zero.
            logs = np.log(rng.standard_gamma(shape + 1, size)) - rng.standard_exponential(size) / shape
            total = gammaincinv(shape.sum(), quasi_uniforms(count, range(self.index, self.index + 1), rng))
            self._gammas[count] = total * softmax(logs, axis=0)
        return self._gammas[count]


@dataclass(frozen=True)
class CauseModel:
    """This is the regression of one cause on z [n, K] and x [n, q]. `priors` names β and then each γ."""

    cause: Cause
    z: Array
    x: Array
    priors: dict[str, Normal]
    _posteriors: dict[Effort, "CausePosterior"] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        require_array("z", self.z, self.cause.share.shape)
        require_array("x", self.x, (len(self.z), len(self.priors) - 1))

    def log_likelihood(self, coefficients: Array) -> Array:
        """Σ_events η - Σ_k (c·ΔH_k + D_k)·log(c + Σ_i share_ik·exp(η_ik)), for coefficients [1 + q, N].

        The baselines are integrated out, and a term that is the same for all models of this cause is left out.
        """
        return self._event_sums @ coefficients - self.cause.shape @ self.log_rates(coefficients)

    def log_rates(self, coefficients: Array) -> Array:
        """log(c + Σ_i share_ik·exp(η_ik)), as [K, N]. Given the coefficients, it is the log rate of b_k's posterior."""
        z, x, share = self._by_covariate
        found = np.empty((share.shape[1], coefficients.shape[1]))
        for batch in in_batches(found.shape[1], min(max(len(z), 480), 2000)):
            beta, by_x = np.ascontiguousarray(coefficients[0, batch]), x @ coefficients[1:, batch]
            if np.abs(beta).max() * np.abs(z).max(initial=0) < LARGEST_EXPONENT and by_x.max(initial=0) < 300:
                found[:, batch] = np.log(self.cause.prior_patients + risk_sums(beta, z, np.exp(by_x), share))
            else:
                found[:, batch] = np.transpose([self._log_risks(point)[1] for point in coefficients[:, batch].T])
        return found

    def mode(self) -> tuple[Array, Array]:
        """Return the posterior mode, and the covariance of the normal approximation there."""
        return find_mode(self._curvature, np.zeros(len(self.priors)))

    def posterior(self, effort: Effort) -> "CausePosterior":
        """Integrate the posterior, once however many efficacy models share this one."""
        if effort not in self._posteriors:
            # The two causes take turns at the Sobol sequence's coordinates, after the two of `Cause.gammas`.
            columns = range(2 + self.cause.index, 2 + 2 * len(self.priors), 2)
            joint, log_evidence = importance_sample(
                self._log_posterior, *self.mode(), columns, effort, self.cause.stream(1)
            )
            self._posteriors[effort] = CausePosterior.of(self, joint, log_evidence)
        return self._posteriors[effort]

    def _log_posterior(self, coefficients: Array) -> Array:
        mean, sd = self._prior[..., None]
        log_prior = -0.5 * ((coefficients - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))
        return self.log_likelihood(coefficients) + log_prior.sum(axis=0)

    def _log_risks(self, point: Array) -> tuple[Array, Array]:
        """Return log(share·exp(η)) [n, K] and `log_rates` [K] at one point, safely however large η is."""
        log_risks = self._log_share + point[0] * self.z + (self.x @ point[1:])[:, None]
        return log_risks, np.logaddexp(np.log(self.cause.prior_patients), log_sum_exp(log_risks.T))

    def _curvature(self, point: Array) -> tuple[float, Array, Array]:
        """Return the log posterior at one point, its gradient and minus its Hessian."""
        z, x, shape, (mean, sd) = self.z, self.x, self.cause.shape, self._prior
        log_risks, log_rates = self._log_risks(point)
        risk = np.exp(np.maximum(log_risks - log_rates, -700))
        risk_z = risk * z
        means = np.vstack([risk_z.sum(axis=0), x.T @ risk])
        squares = np.empty((len(point), len(point)))
        squares[0, 0] = (risk_z * z).sum(axis=0) @ shape
        squares[0, 1:] = squares[1:, 0] = (risk_z @ shape) @ x
        squares[1:, 1:] = (x.T * (risk @ shape)) @ x
        value = self._event_sums @ point - shape @ log_rates - 0.5 * (((point - mean) / sd) ** 2).sum()
        gradient = self._event_sums - means @ shape - (point - mean) / sd**2
        return float(value), gradient, squares - (means * shape) @ means.T + np.diag(sd**-2)

    @cached_property
    def _prior(self) -> Array:
        return np.array([[prior.mean, prior.sd] for prior in self.priors.values()], float).T

    @cached_property
    def _event_sums(self) -> Array:
        return np.append((self.cause.events * self.z).sum(), self.cause.happened @ self.x)

    @cached_property
    def _log_share(self) -> Array:
        return safe_log(self.cause.share)

    @cached_property
    def _by_covariate(self) -> tuple[Array, Array, Array]:
        """z, x and the shares, with patients who have the same z together, so that the kernel reuses exp(β·z)."""
        order = np.argsort(self.z.sum(axis=1), kind="stable")
        return self.z[order], self.x[order], self.cause.share[order]


@dataclass(frozen=True)
class CausePosterior:
    """One cause's posterior has the coefficients as weighted points, and a draw of the baseline [K, N] at each."""

    names: tuple[str, ...]
    joint: WeightedPoints
    baseline: Array
    log_evidence: float

    @classmethod
    def of(cls, model: CauseModel, joint: WeightedPoints, log_evidence: float) -> "CausePosterior":
        baseline = model.cause.gammas(len(joint.weights)) * np.exp(-model.log_rates(joint.points))
        return cls(tuple(model.priors), joint, baseline, log_evidence)
