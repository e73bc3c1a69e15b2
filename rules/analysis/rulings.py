"""The DSMB chair's ruling on an analysis: what may be overruled, and which arms are then left open."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

from pydantic import BaseModel, ConfigDict, Field

from rules.analysis.decisions import exposure_breach, rules_out
from rules.analysis.result import Analysis
from rules.arms import ArmHistory, Decision, is_under_review
from rules.protocol import Protocol
from rules.schedule import Kind, enrolment_has_ended, possible_decisions
from rules.sections import Name


class Overruling(BaseModel):
    """The chair's departures from the recommendations. If it is left empty, every recommendation is adopted."""

    model_config = ConfigDict(extra="forbid")

    decisions: dict[Name, Decision] = Field({}, description="By arm, the decision that replaces the recommended one.")
    add_arm: Name | None = Field(None, description="A regimen to add, in place of the recommended one if there is one.")
    add_no_arm: bool = False
    equal_allocation: bool = Field(False, description="Allocate equally until the next interim.")


class Ruling(BaseModel):
    """What an adoption did. `not_carried_out` names the recommendations that later events had made impossible."""

    decisions: dict[str, Decision]
    closes: list[str]
    opens: list[str]
    stays_open: list[str]
    enrolment_ends: bool
    overruled: list[str]
    not_carried_out: list[str]
    reason: str | None = None


@dataclass(frozen=True)
class AdoptionContext:
    """The state of the trial when an analysis is adopted, which may have changed since the analysis's cut."""

    kind: Kind
    protocol: Protocol  # the version now in force
    analysed_protocol: Protocol  # the version that the analysis ran on
    history: ArmHistory
    enrolled: int
    enrolment_was_ended: bool  # by the chair, by the sponsor or by the final data lock
    has_room_for_an_arm: bool
    is_overtaken: bool  # a later analysis has been adopted, so this one only corrects the record
    own_rulings: Sequence[Ruling]  # from this analysis's earlier adoptions, if it has been reissued
    other_rulings: Sequence[Ruling]
    later_safety_reviews: Sequence[tuple[Analysis, Protocol]]  # adopted or not, each with the protocol that it ran on


@dataclass(frozen=True)
class OverrulingFault:
    """A part of an overruling that the rules forbid. `key` is its dotted key in `Overruling`."""

    key: str
    cause: str
    value: str | None = None


def unsafe_arms(result: Analysis) -> list[str]:
    """The arms that the analysis recommends stopping for safety."""
    return [arm for arm, decision in result.decisions.items() if decision is Decision.STOP_SAFETY]


def overruling_faults(context: AdoptionContext, result: Analysis, overruling: Overruling) -> Iterator[OverrulingFault]:
    """List everything that the chair asks for and may not do."""
    closed = {arm.arm for arm in context.history.arms if arm.decision}
    for arm, decision in overruling.decisions.items():
        key = f"decisions.{arm}"
        if arm not in result.decisions:
            yield OverrulingFault(key, "is not an experimental arm of this analysis")
        elif decision not in possible_decisions(context.kind):
            yield OverrulingFault(key, f"is not a decision of an analysis of kind {context.kind}", decision)
        elif decision is Decision.CONTINUE and arm in closed:
            yield OverrulingFault(key, "is closed, and a closed arm never reopens")
    if overruling.add_arm and overruling.add_no_arm:
        yield OverrulingFault("add_no_arm", "contradicts add_arm")
    elif overruling.add_arm and (cause := _why_not_added(context, overruling.add_arm)):
        yield OverrulingFault("add_arm", cause, overruling.add_arm)
    elif overruling.add_arm and (breach := _exposure_breach(context, result, overruling, overruling.add_arm)):
        yield OverrulingFault("add_arm", f"is barred by the exposure limit: {breach}", overruling.add_arm)


def make_ruling(
    context: AdoptionContext, result: Analysis, overruling: Overruling, now: datetime
) -> tuple[Ruling, ArmHistory]:
    """Combine the recommendations with an overruling that has no faults. Returns the ruling and the arms after it."""
    before = context.history
    decisions, skipped = _applicable_decisions(context, result.decisions | overruling.decisions)
    addition = _wanted_addition(result, overruling)
    if any(arm.arm == addition for arm in before.arms):
        addition = None
    elif addition and (
        not _may_add(context, addition, named_by_chair=bool(overruling.add_arm))
        or _exposure_breach(context, result, overruling, addition)
    ):
        skipped.append(f"added arm: {addition}")
        addition = None

    adapts = context.kind is Kind.INTERIM and not context.is_overtaken
    after = before.after(decisions, now, addition, result.adaptation if adapts else None)
    # An open arm that the rankings leave out would get no patients, so allocation becomes equal.
    ranked = {arm for ranking in after.adaptation.rankings for arm in ranking.order} if after.adaptation else set()
    if (overruling.equal_allocation and not context.is_overtaken) or not ranked.issuperset(after.open_arms):
        after = replace(after, adaptation=None)
    ruling = Ruling(
        decisions={arm.arm: arm.decision or Decision.CONTINUE for arm in after.arms if arm.arm != addition},
        closes=[arm for arm in before.open_arms if arm not in after.open_arms],
        opens=[addition] if addition else [],
        stays_open=[arm for arm in before.open_arms if arm in after.open_arms],
        enrolment_ends=context.enrolment_was_ended or enrolment_has_ended(context.protocol, after, context.enrolled),
        overruled=list(_overruled(context, result, overruling)),
        not_carried_out=skipped,
    )
    return ruling, after


def _wanted_addition(result: Analysis, overruling: Overruling) -> str | None:
    return None if overruling.add_no_arm else overruling.add_arm or result.add_arm


def _overruled(context: AdoptionContext, result: Analysis, overruling: Overruling) -> Iterator[str]:
    """Describe each departure from the recommendations."""
    for arm, recommended in result.decisions.items():
        if (decision := overruling.decisions.get(arm, recommended)) != recommended:
            yield f"{arm}: {recommended} to {decision}"
    if (addition := _wanted_addition(result, overruling)) != result.add_arm:
        yield f"added arm: {result.add_arm or 'none'} to {addition or 'none'}"
    if overruling.add_arm and _is_ruled_out_by_later_review(context, overruling.add_arm):
        yield f"added arm: {overruling.add_arm}, against a later safety review"
    if overruling.equal_allocation and (result.adaptation or context.history.adaptation):
        yield "allocation: adaptive to equal"


def _applicable_decisions(
    context: AdoptionContext, wanted: Mapping[str, Decision]
) -> tuple[dict[str, Decision], list[str]]:
    """Split the decisions into those that can still be carried out and, in words, the rest. No closed arm reopens."""
    correctable = _correctable_closures(context)
    decisions, skipped = {}, []
    for arm in context.history.arms:
        decision = wanted.get(arm.arm)
        if decision is None or decision == (arm.decision or Decision.CONTINUE):
            continue
        safety_stop = decision is Decision.STOP_SAFETY and is_under_review(arm.decision)
        corrected = arm.arm in correctable and decision is not Decision.CONTINUE
        if not context.is_overtaken and (arm.decision is None or safety_stop or corrected):
            decisions[arm.arm] = decision
        else:
            skipped.append(f"{arm.arm}: {decision}")
    return decisions, skipped


def _correctable_closures(context: AdoptionContext) -> set[str]:
    """A reissue may change why its own analysis closed an arm, unless another analysis stopped that arm for safety."""
    closed = {arm for ruling in context.own_rulings for arm in ruling.closes}
    return closed - {
        arm
        for ruling in context.other_rulings
        for arm, decision in ruling.decisions.items()
        if decision is Decision.STOP_SAFETY
    }


def _why_not_added(context: AdoptionContext, regimen: str) -> str | None:
    """Say why not even the chair may add this regimen, or return None if the chair may."""
    if regimen not in context.protocol.regimens or regimen in (arm.arm for arm in context.history.arms):
        return "is not one of the regimens that have never been tried"
    if context.kind is not Kind.INTERIM or context.is_overtaken or any(ruling.opens for ruling in context.own_rulings):
        return "cannot be added: only the latest interim adds an arm, and only one"
    if not context.has_room_for_an_arm:
        return "cannot be added: enrolment has ended, or the protocol allows no more arms"
    return None


def _may_add(context: AdoptionContext, regimen: str, *, named_by_chair: bool) -> bool:
    """A regimen is added only with the doses that were analysed. Only the chair overrides a later safety review."""
    if _why_not_added(context, regimen):
        return False
    doses_were_amended = context.analysed_protocol.regimens.get(regimen) != context.protocol.regimens[regimen]
    return not doses_were_amended and (named_by_chair or not _is_ruled_out_by_later_review(context, regimen))


def _exposure_breach(context: AdoptionContext, result: Analysis, overruling: Overruling, regimen: str) -> str | None:
    """The limit binds the chair too, and counts the arms that the ruling itself, or anything since the cut, stops."""
    decisions, _ = _applicable_decisions(context, result.decisions | overruling.decisions)
    protocol, history = context.protocol, context.history.after(decisions, result.cut)
    return exposure_breach(result, regimen, protocol, history, protocol.enrolment.added_exposure_limit)


def _is_ruled_out_by_later_review(context: AdoptionContext, regimen: str) -> bool:
    return any(rules_out(review, regimen, protocol) for review, protocol in context.later_safety_reviews)
