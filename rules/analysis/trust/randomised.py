"""The randomised comparison sets discharges against concurrent controls', with no exposure in the model."""

from collections.abc import Mapping, Sequence

import numpy as np

from models.proportions import Beta, difference, event_probability
from rules.analysis.result import RandomisedComparison
from rules.analysis.trust.review import Groups
from rules.arms import Decision
from rules.follow_up import Course

# Chosen from the trade-off in docs/validation/trust.md. One arm alone is too small to judge by, so they are pooled.
SUPPORT_THRESHOLD = 0.70
SUPPORT_RULE = (
    "A graduation counts as supported when, by randomised comparison alone, the chance that all regimens together "
    f"give more discharges than control is at least {SUPPORT_THRESHOLD:.0%}. In a small trial this check is blunt: it "
    "flags some true effects, and misses most graduations that come by chance."
)


def randomised_comparison(groups: Groups, *arms: str) -> RandomisedComparison | None:
    """Patients on `arms` against the controls who could have been randomised to one of them."""
    treated = [course for course in groups.on(*arms) if course.efficacy]
    controls = [course for course in groups.concurrent_controls(*arms) if course.efficacy]
    if not treated or not controls:
        return None
    gap, p_better = difference(_discharge_probability(treated), _discharge_probability(controls))
    return RandomisedComparison(n=len(treated), n_control=len(controls), difference=gap, p_better=p_better)


def _discharge_probability(courses: Sequence[Course]) -> Beta:
    at_risk = [course.efficacy for course in courses if course.efficacy]
    return event_probability(np.array([r.time_h for r in at_risk]), np.array([r.event for r in at_risk]))


def unsupported_graduations(decisions: Mapping[str, Decision], pooled: RandomisedComparison | None) -> list[str]:
    if pooled and pooled.p_better >= SUPPORT_THRESHOLD:
        return []
    return [arm for arm, decision in decisions.items() if decision is Decision.GRADUATE]
