"""This module holds the Weibull efficacy model, and turns its posterior into each regimen's chance of discharge."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from models.arrays import Array
from models.batches import in_batches
from models.checks import require_array
from models.distributions import Normal
from models.efficacy.averaging import CumulativeHazards, CurvesAtPoints, EfficacyAtPoints, Parameters
from models.efficacy.grid import TimeGrid
from models.efficacy.rankings import Order, order_probabilities
from models.efficacy.weibull.hazard import (
    EfficacyData,
    WeibullPriors,
    baseline_shares,
    cumulative_hazard,
    shape_from_log,
)
from models.efficacy.weibull.quadrature import integrate_posterior
from models.effort import Effort
from models.hazards import bounded_exp, event_probability, log_population_hazard
from models.quadrature import Interpolated, WeightedPoints, interpolate, summarise, summarise_exp

# The table's first size, along β, log ν and the log baseline hazard.
_NODES = {Effort.QUICK: (5, 4, 4), Effort.FULL: (12, 6, 5)}
# Curves are for plots, so they use fewer of the posterior's points and of the population's members.
_CURVE_POINTS = 4096
_CURVE_MEMBERS = 128


@dataclass(frozen=True)
class WeibullModel:
    """This is one candidate model in the average, with its prior weight, priors and data.

    `regimen_z` [R, M, T] is each regimen's covariate, in M equally likely members of the population.
    """

    name: str
    prior_weight: float
    priors: WeibullPriors
    data: EfficacyData
    regimen_z: Array

    def __post_init__(self) -> None:
        require_array("regimen_z", self.regimen_z, (None, None, len(self.grid.nodes_h)))

    @property
    def grid(self) -> TimeGrid:
        return self.data.grid

    def with_effect_prior(self, prior: Normal) -> Self:
        return replace(self, priors=replace(self.priors, beta=prior))

    def posterior(self, effort: Effort) -> "WeibullPosterior":
        return WeibullPosterior(self, *integrate_posterior(self.data, self.priors, effort), effort)


@dataclass(frozen=True)
class WeibullDraw:
    """This is one value of the Weibull model's parameters. It has no deaths and no baseline terms."""

    scale_h: float
    shape: float
    beta: float

    def hazards(self, grid: TimeGrid, z: Array, exposure: Array, x: Array) -> CumulativeHazards:
        return CumulativeHazards(cumulative_hazard(grid, z, self.scale_h, self.shape, self.beta), shape=self.shape)


@dataclass(frozen=True)
class WeibullPosterior:
    """`joint` is the posterior of (β, log ν, log λ), and `log_evidence` the log marginal likelihood."""

    model: WeibullModel
    joint: WeightedPoints
    log_evidence: float
    effort: Effort

    @property
    def weights(self) -> Array:
        return self.joint.weights

    @property
    def parameters(self) -> Parameters:
        points, weights = self.joint.points, self.weights
        return {
            self.model.name: {
                "scale_h": summarise_exp(points[2], weights),
                "shape": summarise_exp(points[1], weights),
                "beta": summarise(points[:1], weights)[0],
            }
        }

    def at_points(self, margin: float) -> EfficacyAtPoints:
        log_baseline, log_ratio = _log_baseline(self.joint, self.model.grid), self.joint.points[0] * self._z.values
        control, efficacy = event_probability(log_baseline), event_probability(log_baseline + log_ratio)
        # With a margin of 0, a harmful regimen must not pass because both chances have rounded to 1.
        return EfficacyAtPoints(control, efficacy, (efficacy - control >= margin) & (log_ratio >= 0))

    def orders(self, regimens: Sequence[int]) -> Iterator[tuple[Order, float]]:
        rows = list(regimens)
        return order_probabilities(self._z.values[rows], self._z.table[:, rows], self.joint.points[0], self.weights)

    def curves(self, times_h: Array) -> CurvesAtPoints:
        joint, members = self.joint.thinned(_CURVE_POINTS), _spread_members(self.model.regimen_z)
        discharge = np.zeros((len(times_h), 1 + len(members), len(joint.weights)))
        for row in np.flatnonzero(times_h > 0):
            discharge[row] = _discharged_by(self.model.grid.until(times_h[row]), members, joint)
        return CurvesAtPoints(joint.weights, discharge)

    def draw(self, point: int) -> WeibullDraw:
        beta, log_shape, log_scale = self.joint.points[:, point]
        return WeibullDraw(float(bounded_exp(np.maximum(log_scale, -600))), float(shape_from_log(log_shape)), beta)

    @cached_property
    def _z(self) -> Interpolated:
        return _effective_z(self.model.grid, self.model.regimen_z, self.joint, self.effort)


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
