"""The tally counts each arm's patients and events, and compares its deaths with control's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from models.proportions import probability_above, probability_higher
from rules.analysis.result import ArmCounts
from rules.follow_up import Course
from rules.protocol import CONTROL, Protocol


@dataclass(frozen=True)
class DeathComparison:
    """Deaths by the end of follow-up among `n` patients, and P(more deaths than control)."""

    deaths: int
    n: int
    p_more: float

    def reach(self, threshold: float | None) -> bool:
        """Say whether P(more deaths than control) reaches `threshold`.

        With no death it never does, since the prior alone puts a small arm above a large control group.
        """
        return threshold is not None and self.deaths > 0 and self.p_more >= threshold


@dataclass(frozen=True)
class ObservedToxicity:
    """An arm's own toxicities, in the first interval and in all of follow-up, and the chance that each rate reaches
    its limit. No model is involved, so safe arms cannot dilute a toxic one.
    """

    dosed: int
    acute: int
    cumulative: int
    p_acute: float
    p_cumulative: float

    @classmethod
    def of(cls, protocol: Protocol, counts: ArmCounts) -> "ObservedToxicity":
        limits, dosed, acute = protocol.toxicity, counts.dosed, counts.acute_toxicities or 0
        p_acute = probability_above(limits.acute_limit, acute, dosed)
        p_cumulative = probability_above(limits.cumulative_limit, counts.toxicities, dosed)
        return cls(dosed, acute, counts.toxicities, p_acute, p_cumulative)

    def by_ground(self) -> tuple[float, float]:
        """The acute and the cumulative chance, as the rule reads them.

        With no toxicity a chance counts as 0, since the prior alone puts a small arm above a low limit.
        """
        return self.p_acute if self.acute else 0.0, self.p_cumulative if self.cumulative else 0.0

    def reach(self, threshold: float | None) -> bool:
        return threshold is not None and max(self.by_ground()) >= threshold


@dataclass(frozen=True)
class Tally:
    """The observed counts of control and every regimen, with each regimen's deaths and own toxicity."""

    counts: Mapping[str, ArmCounts]
    deaths: Mapping[str, DeathComparison]
    pooled_deaths: DeathComparison
    toxicity: Mapping[str, ObservedToxicity]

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
    first_interval_h = protocol.toxicity_edges_h[1]
    counts = {arm: _count(protocol, members, first_interval_h) for arm, members in by_arm.items()}

    def against_control(*arms: str) -> DeathComparison:
        deaths, n = sum(counts[arm].deaths for arm in arms), sum(counts[arm].n for arm in arms)
        return DeathComparison(deaths, n, probability_higher(deaths, n, counts[CONTROL].deaths, counts[CONTROL].n))

    return Tally(
        counts,
        {arm: against_control(arm) for arm in protocol.regimens},
        against_control(*protocol.regimens),
        {arm: ObservedToxicity.of(protocol, counts[arm]) for arm in protocol.regimens},
    )


def _count(protocol: Protocol, courses: Sequence[Course], first_interval_h: float) -> ArmCounts:
    onsets_h = [course.toxicity.time_h for course in courses if course.toxicity and course.toxicity.event]
    return ArmCounts(
        n=len(courses),
        dosed=sum(bool(course.doses) for course in courses),
        toxicities=len(onsets_h),
        discharges=sum(course.efficacy.event for course in courses if course.efficacy),
        deaths=sum(course.died_h is not None for course in courses),
        acute_toxicities=sum(onset_h <= first_interval_h for onset_h in onsets_h),
        events_to_cut=sum(bool(course.counted_events(protocol)) for course in courses),
        deaths_to_cut=sum(course.died for course in courses),
    )
