"""Bayesian model averaging combines the efficacy models' posteriors into each regimen's chance of discharge.

A model's weight is its prior weight times its marginal likelihood. Nothing here knows a model's likelihood or its
coefficients: a new model implements `EfficacyModel`, and its posterior `ModelPosterior`.

Hoeting, Madigan, Raftery and Volinsky (1999), Bayesian model averaging: a tutorial, Statistical Science 14(4).
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from models.arrays import Array, Mask
from models.batches import in_batches
from models.distributions import Normal, Summary
from models.efficacy.grid import TimeGrid
from models.efficacy.rankings import Order
from models.effort import Effort
from models.hazards import safe_log
from models.quadrature import WeightedPoints, summarise

Parameters = Mapping[str, Mapping[str, Summary]]


@dataclass(frozen=True)
class EfficacyAtPoints:
    """These are one model's chances of discharge at its N posterior points, on control [N] and on each regimen [R, N].

    `mortality` is [1 + R, N], with control first, if the model has deaths.
    """

    control: Array
    efficacy: Array
    superior: Mask
    mortality: Array | None = None


@dataclass(frozen=True)
class CurvesAtPoints:
    """These are one model's cumulative incidences [times, 1 + R, N], with control first, and the points' weights."""

    weights: Array
    discharge: Array
    death: Array | None = None


@dataclass(frozen=True)
class CumulativeHazards:
    """Patients' cumulative hazards [n, T + 1] at a grid's edges. Between edges they are linear in t ** `shape`."""

    discharge: Array
    death: Array | None = None
    shape: float = 1.0


class Draw(Protocol):
    """One value of a model's parameters, under which outcomes can be simulated."""

    def hazards(self, grid: TimeGrid, z: Array, exposure: Array, x: Array) -> CumulativeHazards:
        """Take n patients' covariate z [n, T], their regimen's exposure [n] and their baseline terms x [n, q]."""


class ModelPosterior(Protocol):
    """One model's posterior, as weighted points of however many coefficients it has."""

    @property
    def weights(self) -> Array: ...

    @property
    def log_evidence(self) -> float: ...

    @property
    def parameters(self) -> Parameters:
        """Summaries of the coefficients, under the name of the model to which they belong."""

    def at_points(self, margin: float) -> EfficacyAtPoints: ...

    def orders(self, regimens: Sequence[int]) -> Iterator[tuple[Order, float]]:
        """Yield orders of the places in `regimens`, best first, with their probabilities. An order may come twice."""

    def curves(self, times_h: Array) -> CurvesAtPoints: ...

    def draw(self, point: int) -> Draw: ...


class EfficacyModel(Protocol):
    """One candidate in the average, with its data and priors."""

    @property
    def name(self) -> str: ...

    @property
    def prior_weight(self) -> float: ...

    @property
    def grid(self) -> TimeGrid: ...

    @property
    def regimen_z(self) -> Array:
        """Each regimen's covariate [R, M, T], in M equally likely members of the population."""

    def with_effect_prior(self, prior: Normal) -> Self:
        """Return the same model with another prior on β, the drug's effect on discharge."""

    def posterior(self, effort: Effort) -> ModelPosterior: ...


@dataclass(frozen=True)
class EfficacyProblem:
    """This holds all that the efficacy posterior needs: the models to average, and the margin.

    A regimen is superior when its efficacy exceeds control's by at least `margin`.
    """

    models: tuple[EfficacyModel, ...]
    margin: float

    def __post_init__(self) -> None:
        weights = [model.prior_weight for model in self.models]
        if not (weights and min(weights) >= 0 and sum(weights) > 0):
            raise ValueError(f"The models' prior weights are {weights}; none may be negative, and one must be above 0")
        if len({model.name for model in self.models}) < len(self.models):
            raise ValueError("Two efficacy models have the same name")
        if len({(len(model.regimen_z), model.grid.follow_up_h) for model in self.models}) > 1:
            raise ValueError("The efficacy models must have the same regimens and follow-up")


@dataclass(frozen=True)
class RegimenEfficacy:
    """The chance of discharge by the end of follow-up, its gain over control, and P(gain ≥ margin)."""

    efficacy: Summary
    gain: Summary
    p_superior: float


@dataclass(frozen=True)
class Curves:
    """One arm's modelled cumulative incidence at some times. `death` is empty if the models have no deaths."""

    discharge: list[Summary]
    death: list[Summary]


@dataclass(frozen=True)
class EfficacyPosterior:
    """This is the model-averaged posterior, from either engine. Its summaries are computed when first asked for."""

    problem: EfficacyProblem
    by_model: tuple[ModelPosterior, ...]

    @property
    def log_evidence(self) -> tuple[float, ...]:
        return tuple(model.log_evidence for model in self.by_model)

    @cached_property
    def weights(self) -> dict[str, float]:
        """Return the posterior model probabilities: prior weight times marginal likelihood, normalised."""
        models = self.problem.models
        log_weights = safe_log(np.array([model.prior_weight for model in models], float)) + self.log_evidence
        weights = np.exp(log_weights - log_weights.max())
        return dict(zip((model.name for model in models), (weights / weights.sum()).tolist(), strict=True))

    @cached_property
    def at_points(self) -> tuple[EfficacyAtPoints, ...]:
        return tuple(model.at_points(self.problem.margin) for model in self.by_model)

    @cached_property
    def control(self) -> Summary:
        return summarise(np.concatenate([model.control for model in self.at_points])[None], self._mixture.weights)[0]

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
    def mortality(self) -> Sequence[Summary | None]:
        """The chance of death in the ICU by the end of follow-up, on control and then on each regimen."""
        chances = [model.mortality for model in self.at_points if model.mortality is not None]
        if not chances:
            return [None] * (1 + len(self.regimens))
        return summarise(np.concatenate(chances, axis=1), self._mixture.weights)

    @cached_property
    def parameters(self) -> dict[str, dict[str, Summary]]:
        """Each model's coefficients by name, and then those of any part that the models share."""
        found = {name: dict(values) for model in self.by_model for name, values in model.parameters.items()}
        return {name: found[name] for name in self.weights} | found

    def alone(self, place: int) -> "EfficacyPosterior":
        """Return the posterior under one of the models."""
        model = self.problem.models[place]
        return EfficacyPosterior(EfficacyProblem((model,), self.problem.margin), (self.by_model[place],))

    def rankings(self, regimen_indices: Sequence[int]) -> list[tuple[Order, float]]:
        """Every possible order of these regimens, best first, with its probability. The likeliest comes first."""
        indices = [int(index) for index in regimen_indices]
        if len(indices) < 2:
            return [(tuple(indices), 1.0)]
        totals: defaultdict[Order, float] = defaultdict(float)
        for weight, model in zip(self.weights.values(), self.by_model, strict=True):
            for order, p in model.orders(indices):
                totals[tuple(indices[k] for k in order)] += weight * p
        return sorted(((order, min(p, 1.0)) for order, p in totals.items() if p > 0), key=lambda pair: -pair[1])

    def draw(self, n: int, rng: np.random.Generator) -> list[tuple[str, Draw]]:
        """Return n random draws, each with the name of its model."""
        names = list(self.weights)
        drawn = self._mixture.draw(n, rng).astype(int).T.tolist()
        return [(names[model], self.by_model[model].draw(point)) for model, point in drawn]

    def curves(self, times_h: Sequence[float] | Array) -> list[Curves]:
        """Return the cumulative incidences at these times, for control and then for each regimen."""
        if not all(0 <= time_h <= self.problem.models[0].grid.follow_up_h for time_h in times_h):
            raise ValueError("Discharge curves can only be drawn within follow-up")
        by_model = [model.curves(np.array(times_h, float)) for model in self.by_model]
        weights = np.concatenate([w * model.weights for w, model in zip(self.weights.values(), by_model, strict=True)])

        def mixed(chances: Sequence[Array | None], arm: int) -> list[Summary]:
            rows = [values[:, arm] for values in chances if values is not None]
            return summarise(np.concatenate(rows, axis=1), weights) if rows else []

        discharge, death = [model.discharge for model in by_model], [model.death for model in by_model]
        return [Curves(mixed(discharge, arm), mixed(death, arm)) for arm in range(discharge[0].shape[1])]

    @cached_property
    def _mixture(self) -> WeightedPoints:
        """All models' points, each as its model's place and its own place in that model."""
        sizes = [len(model.weights) for model in self.by_model]
        points = np.array([np.repeat(range(len(sizes)), sizes), np.concatenate([np.arange(n) for n in sizes])], float)
        weights = [w * model.weights for w, model in zip(self.weights.values(), self.by_model, strict=True)]
        return WeightedPoints(points, np.concatenate(weights))


def efficacy_by_quadrature(problem: EfficacyProblem, effort: Effort = Effort.FULL) -> EfficacyPosterior:
    """Integrate each model's posterior numerically, with no seed, and average them."""
    return EfficacyPosterior(problem, tuple(model.posterior(effort) for model in problem.models))
