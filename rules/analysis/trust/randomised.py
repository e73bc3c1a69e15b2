"""The randomised comparison sets discharges against concurrent controls', with no exposure in the model."""

from collections.abc import Mapping, Sequence

import numpy as np

from models.incidence import cumulative_incidence
from models.proportions import Beta, difference, event_probability
from rules.analysis.result import DischargeCurves, RandomisedComparison
from rules.analysis.trust.review import Groups, TrustInputs
from rules.arms import Decision
from rules.follow_up import Course
from rules.protocol import CONTROL

# Chosen from the trade-off in docs/validation/trust.md. One arm alone is too small to judge by, so they are pooled.
SUPPORT_THRESHOLD = 0.70
SUPPORT_RULE = (
    "A graduation counts as supported when, by randomised comparison alone, the chance that all regimens together "
    f"give more discharges than control is at least {SUPPORT_THRESHOLD:.0%}. In a small trial this check is blunt: it "
    "flags some true effects, and misses most graduations that come by chance."
)

_CURVE_POINTS = 25
_CENSORED, _DISCHARGED, _DIED = range(3)


def discharge_curves(review: TrustInputs) -> dict[str, DischargeCurves]:
    time_h = np.linspace(0, review.protocol.efficacy.follow_up_h, _CURVE_POINTS)
    modelled = dict(zip((CONTROL, *review.protocol.regimens), review.fitted.efficacy.curves(time_h), strict=True))
    curves = {}
    for arm in (CONTROL, *review.advice.arms):
        exits = [_exit(course) for course in review.on(arm) if course.efficacy]
        times, incidence = cumulative_incidence(
            np.array([time for time, _ in exits]), np.array([cause for _, cause in exits], dtype=np.int64), causes=2
        )
        start = [0.0] if exits else []
        curves[arm] = DischargeCurves(
            observed_time_h=start + times.tolist(),
            observed_discharge=start + incidence[0].tolist(),
            observed_death=start + incidence[1].tolist(),
            modelled_time_h=time_h.tolist(),
            modelled=modelled[arm].discharge,
            modelled_death=modelled[arm].death,
        )
    return curves


def _exit(course: Course) -> tuple[float, int]:
    """Return the time and cause of leaving the ICU. Death competes with discharge here, unlike in the
    efficacy model.
    """
    if course.died_in_icu and course.died_h is not None:
        return course.died_h, _DIED
    assert course.efficacy
    return course.efficacy.time_h, _DISCHARGED if course.efficacy.event else _CENSORED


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
