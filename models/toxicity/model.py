"""This module defines the TACT-PK toxicity model and its inputs.

With x_g a patient's AUC over interval g, and S_g = x_2 + … + x_g, the hazard per day is

    h_1 = exp(α0) · (x_1 / x*)^α1
    h_g = exp(α2) · 2·S_g / (S_g + S*)        g ≥ 2

where x* and S* are x_1 and S_G of the reference regimen. Δ days survived contribute exp(-Δ·h) to the likelihood, and
the event's interval contributes 1 - exp(-Δ·h) with its full length.
"""

from dataclasses import dataclass

import numpy as np

from models.arrays import Array, Indices, Mask
from models.checks import require_array
from models.distributions import Normal
from models.hazards import bounded_exp, safe_log

# A difference of two cumulative AUCs can round to just below zero.
_AUC_ROUNDING = -1e-6


@dataclass(frozen=True)
class TactPkPriors:
    alpha0: Normal
    log_alpha1: Normal
    alpha2: Normal


@dataclass(frozen=True)
class ToxicityData:
    """These are the exposures and first adverse events of n dosed patients, over G dosing intervals.

    `auc` and `survived_days` are [n, G]; the latter is 0 in the event's interval and after it. `event_interval` counts
    from 0, and is -1 for no event. `reference_auc` [G] is the reference regimen's in each interval.
    """

    interval_days: Array
    auc: Array
    survived_days: Array
    event_interval: Indices
    reference_auc: Array

    def __post_init__(self) -> None:
        patients, intervals = len(self.event_interval), len(self.interval_days)
        require_array("interval_days", self.interval_days, (intervals,), least=1e-12)
        require_array("auc", self.auc, (patients, intervals), least=_AUC_ROUNDING)
        require_array("survived_days", self.survived_days, (patients, intervals), least=0)
        require_array("reference_auc", self.reference_auc, (intervals,), least=_AUC_ROUNDING)
        if not (intervals and self.reference_auc[0] > 0):
            raise ValueError("The reference regimen gives no exposure in the first toxicity interval")
        if ((self.event_interval < -1) | (self.event_interval >= intervals)).any():
            raise ValueError(f"event_interval must be from -1 to {intervals - 1}")

    @property
    def unexplained_events(self) -> Mask:
        """Mark the patients whose event came at zero exposure. The model gives such an event probability zero, so the
        likelihood leaves it out.
        """
        exposed = relative_exposure(self.auc, self.reference_auc) > 0
        return (self.event_interval >= 0) & ~exposed[np.arange(len(exposed)), self.event_interval]


@dataclass(frozen=True)
class ToxicityProblem:
    """This holds all that the toxicity posterior needs: the data, the priors, the regimens and the overdose limits.

    `regimen_auc` [R, M, G] is the AUC of each regimen, taken in full by M equally likely members of the population.
    """

    data: ToxicityData
    priors: TactPkPriors
    regimen_auc: Array
    acute_limit: float
    cumulative_limit: float

    def __post_init__(self) -> None:
        require_array("regimen_auc", self.regimen_auc, (None, None, len(self.data.interval_days)), least=_AUC_ROUNDING)


def relative_exposure(auc: Array, reference_auc: Array) -> Array:
    """x_1 / x*, then 2·S_g / (S_g + S*) for the later intervals, as [..., G]. No exposure gives 0, whatever S* is."""
    relative = np.maximum(auc, 0.0)
    relative[..., 0] /= reference_auc[0]
    accumulated = np.cumsum(relative[..., 1:], axis=-1)
    relative[..., 1:] = 2 * accumulated / (accumulated + max(reference_auc[1:].sum(), 1e-300))
    return relative


def alpha1_from_log(log_alpha1: Array) -> Array:
    """Return α1 from its logarithm, which is clipped to ±15.

    Beyond e^±15 the hazard is already flat, or a step at x*. Stopping there keeps α1·log(x) within precision.
    """
    return np.exp(np.clip(log_alpha1, -15.0, 15.0))


def hazard_per_day(
    alpha0: Array | float, alpha1: Array | float, alpha2: Array | float, auc: Array, reference_auc: Array
) -> Array:
    """The hazard [..., G] in each interval. The parameters are numbers, or broadcast against auc[..., 0]."""
    relative = relative_exposure(auc, reference_auc)
    first = bounded_exp(alpha0 + alpha1 * safe_log(relative[..., 0]))
    later = bounded_exp(np.asarray(alpha2))[..., None] * relative[..., 1:]
    return np.concatenate([first[..., None], later], axis=-1)
