"""These checks set each arm's toxicities against those that TACT-PK expects of the same patients."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import bdtr

from models.arrays import Array
from models.toxicity import ToxicityPosterior, hazard_per_day
from models.toxicity.model import relative_exposure
from rules.follow_up import Course

TAIL_PROBABILITY = 0.01
_DRAWS = 200


@dataclass(frozen=True)
class Misfit:
    """A count of toxicities that the model makes less likely than `TAIL_PROBABILITY`, in either direction."""

    arm: str
    period: Literal["acute", "later"]
    observed: int
    expected: float


def misfits(posterior: ToxicityPosterior, courses: Sequence[Course], seed: int) -> Iterator[Misfit]:
    """Check each arm's toxicities in the first interval, and after it.

    The first are set against their posterior predictive distribution. The later hazards all share α2, so whatever it
    is, the later toxicities should fall among the arms in proportion to their exposure over the time at risk.
    """
    data, dosed = posterior.problem.data, [course for course in courses if course.toxicity]
    arms = np.array([course.patient.arm for course in dosed])
    acute, later = data.event_interval == 0, data.event_interval > 0

    alpha0, alpha1, alpha2 = posterior.draw(_DRAWS, np.random.default_rng([seed, 2])).T[..., None]
    auc = np.broadcast_to(data.auc[:, :1], (_DRAWS, len(dosed), 1))
    hazard = hazard_per_day(alpha0, alpha1, alpha2, auc, data.reference_auc[:1])[..., 0]
    risk = -np.expm1(-hazard * np.where(acute, data.interval_days[0], data.survived_days[:, 0]))

    followed_days = np.array([course.toxicity.time_h / 24 for course in dosed if course.toxicity])
    starts_days = np.cumsum(data.interval_days) - data.interval_days
    at_risk_days = np.clip(followed_days[:, None] - starts_days, 0, data.interval_days)
    exposure = (relative_exposure(data.auc, data.reference_auc) * at_risk_days)[:, 1:].sum(axis=1)

    for arm in dict.fromkeys(arms.tolist()):
        own = arms == arm
        yield from _unlikely(arm, "acute", int(acute[own].sum()), int(own.sum()), risk[:, own].mean(axis=1))
        if later.any() and exposure.any():
            share = np.minimum(exposure[own].sum(keepdims=True) / exposure.sum(), 1)
            yield from _unlikely(arm, "later", int(later[own].sum()), int(later.sum()), share)


def _unlikely(arm: str, period: Literal["acute", "later"], observed: int, n: int, p: Array) -> Iterator[Misfit]:
    """Test a count against Binomial(n, p), averaged over the values of p."""
    at_most, at_least = bdtr(observed, n, p).mean(), bdtr(n - observed, n, 1 - p).mean()
    if min(at_most, at_least) < TAIL_PROBABILITY:
        yield Misfit(arm, period, observed, float(n * p.mean()))
