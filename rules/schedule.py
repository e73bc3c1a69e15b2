"""The schedule says when analyses fall due, and when enrolment ends."""

from datetime import datetime, timedelta
from enum import StrEnum

from rules.arms import ArmHistory, Decision
from rules.protocol import Protocol
from rules.records import TrialData


class Kind(StrEnum):
    INTERIM = "interim"
    FINAL = "final"
    SAFETY = "safety"


def possible_decisions(kind: Kind) -> tuple[Decision, ...]:
    """The decisions that fit a kind of analysis. An arm is inconclusive only at the final one, where none continues."""
    excluded = Decision.CONTINUE if kind is Kind.FINAL else Decision.INCONCLUSIVE
    return tuple(decision for decision in Decision if decision is not excluded)


def maximum_enrolment(protocol: Protocol, history: ArmHistory) -> int:
    enrolment = protocol.enrolment
    return enrolment.maximum + enrolment.extra_per_added_arm * len(history.added_arms(protocol))


def open_maximum(protocol: Protocol, enrolled: int) -> int:
    """The maximum by the protocol's own figures, since the one in force tells whether an arm is being added."""
    plan = protocol.enrolment
    return plan.maximum if enrolled <= plan.maximum else plan.maximum + plan.max_added_arms * plan.extra_per_added_arm


def interim_sizes(protocol: Protocol, maximum: int) -> list[int]:
    """The number of patients at each scheduled interim. None falls at the maximum, or above it."""
    every, listed = protocol.enrolment.interim_every, protocol.enrolment.interim_at
    return list(range(every, maximum, every)) if every else [size for size in listed or () if size < maximum]


def next_analysis_size(protocol: Protocol, enrolled: int, maximum: int) -> int:
    """The number of patients at the next scheduled analysis: the next interim's threshold, or else the maximum."""
    return next((size for size in interim_sizes(protocol, maximum) if size > enrolled), maximum)


def next_interim(protocol: Protocol, history: ArmHistory, enrolled: int) -> int | None:
    """The first threshold above `enrolled`, or None if the maximum comes first."""
    maximum = maximum_enrolment(protocol, history)
    threshold = next_analysis_size(protocol, enrolled, maximum)
    return threshold if threshold < maximum else None


def enrolment_has_ended(protocol: Protocol, history: ArmHistory, enrolled: int) -> bool:
    """Enrolment ends at the maximum, or when no arm is open. An interim that awaits adoption may still add an arm."""
    return enrolled >= maximum_enrolment(protocol, history) or not history.open_arms


def interim_cut(protocol: Protocol, threshold_reached_at: datetime) -> datetime:
    return threshold_reached_at + timedelta(hours=protocol.enrolment.cut_delay_h)


def final_cut(protocol: Protocol, data: TrialData) -> datetime:
    """When the last patient's follow-up ends: efficacy's from randomisation, toxicity's from the first dose.

    A discharge at the very end of follow-up must still be watched for `sustained_h`.
    """
    first_doses: dict[str, datetime] = {}
    for dose in data.doses:
        first_doses[dose.patient_id] = min(dose.dosed_at, first_doses.get(dose.patient_id, dose.dosed_at))
    efficacy_h = protocol.efficacy.follow_up_h + protocol.efficacy.sustained_h
    ends = [patient.randomised_at + timedelta(hours=efficacy_h) for patient in data.patients]
    ends += [dosed_at + timedelta(hours=protocol.toxicity.follow_up_h) for dosed_at in first_doses.values()]
    return max(ends)
