"""Stochastic approximation EM (SAEM) finds the maximum likelihood estimate. Iteration k has the three usual steps.

1. Simulate. Draw each patient's φ given their data and θₖ, by Metropolis-Hastings in sixteen chains (`chains`).
2. Approximate. Qₖ = Qₖ₋₁ + γₖ·(qₖ - Qₖ₋₁), where qₖ is what these draws say of the log-likelihood near θₖ.
3. Maximise Qₖ, within limits that anneal the variances and keep a wild step from being taken.

γ is 1 while exploring, and then falls as 1/k, which averages the Monte Carlo noise away.

Textbook SAEM takes qₖ to be the complete-data log-likelihood. Its slope at θₖ is the true score, but its curvature is
that of a trial in which every φ was seen. So it crawls wherever the data say little about single patients: along
Vmax/Km and kin/kout, and when an ω is small. Here qₖ is the quadratic with the same slope and the curvature of the
observed data (`information`, by Louis's formula). The fixed point is the same, and is reached in tens of iterations.

Delyon, Lavielle and Moulines (1999), Annals of Statistics 27, 94-128, introduce SAEM.
Kuhn and Lavielle (2004), ESAIM: Probability and Statistics 8, 115-131, couple it with MCMC.
"""

from dataclasses import dataclass

import numpy as np

from models.arrays import Array
from models.pkpd.saem.chains import Chains, Moves, Start
from models.pkpd.saem.likelihood import Study
from models.pkpd.saem.parameter_vector import ParameterLayout
from models.pkpd.saem.scoring import best_step


@dataclass(frozen=True)
class Schedule:
    """A schedule sets the lengths of SAEM's two phases, and the Metropolis-Hastings moves of each iteration.

    Exploring ends once a step gains little. Smoothing goes on until the Monte Carlo error of each typical value is
    under `precision` of its standard error, and less than `tolerance` of -2 log-likelihood is left to gain.
    """

    least_exploring: int
    most_exploring: int
    least_smoothing: int
    most_smoothing: int
    precision: float
    tolerance: float
    moves: Moves
    seeks_other_modes: bool = False


# A run has settled if a Newton step from its estimate would lower -2 log-likelihood by less than this.
SETTLED_GAIN = 2.0
# Exploring ends when a step gains less than this for each value estimated.
_EXPLORED_GAIN = 0.15
_LONGEST_STEP = 0.5
_VARIANCE_FACTOR = 2.5
_LONGEST_CORRELATION_STEP = 0.25
# The skew of the posteriors is measured well where each ω² is at least this many standard errors from zero.
_LEAST_Z_SCORE = 0.8
_SKEW_ITERATIONS, _LARGEST_RAISED_OMEGA = 4, 0.5


class Saem:
    """This is one run of SAEM. After `run`, `theta` is the estimate and `information` is the observed information
    there.
    """

    def __init__(self, study: Study, layout: ParameterLayout, start: Start, rng: np.random.Generator) -> None:
        self.layout, self.start, self.theta = layout, start, start.theta
        self.chains = Chains(study, layout, start, rng)
        self.trace = [start.theta]
        self.smoothing_starts_at = 0
        self.remaining_gain = np.inf
        self.information = np.zeros((len(start.theta),) * 2)

    @property
    def _unit(self) -> Array:
        """The size of a large step in each entry of θ. For a variance above 1, that is the variance itself."""
        unit, variances = self.layout.unit.copy(), self.layout.variances
        unit[variances] = np.maximum(self.theta[variances], 1)
        return unit

    @property
    def _damping(self) -> Array:
        """This is added to the curvature to shorten steps where the data say little. It does not move
        the fixed point.
        """
        return np.diag(1 / self._unit**2)

    @property
    def settled(self) -> bool:
        return self.remaining_gain < SETTLED_GAIN

    def run(self, schedule: Schedule) -> None:
        """Run the exploratory phase and then the smoothing phase. A second call goes on from where the first ended."""
        if len(self.trace) == 1:
            self.chains.warm_up(schedule.moves)
        self._explore(schedule)
        # Chains that move to another mode change θ, and the new θ can favour yet another.
        for _ in range(2 * schedule.seeks_other_modes):
            if not self.chains.seek_other_modes():
                break
            self._explore(schedule)
        self._smooth(schedule)

    def _explore(self, schedule: Schedule) -> None:
        step, caution = np.zeros(len(self.theta)), 1.0
        for k in range(1, schedule.most_exploring + 1):
            score = self.chains.simulate(schedule.moves, memory=0.5)
            curvature = self.chains.information() + self._damping
            # A score that undoes most of the last step shows that it overshot.
            overshot = score @ step < -0.5 * step @ curvature @ step
            caution = 2 * caution if overshot else max(1.0, caution / 2)
            step = self._maximise(score, caution * curvature)
            gain = caution**2 * step @ curvature @ step
            if k >= schedule.least_exploring and gain < _EXPLORED_GAIN * max(self.layout.free.sum(), 1):
                break

    def _smooth(self, schedule: Schedule) -> None:
        self.smoothing_starts_at = len(self.trace) - 1
        # Q(θ) = linear_termᵀ·θ - ½·θᵀ·curvature·θ
        linear_term, curvature = np.zeros(len(self.theta)), np.zeros_like(self.information)
        scores = []
        for k in range(1, schedule.most_smoothing + 1):
            gamma = 2 / (k + 1)
            scores.append(self.chains.simulate(schedule.moves, memory=max(0.6, 1 - gamma)))
            self.information = self.chains.information()
            damped = self.information + self._damping
            linear_term += gamma * (scores[-1] + damped @ self.theta - linear_term)
            curvature += gamma * (damped - curvature)
            self._maximise(linear_term - curvature @ self.theta, curvature)
            if k < schedule.least_smoothing:
                continue
            if k == schedule.most_smoothing or self._noise(curvature) < k * schedule.precision**2:
                self.remaining_gain = self._gain_left(scores[-max(k // 3, 2) :])
                if self.remaining_gain < schedule.tolerance:
                    break

    def _noise(self, curvature: Array) -> float:
        """The largest ratio of one iteration's Monte Carlo variance to the variance of an estimate."""
        free = self.layout.free
        inverse = np.linalg.inv(np.where(free & free[:, None], curvature, np.eye(len(free)))) * free
        by_location = inverse[: self.layout.betas.stop, self.layout.location]
        noise = np.vecdot(by_location @ self.chains.score_variance(), by_location)
        return float((noise / np.maximum(by_location.diagonal(), 1e-300)).max())

    def _gain_left(self, scores: list[Array]) -> float:
        """How much a Newton step from the estimate would lower -2 log-likelihood, judged by the latest scores alone."""
        scored_at = np.mean(self.trace[-len(scores) - 1 : -1], axis=0)
        slope = np.mean(scores, axis=0) - self.information @ (self.theta - scored_at)
        curvature = self.information + self._damping
        step = best_step(slope, curvature, *self._step_bounds(np.inf))
        return float(step @ (2 * slope - curvature @ step))

    def _step_bounds(self, longest: float) -> tuple[Array, Array]:
        """How far down and up each entry of θ may move."""
        layout = self.layout
        reach = np.where(layout.free, longest * self._unit, 0.0)
        down, up = np.minimum(layout.lower - self.theta, 0), np.maximum(layout.upper - self.theta, 0)
        return np.maximum(down, -reach), np.minimum(up, reach)

    def _maximise(self, slope: Array, curvature: Array) -> Array:
        down, up = self._step_bounds(_LONGEST_STEP)
        variances, correlations = self.layout.variances, self.layout.correlations
        down[variances] = np.maximum(down[variances], self.theta[variances] * (1 / _VARIANCE_FACTOR - 1))
        up[variances] = np.minimum(up[variances], self.theta[variances] * (_VARIANCE_FACTOR - 1))
        down[correlations] = np.maximum(down[correlations], -_LONGEST_CORRELATION_STEP)
        up[correlations] = np.minimum(up[correlations], _LONGEST_CORRELATION_STEP)
        step = best_step(slope, curvature, down, up)
        self.theta = self.layout.towards(self.theta, self.theta + step)
        self.trace.append(self.theta)
        self.chains.move_to(self.theta)
        return step

    def information_for_intervals(self, moves: Moves, rng: np.random.Generator) -> Array:
        """The information, with its skew term measured even where an ω is near zero.

        That term cannot be measured there, yet the true ω may well be a standard error higher, and the typical values
        move with it. So spare chains measure it with each such ω raised about that far.
        """
        layout = self.layout
        seen = self.chains.variance_z_scores()[layout.varying_rows]
        variance = self.theta[layout.variances]
        raised = np.maximum(
            variance, np.minimum(variance * _LEAST_Z_SCORE / np.maximum(seen, 1e-12), _LARGEST_RAISED_OMEGA**2)
        )
        raised = np.where(layout.free[layout.variances], raised, variance)
        if (raised <= 1.5 * variance).all():
            return self.information
        theta, spare = self.theta.copy(), self.chains.copy(rng)
        theta[layout.variances] = raised
        spare.move_to(theta, carry=False)
        spare.warm_up(moves)
        for k in range(_SKEW_ITERATIONS):
            spare.simulate(moves, memory=k / (k + 1))
        return self.chains.information(skew=spare.skew)
