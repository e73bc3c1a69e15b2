"""This module compares two groups' proportions by their beta posteriors, with no model of dose or exposure."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import betainc, betaincinv, betaln

from models.arrays import Array, Mask
from models.distributions import Summary

_QUANTILES = (np.arange(2000) + 0.5) / 2000


# From one safety check to the next, most arms' counts stay the same.
@lru_cache(maxsize=1024)
def probability_higher(events: int, n: int, control_events: int, control_n: int) -> float:
    """P(p > p_control) under Beta(1, 1) priors, as the exact finite sum."""
    b, control_a, control_b = n - events + 1, control_events + 1, control_n - control_events + 1
    i = np.arange(events + 1)
    terms = betaln(control_a + i, control_b + b) - np.log(b + i) - betaln(1 + i, b) - betaln(control_a, control_b)
    return min(float(np.exp(terms).sum()), 1.0)


@lru_cache(maxsize=1024)
def probability_above(limit: float, events: int, n: int) -> float:
    """P(p ≥ limit) under a Beta(1, 1) prior, so that p ~ Beta(1 + events, 1 + n - events)."""
    return float(betainc(1 + n - events, 1 + events, 1 - limit))


@dataclass(frozen=True)
class Beta:
    a: float
    b: float

    @property
    def mean(self) -> float:
        return self.a / (self.a + self.b)


def event_probability(time: Array, event: Mask) -> Beta:
    """The posterior probability of an event by the last time observed, under right censoring.

    The prior adds one patient with an event at once and one who never has it. Each event time's hazard is then
    Beta(events, survivors), independently, and the result has the mean and variance of their product. Without
    censoring it is exactly Beta(1 + events, 1 + others).
    """
    event_times, counts = np.unique(time[event], return_counts=True)
    events = np.concatenate([[1], counts])
    at_risk = np.concatenate([[len(time) + 2], len(time) + 1 - np.searchsorted(np.sort(time), event_times)])
    survivors = at_risk - events
    survival = np.prod(survivors / at_risk)
    variance = survival * np.prod((survivors + 1) / (at_risk + 1)) - survival**2
    size = survival * (1 - survival) / variance - 1
    return Beta(float((1 - survival) * size), float(survival * size))


def difference(group: Beta, control: Beta) -> tuple[Summary, float]:
    """Return the posterior mean and 95% credible interval of p - p_control, and the probability that it is above 0."""
    from scipy.optimize import brentq

    control_p = betaincinv(control.a, control.b, _QUANTILES)

    def below(gap: float) -> float:
        return float(betainc(group.a, group.b, np.clip(control_p + gap, 0, 1)).mean())

    lower, upper = (brentq(lambda gap, p=p: below(gap) - p, -1, 1, xtol=1e-5) for p in (0.025, 0.975))
    return Summary(group.mean - control.mean, lower, upper), 1 - below(0.0)
