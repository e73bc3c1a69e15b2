"""The tally counts each arm's patients and events, and compares its deaths with control's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from models.proportions import probability_higher
from rules.analysis.result import ArmCounts
from rules.follow_up import Course
from rules.protocol import CONTROL, Protocol


@dataclass(frozen=True)
class DeathComparison:
    """DeathComparison by the end of follow-up among `n` patients, and P(more deaths than control)."""

    deaths: int
    n: int
    p_more: float

    def reach(self, threshold: float | None) -> bool:
        """Say whether P(more deaths than control) reaches `threshold`.

        With no death it never does, since the prior alone puts a small arm above a large control group.
        """
        return threshold is not None and self.deaths > 0 and self.p_more >= threshold


@dataclass(frozen=True)
class Tally:
    """The observed counts of control and every regimen, and each regimen's deaths against control's."""

    counts: Mapping[str, ArmCounts]
    deaths: Mapping[str, DeathComparison]
    pooled_deaths: DeathComparison

    @property
    def enrolled_by_arm(self) -> dict[str, int]:
        return {arm: counts.n for arm, counts in self.counts.items()}

    @property
    def enrolled(self) -> int:
        return sum(self.enrolled_by_arm.values())


def tally(protocol: Protocol, courses: Sequence[Course]) -> Tally:
    by_arm: dict[str, list[Course]] = {arm: [] for arm in (CONTROL, *protocol.regimens)}
    for course in courses:
        patient = course.patient
        if patient.arm not in by_arm:
            raise ValueError(f'patient {patient.patient_id} is on "{patient.arm}", which is not in the protocol')
        by_arm[patient.arm].append(course)
    counts = {arm: _count(members) for arm, members in by_arm.items()}

    def against_control(*arms: str) -> DeathComparison:
        deaths, n = sum(counts[arm].deaths for arm in arms), sum(counts[arm].n for arm in arms)
        return DeathComparison(deaths, n, probability_higher(deaths, n, counts[CONTROL].deaths, counts[CONTROL].n))

    return Tally(counts, {arm: against_control(arm) for arm in protocol.regimens}, against_control(*protocol.regimens))


def _count(courses: Sequence[Course]) -> ArmCounts:
    return ArmCounts(
        n=len(courses),
        dosed=sum(bool(course.doses) for course in courses),
        toxicities=sum(course.toxicity.event for course in courses if course.toxicity),
        discharges=sum(course.efficacy.event for course in courses if course.efficacy),
        deaths=sum(course.died_h is not None for course in courses),
    )
