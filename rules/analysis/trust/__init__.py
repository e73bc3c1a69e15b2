"""How far to trust an analysis. These inform the board, and never change a decision."""

from rules.analysis.result import Trust
from rules.analysis.trust import observed
from rules.analysis.trust.forecast import forecast
from rules.analysis.trust.review import Review
from rules.analysis.trust.sensitivity import sensitivity

__all__ = ["Review", "assess_trust"]


def assess_trust(review: Review, with_forecast: bool) -> Trust:
    arms = list(review.advice.arms)
    by_arm = {arm: comparison for arm in arms if (comparison := observed.randomised_comparison(review, arm))}
    pooled = observed.randomised_comparison(review, *arms)
    return Trust(
        discharge_curves=observed.discharge_curves(review),
        randomised=by_arm,
        randomised_pooled=pooled,
        support_threshold=observed.SUPPORT_THRESHOLD,
        support_rule=observed.SUPPORT_RULE,
        unsupported_graduations=observed.unsupported_graduations(review.advice.decisions, pooled),
        sensitivity=sensitivity(review),
        forecast=forecast(review) if with_forecast else None,
    )
