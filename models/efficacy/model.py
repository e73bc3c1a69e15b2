"""This module defines the Weibull proportional hazards models of discharge, and their inputs.

    h(t) = (ν/λ)·(t/λ)^(ν-1) · exp(β·z(t))

with t in hours from randomisation, scale λ, shape ν, and z = 0 on control. In the cumulative hazard, z is held at its
mid-cell value through each cell of a time grid, and the Weibull part is integrated exactly.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from models.arrays import Array, Mask
from models.checks import require_array
from models.distributions import Normal
from models.effort import Effort
from models.hazards import bounded_exp, safe_log

# At time 0 a Weibull hazard is zero or infinite, so a discharge in the first minute counts as at its end.
EARLIEST_DISCHARGE_H = 1 / 60
# A cell's usual width in hours, the share of the elapsed time to which that grows, and how often the first is halved.
_CELLS = {Effort.QUICK: (3.0, 1 / 60, 2), Effort.FULL: (1.5, 1 / 120, 4)}


@dataclass(frozen=True)
class TimeGrid:
    """The grid has T cells, from 0 to the end of follow-up. Covariates are given at `nodes_h`, the cells' middles."""

    edges_h: Array
    nodes_h: Array

    @property
    def follow_up_h(self) -> float:
        return float(self.edges_h[-1])

    def until(self, time_h: float) -> "TimeGrid":
        """The cells that start before `time_h`, with the last cut short there."""
        cells = int(np.searchsorted(self.edges_h, time_h))
        return TimeGrid(np.append(self.edges_h[:cells], time_h), self.nodes_h[:cells])


@lru_cache(maxsize=32)
def time_grid(follow_up_h: float, effort: Effort = Effort.FULL) -> TimeGrid:
    """Return the grid on which the cumulative hazard is integrated.

    Cells are narrow at first, where the covariate rises fastest and a shape below 1 puts most weight.
    """
    if not 0 < follow_up_h < np.inf:
        raise ValueError(f"follow_up_h is {follow_up_h}, and should be above 0")
    width, growth, halvings = _CELLS[effort]
    width *= min(follow_up_h / 96, 1.0)
    edges = [0.0, *(width / 2**k for k in range(halvings, -1, -1)), 1.5 * width, 2 * width]
    while edges[-1] + 1.25 * (step := max(width, growth * edges[-1])) < follow_up_h:
        edges.append(edges[-1] + step)
    edges_h = np.array([*edges, follow_up_h])
    nodes_h = (edges_h[:-1] + edges_h[1:]) / 2
    edges_h.flags.writeable = nodes_h.flags.writeable = False
    return TimeGrid(edges_h, nodes_h)


@dataclass(frozen=True)
class WeibullPriors:
    """One efficacy model has these normal priors. The prior on `shape` is truncated at zero, and renormalised."""

    log_scale_h: Normal
    shape: Normal
    beta: Normal


@dataclass(frozen=True)
class EfficacyData:
    """These are the outcomes and covariates of n patients, each at risk of discharge until `exit_h`.

    z is [n, T], at the grid's nodes. `z_at_exit` matters only for a patient who was discharged.
    """

    grid: TimeGrid
    z: Array
    exit_h: Array
    discharged: Mask
    z_at_exit: Array

    def __post_init__(self) -> None:
        patients = len(self.discharged)
        require_array("z", self.z, (patients, len(self.grid.nodes_h)))
        require_array("exit_h", self.exit_h, (patients,), least=0)
        require_array("z_at_exit", self.z_at_exit, (patients,))
        if patients and self.discharged.dtype != bool:
            raise ValueError("discharged must hold true or false")
        # Timestamps are rounded to the microsecond.
        if (self.exit_h > self.grid.follow_up_h + 1e-6).any():
            raise ValueError(f"exit_h holds {self.exit_h.max():g}, which is after the end of follow-up")

    @property
    def at_risk_h(self) -> Array:
        """The exit times that the likelihood uses."""
        return np.clip(self.exit_h, EARLIEST_DISCHARGE_H * self.discharged, self.grid.follow_up_h)


@dataclass(frozen=True)
class EfficacyModel:
    """This is one candidate model in the average, with its prior weight, priors and data.

    `regimen_z` [R, M, T] is each regimen's covariate, in M equally likely members of the population.
    """

    name: str
    prior_weight: float
    priors: WeibullPriors
    data: EfficacyData
    regimen_z: Array

    def __post_init__(self) -> None:
        require_array("regimen_z", self.regimen_z, (None, None, len(self.data.grid.nodes_h)))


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
        if len({(len(model.regimen_z), model.data.grid.follow_up_h) for model in self.models}) > 1:
            raise ValueError("The efficacy models must have the same regimens and follow-up")


def baseline_shares(grid: TimeGrid, shape: Array) -> Array:
    """Each cell's share [..., T] of the baseline cumulative hazard over the whole grid, for shape[...]."""
    reached = np.exp(shape[..., None] * np.log(grid.edges_h[1:] / grid.follow_up_h))
    reached[..., 1:] -= reached[..., :-1].copy()
    return reached


def cumulative_hazard(
    grid: TimeGrid, z: Array, scale_h: Array | float, shape: Array | float, beta: Array | float
) -> Array:
    """H [..., T + 1] at the grid's edges, for z[..., T]. Parameters are numbers, or broadcast against z[..., 0]."""
    scale_h, shape, beta = np.asarray(scale_h), np.asarray(shape), np.asarray(beta)
    log_baseline = safe_log(baseline_shares(grid, shape)) + (shape * np.log(grid.follow_up_h / scale_h))[..., None]
    within = np.cumsum(bounded_exp(log_baseline + beta[..., None] * z), axis=-1)
    return np.concatenate([np.zeros_like(within[..., :1]), within], axis=-1)
