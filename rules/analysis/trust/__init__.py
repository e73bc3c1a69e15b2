"""These checks tell the board how far to trust an analysis. They never change a decision."""

from rules.analysis.result import Trust
from rules.analysis.trust import randomised
from rules.analysis.trust.predictive_probability import forecast
from rules.analysis.trust.review import TrustInputs
from rules.analysis.trust.sensitivity import sensitivity

__all__ = ["TrustInputs", "assess_trust"]


def assess_trust(review: TrustInputs, with_forecast: bool) -> Trust:
    arms = list(review.advice.arms)
    by_arm = {arm: comparison for arm in arms if (comparison := randomised.randomised_comparison(review, arm))}
    pooled = randomised.randomised_comparison(review, *arms)
    return Trust(
        discharge_curves=randomised.discharge_curves(review),
        randomised=by_arm,
        randomised_pooled=pooled,
        support_threshold=randomised.SUPPORT_THRESHOLD,
        support_rule=randomised.SUPPORT_RULE,
        unsupported_graduations=randomised.unsupported_graduations(review.advice.decisions, pooled),
        sensitivity=sensitivity(review),
        forecast=forecast(review) if with_forecast else None,
    )
