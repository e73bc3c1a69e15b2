"""mAGILE compares one arm with control, in a Weibull model with a single hazard ratio. It is the paper's modified
version of the AGILE design's efficacy model (Jaki et al., 2024).

h(t) = (ν/λ)·(t/λ)^(ν-1)·HR on the arm, and without HR on control. The prior puts half on HR = 1, half on 1.75.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from models.arrays import Array, Mask
from models.distributions import Normal
from models.effort import Effort
from models.quadrature import integrate

TARGET_HAZARD_RATIO = 1.75


@dataclass(frozen=True)
class Group:
    """One arm's patients each have their hours at risk, all above zero, and whether those ended in discharge."""

    exit_h: Array
    discharged: Mask


def probability_effective(arm: Group, control: Group, log_scale_h: Normal, shape: Normal, effort: Effort) -> float:
    """The posterior probability that the hazard ratio is 1.75. The prior of the shape is cut off at zero."""
    log_event_h = np.log(np.concatenate([arm.exit_h[arm.discharged], control.exit_h[control.discharged]]))

    def log_evidence(hazard_ratio: float) -> float:
        log_exit_h = np.log(np.concatenate([arm.exit_h, control.exit_h]))
        ratio = np.concatenate([np.full(len(arm.exit_h), hazard_ratio), np.ones(len(control.exit_h))])
        longest = log_exit_h.max()

        def log_density(log_shape: Array, log_scale: Array) -> Array:
            nu = np.exp(np.minimum(log_shape, 20))
            at_risk = np.exp(nu[..., None] * (log_exit_h - longest)) @ ratio
            cumulative_hazard = at_risk * np.exp(np.minimum(nu * (longest - log_scale), 300))
            events = len(log_event_h) * (log_shape - nu * log_scale) + (nu - 1) * log_event_h.sum()
            distance = ((log_scale - log_scale_h.mean) / log_scale_h.sd) ** 2 + ((nu - shape.mean) / shape.sd) ** 2
            return events - cumulative_hazard - distance / 2 + log_shape

        guesses = Normal(np.log(shape.mean), min(shape.sd / shape.mean, 0.5)), log_scale_h
        return integrate(log_density, guesses, effort)[1] + arm.discharged.sum() * np.log(hazard_ratio)

    return float(expit(log_evidence(TARGET_HAZARD_RATIO) - log_evidence(1.0)))
