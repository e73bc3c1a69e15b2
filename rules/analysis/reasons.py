"""These functions give the reason for each recommendation, in one sentence."""

from rules.analysis.decisions import ArmEvidence, Recommendation
from rules.analysis.result import RegimenEstimates
from rules.analysis.tally import ObservedToxicity
from rules.arms import Decision
from rules.protocol import Protocol
from rules.schedule import Kind
from rules.wording import count_of, limit_percent, percent

_EARLIER = {
    Decision.STOP_SAFETY: "Stopped for safety before this analysis.",
    Decision.STOP_FUTILITY: "Stopped for futility before this analysis.",
    Decision.INCONCLUSIVE: "Ended as inconclusive before this analysis.",
    Decision.CLOSED: "Closed outside the protocol's rules before this analysis.",
}


def arm_reason(
    arm: ArmEvidence, estimates: RegimenEstimates, decision: Decision, protocol: Protocol, kind: Kind
) -> str:
    if arm.previous in _EARLIER:
        return _EARLIER[arm.previous]
    stop_at, own_stop_at = protocol.toxicity.stop_probability, protocol.toxicity.observed_stop_probability
    overdose = overdose_reason(estimates.p_acute_overdose, estimates.p_cumulative_overdose, protocol, stop_at)
    if decision is Decision.STOP_SAFETY:
        if arm.p_overdose >= stop_at:
            return overdose
        if own_stop_at and arm.observed.reach(own_stop_at):
            return observed_reason(arm.observed, protocol, own_stop_at)
        return _too_many_deaths(arm, protocol)
    if arm.previous or kind is Kind.SAFETY:
        lead = "Graduated before this analysis, and still passes" if arm.previous else "Passes"
        return f"{lead} the safety rule. {overdose}"
    if arm.p_assigned is not None:
        return _both_analyses(arm, arm.p_assigned, decision, protocol)
    return _efficacy(arm, decision, protocol)


def overdose_reason(p_acute: float, p_cumulative: float, protocol: Protocol, threshold: float) -> str:
    toxicity = protocol.toxicity
    probability, name, limit = max(
        (p_acute, "acute", toxicity.acute_limit),
        (p_cumulative, "cumulative", toxicity.cumulative_limit),
    )
    return (
        f"The chance that {name} toxicity is {limit_percent(limit)} or more is {percent(probability, threshold)}; "
        f"the rule stops at {limit_percent(threshold)}."
    )


def observed_reason(own: ObservedToxicity, protocol: Protocol, threshold: float) -> str:
    return f"{own_counts(own, protocol, threshold)}; the rule stops at {limit_percent(threshold)}."


def own_counts(own: ObservedToxicity, protocol: Protocol, *thresholds: float) -> str:
    """Describe whichever of an arm's acute and cumulative counts is the worse."""
    toxicity, (p_acute, p_cumulative) = protocol.toxicity, own.by_ground()
    probability, name, limit, count, within_h = max(
        (p_acute, "acute", toxicity.acute_limit, own.acute, protocol.toxicity_edges_h[1]),
        (p_cumulative, "cumulative", toxicity.cumulative_limit, own.cumulative, toxicity.follow_up_h),
    )
    return (
        f"{count} of {count_of(own.dosed, 'dosed patient')} had a toxicity within {within_h:g} h, and by those counts "
        f"alone the chance that {name} toxicity is {limit_percent(limit)} or more "
        f"is {percent(probability, *thresholds)}"
    )


def _too_many_deaths(arm: ArmEvidence, protocol: Protocol) -> str:
    threshold = protocol.deaths.stop_probability or 1.0
    group, where = (arm.deaths, "this arm") if arm.deaths.reach(threshold) else (arm.pooled_deaths, "all regimens")
    return (
        f"With {count_of(group.deaths, 'death')} among {group.n} on {where}, the chance of more deaths than on control "
        f"is {percent(group.p_more, threshold)}; the rule stops at {limit_percent(threshold)}."
    )


def _efficacy(arm: ArmEvidence, decision: Decision, protocol: Protocol) -> str:
    efficacy = protocol.efficacy
    graduate_at, futile_below = efficacy.graduate_probability, efficacy.futility_probability
    chance = (
        f"The chance that discharge beats control by {100 * efficacy.margin:g} points or more "
        f"is {percent(arm.p_superior, graduate_at, futile_below)}"
    )
    if decision is Decision.GRADUATE:
        return f"{chance}; the rule graduates at {limit_percent(graduate_at)}."
    if decision is Decision.STOP_FUTILITY:
        return f"{chance}; the rule stops below {limit_percent(futile_below)}."
    if arm.p_superior >= graduate_at:
        return f"{chance}, but the arm has {arm.n} of the {protocol.enrolment.minimum_per_arm} patients it needs."
    return f"{chance}, between futility ({limit_percent(futile_below)}) and graduation ({limit_percent(graduate_at)})."


def _both_analyses(arm: ArmEvidence, p_assigned: float, decision: Decision, protocol: Protocol) -> str:
    efficacy = protocol.efficacy
    graduate_at, support_at = efficacy.graduate_probability, efficacy.support_threshold
    futile_below = efficacy.futility_probability
    chance = (
        f"The chance that discharge beats control by {100 * efficacy.margin:g} points or more "
        f"is {percent(arm.p_superior, graduate_at, futile_below)} in the individual analysis "
        f"and {percent(p_assigned, support_at, futile_below)} in the assigned one"
    )
    needs = f"{limit_percent(graduate_at)} in both"
    if support_at != graduate_at:
        needs = f"{limit_percent(graduate_at)} in the first"
        needs += f" and {limit_percent(support_at)} in the second" if support_at else ""
    if decision is Decision.GRADUATE:
        return f"{chance}; the rule graduates at {needs}."
    if decision is Decision.STOP_FUTILITY:
        return f"{chance}; the rule stops when both are below {limit_percent(futile_below)}."
    if arm.graduation_margin(protocol) >= 0:
        return f"{chance}, but the arm has {arm.n} of the {protocol.enrolment.minimum_per_arm} patients it needs."
    return f"{chance}; graduation needs {needs}, and futility both below {limit_percent(futile_below)}."


def addition_reason(recommendation: Recommendation, protocol: Protocol, kind: Kind) -> str:
    barred = [f"The exposure limit bars {name}: {breach}." for name, breach in recommendation.barred.items()]
    if barred and not recommendation.add_arm:
        return " ".join([barred[0], "No other untried regimen is within all the limits and reaches the margin."])
    return " ".join([_choice_of_arm(recommendation, protocol, kind), *barred[:1]])


def _choice_of_arm(recommendation: Recommendation, protocol: Protocol, kind: Kind) -> str:
    if kind is not Kind.INTERIM:
        return "Arms are added only at an interim."
    added = recommendation.candidates.get(recommendation.add_arm or "")
    if added and added.gain:
        limits = "toxicity and exposure limits" if recommendation.barred else "toxicity limits"
        return (
            f"Of the untried regimens within the {limits}, {recommendation.add_arm} has the largest expected "
            f"gain over control: {100 * added.gain.mean:.1f} points. The margin is {100 * protocol.efficacy.margin:g}."
        )
    if recommendation.room_for_arm:
        return "No untried regimen is expected both to stay within the toxicity limits and to reach the margin."
    if len(recommendation.history.added_arms(protocol)) >= protocol.enrolment.max_added_arms:
        return "The protocol allows no further arm."
    if any(arm.pooled_deaths.reach(protocol.deaths.stop_probability) for arm in recommendation.arms.values()):
        return "No arm is added while deaths on the drug meet the stopping rule."
    return "An arm is added only in place of one stopped for safety or futility."
