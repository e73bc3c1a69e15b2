"""Bayesian model averaging combines the efficacy models' posteriors into each regimen's chance of discharge.

A model's weight is its prior weight times its marginal likelihood. The posteriors may come from quadrature or NUTS.

Hoeting, Madigan, Raftery and Volinsky (1999), Bayesian model averaging: a tutorial, Statistical Science 14(4).
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from models.arrays import Array, Indices, Mask
from models.batches import in_batches
from models.distributions import Summary
from models.efficacy.model import EfficacyProblem, TimeGrid, baseline_shares
from models.efficacy.rankings import Order, order_probabilities
from models.effort import Effort
from models.hazards import bounded_exp, event_probability, log_population_hazard, safe_log
from models.quadrature import Interpolated, WeightedPoints, interpolate, summarise, summarise_exp

# The table's first size, along β, log ν and the log baseline hazard.
_NODES = {Effort.QUICK: (5, 4, 4), Effort.FULL: (12, 6, 5)}
# Curves are for plots, so they use fewer of the posterior's points and of the population's members.
_CURVE_POINTS = 4096
_CURVE_MEMBERS = 128


@dataclass(frozen=True)
class RegimenEfficacy:
    """The chance of discharge by the end of follow-up, its gain over control, and P(gain ≥ margin)."""

    efficacy: Summary
    gain: Summary
    p_superior: float


@dataclass(frozen=True)
class EfficacyAtPoints:
    """These are one model's chances of discharge at its N posterior points, on control [N] and on each
    regimen [R, N].
    """

    control: Array
    efficacy: Array
    superior: Mask


@dataclass(frozen=True)
class EfficacyPosterior:
    """This is the model-averaged posterior. Its summaries are computed when first asked for.

    For each model, `by_model` has the posterior of (β, log ν, log λ), and `log_evidence` the log marginal likelihood.
    """

    problem: EfficacyProblem
    by_model: tuple[WeightedPoints, ...]
    log_evidence: tuple[float, ...]
    effort: Effort

    @cached_property
    def weights(self) -> dict[str, float]:
        """Return the posterior model probabilities: prior weight times marginal likelihood, normalised."""
        models = self.problem.models
        log_weights = safe_log(np.array([model.prior_weight for model in models], float)) + self.log_evidence
        weights = np.exp(log_weights - log_weights.max())
        return dict(zip((model.name for model in models), (weights / weights.sum()).tolist(), strict=True))

    @cached_property
    def control(self) -> Summary:
        grid = self.problem.models[0].data.grid
        control = np.concatenate([event_probability(_log_baseline(joint, grid)) for joint in self.by_model])
        return summarise(control[None], self._mixture.weights)[0]

    @cached_property
    def regimens(self) -> tuple[RegimenEfficacy, ...]:
        control = np.concatenate([model.control for model in self.at_points])
        found: list[RegimenEfficacy] = []
        for batch in in_batches(len(self.problem.models[0].regimen_z), len(control)):
            efficacy = np.concatenate([model.efficacy[batch] for model in self.at_points], axis=1)
            superior = np.concatenate([model.superior[batch] for model in self.at_points], axis=1)
            found += map(
                RegimenEfficacy,
                summarise(efficacy, self._mixture.weights),
                summarise(efficacy - control, self._mixture.weights),
                self._mixture.probability(superior),
            )
        return tuple(found)

    @cached_property
    def parameters(self) -> dict[str, dict[str, Summary]]:
        return {
            model.name: {
                "scale_h": summarise_exp(joint.points[2], joint.weights),
                "shape": summarise_exp(joint.points[1], joint.weights),
                "beta": summarise(joint.points[:1], joint.weights)[0],
            }
            for model, joint in zip(self.problem.models, self.by_model, strict=True)
        }

    @cached_property
    def at_points(self) -> tuple[EfficacyAtPoints, ...]:
        found = []
        for model, joint, effective_z in zip(self.problem.models, self.by_model, self._effective_z, strict=True):
            log_baseline, log_ratio = _log_baseline(joint, model.data.grid), joint.points[0] * effective_z.values
            control, efficacy = event_probability(log_baseline), event_probability(log_baseline + log_ratio)
            # With a margin of 0, a harmful regimen must not pass because both chances have rounded to 1.
            superior = (efficacy - control >= self.problem.margin) & (log_ratio >= 0)
            found.append(EfficacyAtPoints(control, efficacy, superior))
        return tuple(found)

    def rankings(self, regimen_indices: Sequence[int]) -> list[tuple[Order, float]]:
        """Every possible order of these regimens, best first, with its probability. The likeliest comes first."""
        indices = [int(index) for index in regimen_indices]
        if len(indices) < 2:
            return [(tuple(indices), 1.0)]
        totals: defaultdict[Order, float] = defaultdict(float)
        for weight, joint, z in zip(self.weights.values(), self.by_model, self._effective_z, strict=True):
            for order, p in order_probabilities(z.values[indices], z.table[:, indices], joint.points[0], joint.weights):
                totals[tuple(indices[k] for k in order)] += weight * p
        return sorted(((order, min(p, 1.0)) for order, p in totals.items() if p > 0), key=lambda pair: -pair[1])

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Indices, Array]:
        """Random models [n], by their place in the problem, and values [n, 3] of (scale_h, shape, β)."""
        model, beta, log_shape, log_scale = self._mixture.draw(n, rng)
        scale_h = bounded_exp(np.maximum(log_scale, -600))
        return model.astype(np.int64), np.column_stack([scale_h, shape_from_log(log_shape), beta])

    def curves(self, times_h: Sequence[float] | Array) -> list[list[Summary]]:
        """P(discharge by each time), for control and then for each regimen."""
        models = self.problem.models
        if not all(0 <= time_h <= models[0].data.grid.follow_up_h for time_h in times_h):
            raise ValueError("Discharge curves can only be drawn within follow-up")
        by_model = [joint.thinned(_CURVE_POINTS) for joint in self.by_model]
        weights = np.concatenate([w * joint.weights for w, joint in zip(self.weights.values(), by_model, strict=True)])
        members = [_spread_members(model.regimen_z) for model in models]
        arms: list[list[Summary]] = [[] for _ in range(len(members[0]) + 1)]
        for time_h in times_h:
            summaries = [Summary(0.0, 0.0, 0.0)] * len(arms)
            if time_h > 0:
                parts = zip(models, members, by_model, strict=True)
                chances = [_discharged_by(model.data.grid.until(time_h), z, joint) for model, z, joint in parts]
                summaries = summarise(np.concatenate(chances, axis=1), weights)
            for arm, summary in zip(arms, summaries, strict=True):
                arm.append(summary)
        return arms

    @cached_property
    def _mixture(self) -> WeightedPoints:
        """All models' points, with the model's place as their first coordinate."""
        points = [np.vstack([np.full(len(joint.weights), k), joint.points]) for k, joint in enumerate(self.by_model)]
        weights = [w * joint.weights for w, joint in zip(self.weights.values(), self.by_model, strict=True)]
        return WeightedPoints(np.concatenate(points, axis=1), np.concatenate(weights))

    @cached_property
    def _effective_z(self) -> tuple[Interpolated, ...]:
        return tuple(
            _effective_z(model.data.grid, model.regimen_z, joint, self.effort)
            for model, joint in zip(self.problem.models, self.by_model, strict=True)
        )


def shape_from_log(log_shape: Array) -> Array:
    """Return the Weibull shape ν from its logarithm, which is clipped.

    No prior that a protocol can hold gives any mass beyond these bounds, but a search may pass them.
    """
    return np.exp(np.clip(log_shape, -40.0, 12.0))


def _log_baseline(joint: WeightedPoints, grid: TimeGrid) -> Array:
    """log((T/λ)^ν) at the end of the grid."""
    return shape_from_log(joint.points[1]) * (np.log(grid.follow_up_h) - joint.points[2])


def _effective_z(grid: TimeGrid, regimen_z: Array, joint: WeightedPoints, effort: Effort) -> Interpolated:
    """For each regimen and point, the one constant covariate that would give the population's chance of discharge.

    It lies within the covariate's range and barely moves with the parameters, so it is what is interpolated.
    """
    beta, log_baseline = joint.points[0], _log_baseline(joint, grid)
    return interpolate(
        lambda *nodes: _tabulate(grid, regimen_z, *nodes),
        np.array([beta, shape_from_log(joint.points[1]) ** 0.5, log_baseline]),
        _NODES[effort],
        lambda z, which: event_probability(log_baseline[which] + beta[which] * z),
        effort,
    )


def _tabulate(grid: TimeGrid, regimen_z: Array, betas: Array, root_shapes: Array, log_baselines: Array) -> Array:
    """The exact effective covariate [β, ν, baseline, R]."""
    regimens, members, cells = regimen_z.shape
    shares = baseline_shares(grid, root_shapes**2)
    # At β = 0 it is a limit of 0/0.
    betas = np.where(np.abs(betas) < 1e-4, 1e-4, betas)
    table = np.empty((len(betas), len(shares), len(log_baselines), regimens))
    for batch in in_batches(regimens, members * cells):
        z = regimen_z[batch].reshape(-1, cells)
        largest, ratios = max(z.max(), -z.min()), np.empty_like(z)
        for some in in_batches(len(betas), len(z) * len(shares) * len(log_baselines)):
            log_ratios = np.array([_log_mean_ratio(beta, z, largest, shares, ratios) for beta in betas[some]])
            log_hazard = log_population_hazard(log_baselines, log_ratios.reshape(*log_ratios.shape[:2], -1, members))
            table[some, ..., batch] = log_hazard.transpose(1, 2, 0, 3)
    return (table - log_baselines[:, None]) / betas[:, None, None, None]


def _log_mean_ratio(beta: float, z: Array, largest: float, shares: Array, scratch: Array) -> Array:
    """log Σ_t shares[ν, t]·exp(β·z[member, t]), as [ν, member], where no |z| is above `largest`."""
    np.multiply(beta, z, out=scratch)
    taken_out = 0.0
    if abs(beta) * largest > 300:
        taken_out = scratch.max(axis=1)
        scratch -= taken_out[:, None]
    return np.log(np.maximum(shares @ np.exp(scratch, out=scratch).T, 1e-300)) + taken_out


def _discharged_by(grid: TimeGrid, regimen_z: Array, joint: WeightedPoints) -> Array:
    """The chance [1 + R, N] of discharge by the end of a grid that was cut short, with control first."""
    z = _effective_z(grid, regimen_z[..., : len(grid.nodes_h)], joint, Effort.QUICK).values
    return event_probability(_log_baseline(joint, grid) + joint.points[0] * np.vstack([np.zeros(z.shape[1]), z]))


def _spread_members(regimen_z: Array) -> Array:
    """Thin the population to members at even steps from each regimen's lowest mean covariate to its highest."""
    members = regimen_z.shape[1]
    if members <= _CURVE_MEMBERS:
        return regimen_z
    ranks = ((np.arange(_CURVE_MEMBERS) + 0.5) * members / _CURVE_MEMBERS).astype(int)
    return np.take_along_axis(regimen_z, np.argsort(regimen_z.mean(axis=2), axis=1)[:, ranks, None], axis=1)
