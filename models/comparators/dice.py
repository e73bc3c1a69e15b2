"""The DICE model (Ursino et al., 2022) predicts cumulative toxicity from the doses alone, without PK.

    logit P(event by interval k) = a + e^b·log(d_1/d*) + e^c·(k/G)·log(1 + D_k/D*)

d_1 is the dose in interval 1, and D_k the sum over intervals 2..k. Starred values are the reference regimen's.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit

from models.arrays import Array, Indices
from models.distributions import Normal
from models.effort import Effort
from models.quadrature import WeightedPoints, integrate


@dataclass(frozen=True)
class DiceData:
    """These are the doses and first adverse events that DICE is fitted to.

    `dose_mg` is [patients, intervals]. `event_interval` counts from 0, and is -1 for a patient with no event,
    who contributes the `intervals_completed` that they were seen to survive in full.
    """

    dose_mg: Array
    event_interval: Indices
    intervals_completed: Indices
    reference_dose_mg: Array


@dataclass(frozen=True)
class DicePosterior:
    """`joint` is the posterior of DICE's parameters (b, c, a), as weighted points."""

    joint: WeightedPoints
    reference_dose_mg: Array

    def toxicity(self, dose_mg: Array) -> tuple[Array, Array]:
        """Acute and cumulative toxicity as [regimens, points], from doses as [regimens, intervals]."""
        return self.toxicity_by(dose_mg, 0), self.toxicity_by(dose_mg, -1)

    def toxicity_by(self, dose_mg: Array, interval: int) -> Array:
        """The chance of an event by the end of an interval, counted from 0, as [regimens, points]."""
        first, later = _covariates(dose_mg, self.reference_dose_mg)
        b, c, a = self.joint.points
        return expit(a + first[:, None] * _slope(b) + later[:, interval, None] * _slope(c))


def fit_dice(data: DiceData, a_prior: Normal, b_prior: Normal, c_prior: Normal, effort: Effort) -> DicePosterior:
    first, later = _covariates(data.dose_mg, data.reference_dose_mg)
    rows, interval = np.arange(len(first)), data.event_interval
    event = interval >= 0
    spared_until = np.where(event, interval, data.intervals_completed) - 1
    by_end, by_start = later[rows, interval], later[rows, spared_until]
    # Most patients share their doses and outcome with others, so each pattern is evaluated once.
    reached, reached_count = np.unique(np.column_stack([first, by_end])[event], axis=0, return_counts=True)
    spared, spared_count = np.unique(np.column_stack([first, by_start])[spared_until >= 0], axis=0, return_counts=True)
    rises, late_events = np.unique((by_end - by_start)[interval > 0], return_counts=True)
    priors = (b_prior, c_prior, a_prior)

    def log_posterior(b: Array, c: Array, a: Array) -> Array:
        def logit(first: Array, later: Array) -> Array:
            return a[..., None] + (_slope(b)[..., None] * first + _slope(c)[..., None] * later)

        # F(end) - F(start) = F(end)·(1 - F(start))·(1 - exp(-rise of the logit)). With no dose since the first there
        # is no rise: the model rules such an event out, so the floor leaves it to inform a and b alone.
        rise = _slope(c)[..., None] * rises
        return (
            log_expit(logit(*reached.T)) @ reached_count
            + log_expit(-logit(*spared.T)) @ spared_count
            + np.log(np.maximum(-np.expm1(-rise), 1e-300)) @ late_events
            - sum(((value - prior.mean) / prior.sd) ** 2 for value, prior in zip((b, c, a), priors, strict=True)) / 2
        )

    return DicePosterior(integrate(log_posterior, priors, effort)[0], data.reference_dose_mg)


def _covariates(dose_mg: Array, reference_dose_mg: Array) -> tuple[Array, Array]:
    """log(d_1/d*) by patient, and (k/G)·log(1 + D_k/D*) by patient and interval."""
    intervals = len(reference_dose_mg)
    later_mg = np.cumsum(dose_mg, axis=1) - dose_mg[:, :1]
    # A single-dose reference has no later doses, so its one dose sets the scale.
    reference_later_mg = reference_dose_mg[1:].sum() or reference_dose_mg[0]
    later = np.arange(1, intervals + 1) / intervals * np.log1p(later_mg / reference_later_mg)
    return np.log(dose_mg[:, 0] / reference_dose_mg[0]), later


def _slope(log_slope: Array) -> Array:
    return np.exp(np.minimum(log_slope, 30))
