"""This module turns a TACT-PK posterior, from quadrature or NUTS, into each regimen's toxicity and overdose risk."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from models.arrays import Array, Indices, Mask
from models.batches import in_batches
from models.distributions import Summary
from models.effort import Effort
from models.hazards import bounded_exp, log_population_hazard, safe_log
from models.quadrature import WeightedPoints, interpolate, summarise, summarise_exp
from models.toxicity.model import ToxicityProblem, alpha1_from_log, relative_exposure

# The tables' first sizes, along log α1, α0 and α2.
_ACUTE_NODES = {Effort.QUICK: (16, 6), Effort.FULL: (28, 10)}
_LATER_NODES = {Effort.QUICK: (6, 4, 4), Effort.FULL: (10, 6, 6)}


@dataclass(frozen=True)
class RegimenToxicity:
    """Acute toxicity is the chance of an event by the end of the first interval, and cumulative toxicity by the end of
    the last. An overdose probability is the posterior probability that one reaches its limit.
    """

    acute: Summary
    cumulative: Summary
    p_acute_overdose: float
    p_cumulative_overdose: float


@dataclass(frozen=True)
class ToxicityPosterior:
    """`joint` is the posterior of (log α1, α0, α2), as weighted points. The rest is computed when first asked for."""

    problem: ToxicityProblem
    joint: WeightedPoints
    effort: Effort

    @cached_property
    def regimens(self) -> tuple[RegimenToxicity, ...]:
        acute, cumulative = (summarise(values, self.joint.weights) for values in self.at_points)
        return tuple(
            RegimenToxicity(first, whole, *risks)
            for first, whole, risks in zip(acute, cumulative, self.overdose_risks, strict=True)
        )

    @property
    def overdose_risks(self) -> list[tuple[float, float]]:
        """Each regimen's probabilities of acute and of cumulative overdose."""
        acute, cumulative = self.at_points
        p_acute = self.joint.probability(acute >= self.problem.acute_limit)
        return list(zip(p_acute, self.joint.probability(cumulative >= self.problem.cumulative_limit), strict=True))

    @cached_property
    def parameters(self) -> dict[str, Summary]:
        alpha0, alpha2 = summarise(self.joint.points[1:], self.joint.weights)
        return {"alpha0": alpha0, "alpha1": summarise_exp(self.joint.points[0], self.joint.weights), "alpha2": alpha2}

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Random values [n, 3] of (α0, α1, α2)."""
        log_alpha1, alpha0, alpha2 = self.joint.draw(n, rng)
        return np.column_stack([alpha0, alpha1_from_log(log_alpha1), alpha2])

    def by_interval(self, regimen: int) -> list[Summary]:
        """Return a regimen's chance of a toxicity by the end of each interval, from acute to cumulative."""
        data, ends = self.problem.data, self.regimens[regimen]
        relative = relative_exposure(self.problem.regimen_auc[regimen], data.reference_auc)
        later = np.cumsum(relative[:, 1:] * data.interval_days[1:], axis=1).T[:-1]
        between: list[Summary] = []
        for batch in in_batches(len(later), len(self.joint.weights)):
            toxicity = self._after_later_exposure(np.full(len(later[batch]), regimen), later[batch])
            between += summarise(toxicity, self.joint.weights)
        return [ends.acute, *between, ends.cumulative] if len(data.interval_days) > 1 else [ends.acute]

    @cached_property
    def at_points(self) -> tuple[Array, Array]:
        """Return acute and cumulative toxicity [R, N] at each of the posterior's points, averaged over the population.

        Each average is turned into the one exposure that would give it. That barely moves with the parameters, so it
        is what is interpolated.
        """
        return -np.expm1(-self._first_hazard), self._after_later_exposure(slice(None), self._exposures[1])

    @cached_property
    def _exposures(self) -> tuple[Array, Array, Mask]:
        """Return log(x_1 / x*) and the later intervals' exposure in days, as [R, M], and which regimens give any."""
        data, regimen_auc = self.problem.data, self.problem.regimen_auc
        log_ratio, later = np.empty((2, *regimen_auc.shape[:2]))
        for batch in in_batches(len(regimen_auc), regimen_auc[:1].size):
            relative = relative_exposure(regimen_auc[batch], data.reference_auc)
            log_ratio[batch], later[batch] = safe_log(relative[..., 0]), relative[..., 1:] @ data.interval_days[1:]
        exposed = regimen_auc[..., 0].max(axis=1, keepdims=True) > 0
        return log_ratio * exposed, later, exposed

    @cached_property
    def _table_points(self) -> Array:
        """The posterior's points on the tables' axes: log α1, the log rate over the first interval, and α2."""
        log_alpha1, alpha0, alpha2 = self.joint.points
        return np.array([np.clip(log_alpha1, -15, 15), alpha0 + np.log(self.problem.data.interval_days[0]), alpha2])

    @cached_property
    def _first_hazard(self) -> Array:
        """The population's cumulative hazard [R, N] over the first interval."""
        (log_ratio, _, exposed), points = self._exposures, self._table_points
        alpha1 = alpha1_from_log(points[0])

        def hazard(exposure: Array, which: Indices | slice) -> Array:
            return bounded_exp(points[1, which] + (1 + alpha1[which]) * exposure) * exposed

        table = interpolate(
            lambda *nodes: _first_exposure(log_ratio, *nodes),
            points[:2],
            _ACUTE_NODES[self.effort],
            lambda exposure, which: np.exp(-hazard(exposure, which)),
            self.effort,
        )
        return hazard(table.values, slice(None))

    def _after_later_exposure(self, regimens: Indices | slice, later: Array) -> Array:
        """Return toxicity [rows, N] after each row's regimen's first interval and then its `later` [rows, M]."""
        log_ratio, first, points = self._exposures[0][regimens], self._first_hazard[regimens], self._table_points
        later_rate = bounded_exp(points[2])

        def hazard(exposure: Array, which: Indices | slice) -> Array:
            return first[:, which] + later_rate[which] * np.maximum(exposure, 0)

        table = interpolate(
            lambda *nodes: _later_exposure(log_ratio, later, *nodes),
            points,
            _LATER_NODES[self.effort],
            lambda exposure, which: np.exp(-hazard(exposure, which)),
            self.effort,
        )
        return -np.expm1(-hazard(table.values, slice(None)))


def _first_exposure(log_ratio: Array, log_alpha1: Array, log_rate: Array) -> Array:
    """The table [α1, rate, R] of u, where the population's hazard over the first interval is rate·exp((1 + α1)·u)."""
    alpha1 = alpha1_from_log(log_alpha1)[:, None]
    table = np.empty((len(log_rate), len(alpha1), len(log_ratio)))
    for batch in in_batches(len(log_ratio), log_ratio.shape[1] * len(alpha1) * len(log_rate)):
        table[..., batch] = log_population_hazard(log_rate, alpha1[..., None] * log_ratio[batch])
    return ((table - log_rate[:, None, None]) / (1 + alpha1)).swapaxes(0, 1)


def _later_exposure(log_ratio: Array, later: Array, log_alpha1: Array, log_rate: Array, alpha2: Array) -> Array:
    """The table [α1, rate, α2, R] of c, where those who get through the first interval then meet hazard exp(α2)·c."""
    alpha1, later_rate = alpha1_from_log(log_alpha1), np.exp(np.clip(alpha2, -30, 30))
    table = np.empty((len(later), len(alpha1) * len(log_rate), len(alpha2)))
    for batch in in_batches(len(later), later.shape[1] * table.shape[1]):
        hazard = bounded_exp(alpha1[:, None, None] * log_ratio[batch, None, None, :] + log_rate[:, None])
        hazard = hazard.reshape(len(hazard), table.shape[1], -1)
        survivors = np.exp(hazard.min(axis=-1, keepdims=True) - hazard)
        least = later[batch].min(axis=1)[:, None, None]
        gap = survivors @ np.expm1((least - later[batch, :, None]) * later_rate) / survivors.sum(axis=-1, keepdims=True)
        table[batch] = least - np.log1p(np.maximum(gap, 1e-15 - 1)) / later_rate
    return np.moveaxis(table, 0, -1).reshape(len(alpha1), len(log_rate), len(alpha2), -1)
