"""These checks tell the board how far to trust an analysis. They never change a decision."""

from rules.analysis.result import Trust
from rules.analysis.trust import randomised
from rules.analysis.trust.assigned import assigned_check, failing_graduations
from rules.analysis.trust.curves import discharge_curves, misfits
from rules.analysis.trust.predictive_probability import forecast
from rules.analysis.trust.review import TrustInputs
from rules.analysis.trust.sensitivity import sensitivity

__all__ = ["TrustInputs", "assess_trust"]


def assess_trust(review: TrustInputs, with_forecast: bool) -> Trust:
    arms = list(review.advice.arms)
    by_arm = {arm: comparison for arm in arms if (comparison := randomised.randomised_comparison(review, arm))}
    pooled = randomised.randomised_comparison(review, *arms)
    protocol, fitted = review.protocol, review.fitted
    curves = discharge_curves(protocol, review, fitted.efficacy, arms)
    of_record, effort = fitted.evidence.assigned, fitted.inputs.exposure.effort
    assigned = of_record or assigned_check(protocol, fitted.pkpd.population, review.courses, fitted.individual, effort)
    return Trust(
        discharge_curves=curves,
        misfits=misfits(review, curves),
        assigned=None if of_record else assigned,
        failing_assigned=failing_graduations(protocol, review.advice.decisions, assigned),
        randomised=by_arm,
        randomised_pooled=pooled,
        support_threshold=randomised.SUPPORT_THRESHOLD,
        support_rule=randomised.SUPPORT_RULE,
        unsupported_graduations=randomised.unsupported_graduations(review.advice.decisions, pooled),
        sensitivity=sensitivity(review, None if of_record else assigned),
        forecast=forecast(review) if with_forecast else None,
    )
