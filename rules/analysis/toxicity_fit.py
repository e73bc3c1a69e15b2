"""These checks set each arm's toxicities against those that TACT-PK expects of the same patients."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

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
    """The patients of an arm with a toxicity from `start_h` to `end_h`. `tail` is the chance of so many, or so few."""

    arm: str
    start_h: float
    end_h: float
    patients: list[str]
    expected: float
    tail: float


def misfits(
    posterior: ToxicityPosterior, edges_h: Sequence[float], courses: Sequence[Course], seed: int
) -> Iterator[Misfit]:
    """Find the arms whose toxicities, in the first interval or after it, are less likely than `TAIL_PROBABILITY`.

    The first are set against their posterior predictive distribution. The later hazards all share α2, so whatever it
    is, the later toxicities should fall among arms and intervals in proportion to exposure over the time at risk.
    They are counted to the end of each interval, since acute toxicity that is dated late crowds into the second.
    """
    data, dosed = posterior.problem.data, [course for course in courses if course.toxicity]
    arms = np.array([course.patient.arm for course in dosed])
    ids = np.array([course.patient.patient_id for course in dosed])
    acute, later = data.event_interval == 0, data.event_interval > 0

    alpha0, alpha1, alpha2 = posterior.draw(_DRAWS, np.random.default_rng([seed, 2])).T[..., None]
    auc = np.broadcast_to(data.auc[:, :1], (_DRAWS, len(dosed), 1))
    hazard = hazard_per_day(alpha0, alpha1, alpha2, auc, data.reference_auc[:1])[..., 0]
    risk = -np.expm1(-hazard * np.where(acute, data.interval_days[0], data.survived_days[:, 0]))

    followed_h = np.array([course.toxicity.time_h for course in dosed if course.toxicity])
    at_risk_h = np.clip(followed_h[:, None] - edges_h[:-1], 0, np.diff(edges_h))
    exposure = np.cumsum((relative_exposure(data.auc, data.reference_auc) * at_risk_h)[:, 1:], axis=1)

    for arm in dict.fromkeys(arms.tolist()):
        own = arms == arm
        first = _count(arm, 0, edges_h[1], ids[own & acute], int(own.sum()), risk[:, own].mean(axis=1))
        if first.tail < TAIL_PROBABILITY:
            yield first
        if not (later.any() and exposure.any()):
            continue
        shares = np.minimum(exposure[own].sum(axis=0) / exposure[:, -1].sum(), 1)
        *parts, whole = (
            _count(arm, edges_h[1], end_h, ids[own & later & (followed_h <= end_h)], int(later.sum()), share)
            for end_h, share in zip(edges_h[2:], shares[:, None], strict=True)
        )
        if whole.tail < TAIL_PROBABILITY:
            yield whole
        elif parts and (worst := min(parts, key=lambda part: part.tail)).tail < TAIL_PROBABILITY / len(parts):
            yield worst


def _count(arm: str, start_h: float, end_h: float, patients: Array, n: int, p: Array) -> Misfit:
    """Set a count against Binomial(n, p), averaged over the values of p."""
    observed = len(patients)
    tail = min(bdtr(observed, n, p).mean(), bdtr(n - observed, n, 1 - p).mean())
    return Misfit(arm, start_h, end_h, patients.tolist(), float(n * p.mean()), float(tail))
