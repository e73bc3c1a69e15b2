"""Maximum likelihood by stochastic approximation EM (SAEM). Iteration k has the three usual steps.

1. Simulate. Draw each patient's φ given their data and θₖ, by Metropolis-Hastings in sixteen chains (`sampler`).
2. Approximate. Qₖ = Qₖ₋₁ + γₖ·(qₖ - Qₖ₋₁), where qₖ is what these draws say of the log-likelihood near θₖ.
3. Maximise Qₖ, within limits that anneal the variances and keep a wild step from being taken.

γ is 1 while exploring, and then falls as 1/k, which averages the Monte Carlo noise away.

Textbook SAEM takes qₖ to be the complete-data log-likelihood. Its slope at θₖ is the true score, but its curvature is
that of a trial in which every φ was seen. So it crawls wherever the data say little about single patients: along
Vmax/Km and kin/kout, and when an ω is small. Here qₖ is the quadratic with the same slope and the curvature of the
observed data (`scoring`), as Louis (1982) proposed for EM. The fixed point is the same, and takes tens of iterations.
"""

from dataclasses import dataclass

import numpy as np

from models.arrays import Array
from models.pkpd import scoring
from models.pkpd.coordinates import Coordinates
from models.pkpd.lanes import WIDTH
from models.pkpd.likelihood import Study
from models.pkpd.sampler import Proposals, advance_chains


@dataclass(frozen=True)
class Schedule:
    """Exploring ends once a step gains little. Smoothing goes on past its least while over `tolerance` is left to gain.

    Gains are in -2 log-likelihood. Each move is a (persistence, scale) of `Proposals`.
    """

    least_exploring: int
    most_exploring: int
    least_smoothing: int
    most_smoothing: int
    tolerance: float
    moves: tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Start:
    """θ, and for each patient a φ [patients, p] that fits their data, with its information [patients, p, p]."""

    theta: Array
    phi: Array
    information: Array


# A run has settled if a Newton step from its estimate would lower -2 log-likelihood by less than this.
SETTLED_GAIN = 2.0
_AVERAGE_OF_CHAINS = np.full(WIDTH, 1 / WIDTH)
_LONGEST_STEP = 0.5
_VARIANCE_FACTOR = 2.5
_LONGEST_CORRELATION_STEP = 0.25


class Saem:
    """One run. After `run`, `theta` is the estimate and `information` is the information there."""

    def __init__(self, study: Study, coordinates: Coordinates, start: Start, rng: np.random.Generator) -> None:
        self.study, self.coordinates, self._rng = study, coordinates, rng
        self.theta = start.theta
        self.prior = scoring.prior_at(coordinates, start.theta)
        self.trace = [start.theta]
        self.smoothing_starts_at = 0
        self.remaining_gain = np.inf
        self.information = np.zeros((len(start.theta),) * 2)
        self.chains = np.repeat(start.phi[:, :, None], WIDTH, axis=2)
        self.log_posterior = np.zeros((len(start.phi), WIDTH))

        # Running averages for each patient, which shape their proposals and control variates: H, H by error term,
        # Var(a), φ and ∂ℓ/∂φ.
        (patients, p), terms = start.phi.shape, len(coordinates.model.error_terms)
        self._data_information = np.zeros((patients, p + terms, p + terms))
        self._data_information[:, :p, :p] = start.information
        self._by_error_term = np.zeros((patients, terms, p + terms, p + terms))
        self._lost = np.zeros_like(self._data_information)
        self._phi = start.phi.copy()
        self._gradient = (start.phi - self.prior.mean) @ self.prior.precision
        self._linear = scoring.linearise(self._data_information, self.prior)
        # Damping shortens steps where the data say next to nothing. It does not move the fixed point.
        self._damping = np.diag(1 / coordinates.unit**2)

    @property
    def settled(self) -> bool:
        return self.remaining_gain < SETTLED_GAIN

    def posterior(self) -> tuple[Array, Array]:
        """A normal approximation of each patient's φ given their data: mean [patients, p] and covariance."""
        p, prior, covariance = self._phi.shape[1], self.prior, self._linear.covariance
        slope = self._gradient - (self._phi - prior.mean) @ prior.precision
        centre = self._phi + np.matvec(covariance, slope)
        return centre, covariance + prior.covariance @ self._lost[:, :p, :p] @ prior.covariance

    def run(self, schedule: Schedule) -> None:
        """Explore, then smooth. It can be called again, to go on from where it ended."""
        if len(self.trace) == 1:
            self._warm_up(schedule)
        for k in range(1, schedule.most_exploring + 1):
            score, information = self._simulate(schedule, memory=0.5, exploring=True)
            curvature = information + self._damping
            step = self._maximise(score, curvature)
            if k >= schedule.least_exploring and step @ curvature @ step < 0.3 * self.coordinates.free.sum():
                break

        self.smoothing_starts_at = len(self.trace) - 1
        # Q(θ) = linear_termᵀ·θ - ½·θᵀ·curvature·θ
        linear_term, curvature = np.zeros(len(self.theta)), np.zeros_like(self.information)
        scores = []
        for k in range(1, schedule.most_smoothing + 1):
            gamma = 2 / (k + 1)
            score, self.information = self._simulate(schedule, memory=max(0.6, 1 - gamma), exploring=False)
            scores.append(score)
            damped = self.information + self._damping
            linear_term += gamma * (score + damped @ self.theta - linear_term)
            curvature += gamma * (damped - curvature)
            self._maximise(linear_term - curvature @ self.theta, curvature)
            if k >= schedule.least_smoothing:
                self.remaining_gain = self._gain_left(scores[-(k // 3) :])
                if self.remaining_gain < schedule.tolerance:
                    break

    def _gain_left(self, scores: list[Array]) -> float:
        """How much a Newton step from the estimate would lower -2 log-likelihood, judged by the latest scores alone."""
        scored_at = np.mean(self.trace[-len(scores) - 1 : -1], axis=0)
        slope = np.mean(scores, axis=0) - self.information @ (self.theta - scored_at)
        curvature = self.information + self._damping
        step = scoring.best_step(slope, curvature, *self._room(np.inf))
        return float(step @ (2 * slope - curvature @ step))

    def _warm_up(self, schedule: Schedule) -> None:
        """Spread the chains out from their common start, and measure each patient's information."""
        _, gradient, by_error_term = self._advance(schedule.moves * 2)
        self._remember(gradient, by_error_term, memory=0.0)
        self._linear = scoring.linearise(self._data_information, self.prior)

    def _advance(self, moves: tuple[tuple[float, float], ...]) -> tuple[Array, Array, Array]:
        (patients, p), prior = self._phi.shape, self.prior
        centre, covariance = self.posterior()
        persistence, scale = np.array(moves).T.copy()
        normals = self._rng.standard_normal((patients, len(moves), p, WIDTH))
        exponentials = self._rng.standard_exponential((patients, len(moves), WIDTH))
        proposals = Proposals(centre, np.linalg.cholesky(covariance), persistence, scale, normals, exponentials)
        error = self.coordinates.error(self.theta)
        return advance_chains(self.study, error, prior.mean, prior.precision, proposals, self.chains)

    def _remember(self, gradient: Array, by_error_term: Array, memory: float) -> None:
        p = self._phi.shape[1]
        self._by_error_term += (1 - memory) * (by_error_term - self._by_error_term)
        self._data_information = self._by_error_term.sum(axis=1)
        self._phi += (1 - memory) * (self.chains @ _AVERAGE_OF_CHAINS - self._phi)
        self._gradient += (1 - memory) * (gradient[:, :p] @ _AVERAGE_OF_CHAINS - self._gradient)

    def _simulate(self, schedule: Schedule, memory: float, exploring: bool) -> tuple[Array, Array]:
        """Draw, and return the score and the information at the current θ."""
        coordinates, prior, linear = self.coordinates, self.prior, self._linear
        self.log_posterior, gradient, by_error_term = self._advance(schedule.moves)
        drawn = scoring.moments(linear, gradient, prior.precision @ (self.chains - prior.mean[:, :, None]))
        self._lost += (1 - memory) * (drawn.variance - self._lost)
        slopes = coordinates.covariance_slopes(prior.covariance)
        score = scoring.score(coordinates, slopes, linear, drawn)
        information = scoring.information(coordinates, prior, slopes, linear, self._lost, self._by_error_term)
        self._remember(gradient, by_error_term, memory)
        return score, information

    def _room(self, longest: float) -> tuple[Array, Array]:
        coordinates = self.coordinates
        reach = np.where(coordinates.free, longest * coordinates.unit, 0.0)
        return np.clip(coordinates.lower - self.theta, -reach, 0), np.clip(coordinates.upper - self.theta, 0, reach)

    def _maximise(self, slope: Array, curvature: Array) -> Array:
        coordinates, old = self.coordinates, self.prior
        down, up = self._room(_LONGEST_STEP)
        variances, correlations = coordinates.variances, coordinates.correlations
        down[variances] = np.maximum(down[variances], self.theta[variances] * (1 / _VARIANCE_FACTOR - 1))
        up[variances] = np.minimum(up[variances], self.theta[variances] * (_VARIANCE_FACTOR - 1))
        down[correlations] = np.maximum(down[correlations], -_LONGEST_CORRELATION_STEP)
        up[correlations] = np.minimum(up[correlations], _LONGEST_CORRELATION_STEP)
        step = scoring.best_step(slope, curvature, down, up)
        self.theta = coordinates.towards(self.theta, self.theta + step)
        self.trace.append(self.theta)

        self.prior = new = scoring.prior_at(coordinates, self.theta)
        self._linear = scoring.linearise(self._data_information, new)
        # Carry the chains to where the new θ puts each posterior, so that they need not walk there. To first order its
        # mean moves by Σ·(the change in the prior's pull), and deviations from the mean by half as much.
        halfway = 0.5 * (self.chains + (self.chains @ _AVERAGE_OF_CHAINS)[:, :, None])
        change = old.precision @ (halfway - old.mean[:, :, None]) - new.precision @ (halfway - new.mean[:, :, None])
        self.chains += self._linear.covariance @ change
        return step
