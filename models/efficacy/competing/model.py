"""The competing-risks model turns the hazards of discharge and of death into each regimen's chance of either.

    discharge   b_k·exp(β·z_ik + γ'x_i)
    death       d_k·exp(θ·e_i  + κ'x_i)

z is the drug's covariate, e the exposure of the assigned regimen, and x the baseline terms. z and e are 0 on control.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from models.arrays import Array, Indices
from models.checks import require_array
from models.distributions import Normal, Summary
from models.efficacy.averaging import CumulativeHazards, CurvesAtPoints, EfficacyAtPoints, Parameters
from models.efficacy.competing.cause import CauseModel, CausePosterior
from models.efficacy.competing.kernels import incidence
from models.efficacy.grid import TimeGrid
from models.efficacy.rankings import Order, orders_by_value
from models.effort import Effort
from models.quadrature import summarise

DEATH_MODEL = "death"

# Each posterior point averages over this many people, and a block of points shares their place in the population.
_PEOPLE = {Effort.QUICK: 8, Effort.FULL: 32}
_BLOCK = {Effort.QUICK: 64, Effort.FULL: 128}
# Curves are for plots, so they use fewer of the posterior's points.
_CURVE_POINTS = 2048


@dataclass(frozen=True)
class CompetingRisksModel:
    """This is one candidate in the average. The candidates differ in z, and share the model of death.

    `regimen_z` [R, M, K] is each regimen's covariate in M equally likely members of the population, and
    `regimen_exposure` [R] is its e. Estimates are averaged over those members and over `enrolled_x` [n, q].
    """

    name: str
    prior_weight: float
    discharge: CauseModel
    death: CauseModel
    regimen_z: Array
    regimen_exposure: Array
    enrolled_x: Array

    def __post_init__(self) -> None:
        require_array("regimen_z", self.regimen_z, (len(self.regimen_exposure), None, len(self.grid.nodes_h)))
        require_array("enrolled_x", self.enrolled_x, (None, self.discharge.x.shape[1]))

    @property
    def grid(self) -> TimeGrid:
        return self.discharge.cause.grid

    def with_effect_prior(self, prior: Normal) -> Self:
        priors = self.discharge.priors
        return replace(self, discharge=replace(self.discharge, priors=priors | {next(iter(priors)): prior}))

    def posterior(self, effort: Effort) -> "CompetingRisksPosterior":
        return CompetingRisksPosterior(self, self.discharge.posterior(effort), self.death.posterior(effort), effort)


@dataclass(frozen=True)
class CompetingRisksDraw:
    """This is one value of (β, γ), (θ, κ) and the two baselines."""

    discharge: Array
    death: Array
    discharge_baseline: Array
    death_baseline: Array

    def hazards(self, grid: TimeGrid, z: Array, exposure: Array, x: Array) -> CumulativeHazards:
        def cumulative(coefficients: Array, baseline: Array, covariate: Array) -> Array:
            in_piece = baseline * _ratio(coefficients[0] * covariate + (x @ coefficients[1:])[:, None])
            return np.pad(in_piece.cumsum(axis=1), ((0, 0), (1, 0)))

        return CumulativeHazards(
            cumulative(self.discharge, self.discharge_baseline, z),
            cumulative(self.death, self.death_baseline, exposure[:, None]),
        )


@dataclass(frozen=True)
class CompetingRisksPosterior:
    """The two causes' posteriors are independent, so their points are paired in order."""

    model: CompetingRisksModel
    discharge: CausePosterior
    death: CausePosterior
    effort: Effort

    @cached_property
    def weights(self) -> Array:
        weights = self.discharge.joint.weights * self.death.joint.weights
        return weights / weights.sum()

    @property
    def log_evidence(self) -> float:
        """The candidates share the model of death, so only discharge's marginal likelihood tells them apart."""
        return self.discharge.log_evidence

    @property
    def parameters(self) -> Parameters:
        def summaries(cause: CausePosterior) -> dict[str, Summary]:
            return dict(zip(cause.names, summarise(cause.joint.points, cause.joint.weights), strict=True))

        return {self.model.name: summaries(self.discharge), DEATH_MODEL: summaries(self.death)}

    def at_points(self, margin: float) -> EfficacyAtPoints:
        discharge, death = self._by_the_end
        return EfficacyAtPoints(discharge[0], discharge[1:], discharge[1:] - discharge[0] >= margin, death)

    def orders(self, regimens: Sequence[int]) -> Iterator[tuple[Order, float]]:
        return orders_by_value(self._by_the_end[0][1:][list(regimens)], self.weights)

    def curves(self, times_h: Array) -> CurvesAtPoints:
        """Between the edges of the pieces, the curves are joined by straight lines."""
        edges_h, weights = self.model.grid.edges_h, self.weights[:_CURVE_POINTS]
        reached = np.clip((times_h[:, None] - edges_h[:-1]) / np.diff(edges_h), 0, 1)
        in_piece = np.diff(self._incidence(len(weights), len(edges_h) - 1), axis=1, prepend=0)
        discharge, death = (np.tensordot(reached, part, 1) for part in in_piece)
        return CurvesAtPoints(weights / weights.sum(), discharge, death)

    def draw(self, point: int) -> CompetingRisksDraw:
        causes = self.discharge, self.death
        coefficients, baselines = [c.joint.points[:, point] for c in causes], [c.baseline[:, point] for c in causes]
        return CompetingRisksDraw(coefficients[0], coefficients[1], baselines[0], baselines[1])

    @cached_property
    def _by_the_end(self) -> Array:
        """The chances [2, 1 + R, N] of discharge and of death by the end of follow-up, with control first."""
        return np.minimum(self._incidence(len(self.weights), steps=1)[:, 0], 1.0)

    def _incidence(self, points: int, steps: int) -> Array:
        """Return the chances [2, steps, 1 + R, points] of discharge and of death, averaged over the population.

        Every member with every patient's x would cost thousands of times as much. So each point takes a stratified
        sample of both, the same on every arm. That biases no mean, and its noise is far below the posterior's.
        """
        model, block = self.model, _BLOCK[self.effort]
        z = np.concatenate([np.zeros_like(model.regimen_z[:1]), model.regimen_z])
        x = model.enrolled_x if model.enrolled_x.size else np.zeros((1, model.enrolled_x.shape[1]))
        people = _PEOPLE[self.effort] if max(len(x), z.shape[1]) > 1 else 1
        member_levels, patient_levels = _strata(people, points, block)
        members = np.argsort(z.sum(axis=(0, 2)), kind="stable")[(member_levels * z.shape[1]).astype(np.int64)]
        discharge, death = self.discharge.joint.points[:, :points], self.death.joint.points[:, :points]
        ratios = _baseline_ratios(x, discharge[1:], death[1:], (patient_levels * len(x)).astype(np.int64))
        baselines = np.array([self.discharge.baseline[:, :points], self.death.baseline[:, :points]])
        death_ratio = _ratio(np.append(0.0, model.regimen_exposure)[:, None] * death[0])
        found = []
        for start, chosen in zip(range(0, points, block), members, strict=True):
            beta, *rest = (
                part[..., start : start + block].copy() for part in (discharge[0], baselines, ratios, death_ratio)
            )
            found.append(incidence(beta, z, chosen, *rest, steps))
        return np.concatenate(found, axis=-1)


def _baseline_ratios(x: Array, discharge: Array, death: Array, ranks: Indices) -> Array:
    """Return exp(γ'x) and exp(κ'x) [2, J, N] for the patients at ranks[N, J], from the worst prognosis to the best."""
    log_ratios = np.array([discharge.T @ x.T, death.T @ x.T])
    patients = np.take_along_axis(np.argsort(log_ratios[0] - log_ratios[1] / 2, axis=1), ranks, axis=1)
    return _ratio(np.take_along_axis(log_ratios, patients[None], axis=2).transpose(0, 2, 1))


def _ratio(log_ratio: Array) -> Array:
    """A hazard ratio, held where a product of several cannot overflow."""
    return np.exp(np.minimum(log_ratio, 100.0))


@cache
def _strata(people: int, points: int, block: int) -> tuple[Array, Array]:
    """Return quantile levels, one from each of `people` strata: [blocks, people] for members, [points, people] for x.

    Neighbouring strata take opposite offsets, which cancels a trend. The members' are shuffled, to be independent of x.
    """
    rng, blocks = np.random.default_rng(0), -(-points // block)

    def levels(count: int) -> Array:
        offset = (rng.permutation(count)[:, None] + 0.5) / count
        return (np.arange(people) + np.where(np.arange(people) % 2, offset, 1 - offset)) / people

    return rng.permuted(levels(blocks), axis=1), levels(points)
