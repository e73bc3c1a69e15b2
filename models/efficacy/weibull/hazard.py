"""This module defines the Weibull proportional hazards models of discharge, and their inputs.

    h(t) = (ν/λ)·(t/λ)^(ν-1) · exp(β·z(t))

with t in hours from randomisation, scale λ, shape ν, and z = 0 on control. In the cumulative hazard, z is held at its
mid-cell value through each cell of a time grid, and the Weibull part is integrated exactly.
"""

from dataclasses import dataclass

import numpy as np

from models.arrays import Array, Mask
from models.checks import require_array
from models.distributions import Normal
from models.efficacy.grid import TimeGrid
from models.hazards import bounded_exp, safe_log

# At time 0 a Weibull hazard is zero or infinite, so a discharge in the first minute counts as at its end.
EARLIEST_DISCHARGE_H = 1 / 60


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


def shape_from_log(log_shape: Array) -> Array:
    """Return the Weibull shape ν from its logarithm, which is clipped.

    No prior that a protocol can hold gives any mass beyond these bounds, but a search may pass them.
    """
    return np.exp(np.clip(log_shape, -40.0, 12.0))
