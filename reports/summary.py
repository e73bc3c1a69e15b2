"""These functions write page one of the closed report: what is recommended, and what has changed."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from string import ascii_uppercase

from reports import formats
from reports.context import AllocationPoint, ReportContext
from rules.analysis.result import Analysis, ArmResult
from rules.arms import Decision
from rules.protocol import CONTROL, Protocol
from rules.schedule import Kind
from rules.wording import listed

_KINDS = {Kind.INTERIM: "Interim analysis", Kind.FINAL: "Final analysis", Kind.SAFETY: "Safety review"}
_ADVICE = {
    Decision.STOP_SAFETY: "Stop {} for safety.",
    Decision.GRADUATE: "Graduate {}.",
    Decision.STOP_FUTILITY: "Stop {} for futility.",
    Decision.INCONCLUSIVE: "End {} as inconclusive.",
    Decision.CONTINUE: "Continue {}.",
}
_STATUS_WORDS = {
    None: "stayed open",
    Decision.STOP_SAFETY: "stopped for safety",
    Decision.GRADUATE: "graduated",
    Decision.STOP_FUTILITY: "stopped for futility",
    Decision.INCONCLUSIVE: "ended as inconclusive",
    Decision.CLOSED: "closed",
}
_LONGEST_SHORT_NAME = 9


@dataclass(frozen=True)
class ArmChange:
    """An arm's probabilities at the last analysis and now."""

    name: str
    before: ArmResult
    now: ArmResult


def heading(kind: Kind, context: ReportContext) -> str:
    """Analyses of every kind share one numbering."""
    name = _KINDS[Kind(kind)]
    return f"{name} (no. {context.analysis_number})" if context.analysis_number else name


def short_labels(protocol: Protocol) -> dict[str, str]:
    """What heads a column or marks a point: the regimens' own names if all are short, or else letters."""
    if all(len(name.encode()) <= _LONGEST_SHORT_NAME for name in protocol.regimens):
        return {name: name for name in (CONTROL, *protocol.regimens)}
    letters = (first + second for first in ("", *ascii_uppercase) for second in ascii_uppercase)
    # A letter that is itself some regimen's name would point at two regimens.
    free = (label for label in letters if label not in protocol.regimens)
    return {CONTROL: CONTROL} | dict(zip(protocol.regimens, free, strict=False))


def headline(analysis: Analysis, labels: Mapping[str, str]) -> str:
    """All the recommendations in a line or two, the gravest first."""
    sentences = []
    for decision, advice in _ADVICE.items():
        names = [
            labels[name]
            for name, arm in analysis.experimental_arms.items()
            if arm.decision is decision and arm.previous_decision is not decision
        ]
        if names:
            sentences.append(advice.format(_arms(names)))
    sentences = sentences or ["No arm's status changes."]
    if analysis.add_arm:
        sentences.append(f"Add arm {labels[analysis.add_arm]}.")
    if analysis.kind is not Kind.FINAL and not analysis.allocation:
        sentences.append("No further patient is randomised.")
    return " ".join(sentences)


def _arms(labels: Sequence[str]) -> str:
    return f"{'arm' if len(labels) == 1 else 'arms'} {listed(labels)}"


def last_analysis(analysis: Analysis, context: ReportContext) -> Analysis | None:
    """Find the previous analysis by its cut, since a safety review can have a higher number than a delayed interim."""
    earlier = [each for each in reversed(context.previous) if each.cut <= analysis.cut]
    return max(earlier, key=lambda each: each.cut, default=None)


def allocations_so_far(analysis: Analysis, context: ReportContext) -> Sequence[AllocationPoint]:
    """List the allocations before this analysis, so that a reissued report omits those that its adoption
    brought about.
    """
    return [point for point in context.allocations if point.at < analysis.cut or point.enrolled < analysis.enrolled]


def new_observations(analysis: Analysis, last: Analysis) -> str:
    totals = [f"{key} {_total(last, key)} → {_total(analysis, key)}" for key in ("toxicities", "discharges", "deaths")]
    return f"Then and now: patients {last.enrolled} → {analysis.enrolled}, {', '.join(totals)}."


def _total(analysis: Analysis, key: str) -> int:
    return sum(getattr(arm, key) for arm in analysis.arms.values())


def changes_of_status(analysis: Analysis, last: Analysis, labels: Mapping[str, str]) -> list[str]:
    """Arms that have opened since, and those whose status is not what the last analysis recommended."""
    groups = defaultdict(list)
    for name, arm in analysis.experimental_arms.items():
        before, label = last.experimental_arms.get(name), labels[name]
        if before is None:
            groups["opened"].append(label)
        elif before.decision is not (arm.previous_decision or Decision.CONTINUE):
            advice = formats.decision(before.decision)
            groups[f"{_STATUS_WORDS[arm.previous_decision]}, though the recommendation was “{advice}”"].append(label)
    if last.add_arm and last.add_arm not in analysis.arms:
        groups["did not open, though the recommendation was to add it"].append(labels.get(last.add_arm, last.add_arm))
    return [f"A{_arms(names)[1:]} {what}." for what, names in groups.items()]


def arm_changes(analysis: Analysis, last: Analysis) -> list[ArmChange]:
    return [
        ArmChange(name, last.experimental_arms[name], arm)
        for name, arm in analysis.arms_under_review.items()
        if name in last.experimental_arms
    ]


def fragile_decisions(analysis: Analysis) -> list[str]:
    """The arms whose recommendation changes under some other assumption."""
    rows = analysis.trust.sensitivity if analysis.trust else []
    return [name for name in analysis.experimental_arms if any(not row.holds.get(name, True) for row in rows)]
