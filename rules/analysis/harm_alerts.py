"""These alerts report harm that the decision rules do not see, or do not act on."""

from collections.abc import Iterable, Iterator, Sequence

from models.proportions import probability_higher
from rules.analysis.added_exposure import RECOMMENDED_LIMIT
from rules.analysis.decisions import exposure_breach
from rules.analysis.reasons import own_counts
from rules.analysis.result import Alert, Analysis
from rules.analysis.tally import ObservedToxicity
from rules.arms import ArmHistory, Decision
from rules.follow_up import Course
from rules.protocol import CONTROL, Protocol
from rules.records import hours_between
from rules.wording import count_of, limit_percent, percent, some_of

OWN_COUNTS_WARN, OWN_COUNTS_HOLD = 0.90, 0.975
LEAST_DEATHS = 2
SEVERE_GRADE = 4


def graduating(analysis: Analysis) -> list[str]:
    """The arms that would stand as graduated, also those that graduated at an earlier analysis."""
    return [name for name, decision in analysis.decisions.items() if decision is Decision.GRADUATE]


def patient_ids(courses: Iterable[Course]) -> list[str]:
    return [course.patient.patient_id for course in courses]


def _on(courses: Sequence[Course], *arms: str) -> list[Course]:
    return [course for course in courses if course.patient.arm in arms]


def _yet_graduates(arms: Iterable[str], analysis: Analysis) -> str:
    names = [name for name in graduating(analysis) if name in arms]
    return f" Yet {some_of(names)} would graduate." if names else ""


def observed_toxicity(protocol: Protocol, analysis: Analysis, courses: Sequence[Course]) -> Iterator[Alert]:
    for name, arm in analysis.experimental_arms.items():
        own = ObservedToxicity.of(protocol, arm)
        if own.reach(OWN_COUNTS_WARN) and arm.decision is not Decision.STOP_SAFETY:
            yield Alert(
                code="observed_toxicity",
                arm=name,
                patients=patient_ids(c for c in _on(courses, name) if c.toxicity and c.toxicity.event),
                text=f"Toxicity on {name}: {own_counts(own, protocol, OWN_COUNTS_WARN, OWN_COUNTS_HOLD)}."
                + (_yet_graduates([name], analysis) or " It is not stopped for safety."),
                holds=arm.decision is Decision.GRADUATE or own.reach(OWN_COUNTS_HOLD),
            )


def more_deaths(protocol: Protocol, analysis: Analysis, courses: Sequence[Course]) -> Iterator[Alert]:
    """Compare each arm, and all together, with control, on every death known at the cut."""
    threshold, controls = protocol.deaths.warn_probability, _on(courses, CONTROL)
    control_deaths = sum(course.died for course in controls)
    with_patients = [name for name, arm in analysis.experimental_arms.items() if arm.n]
    groups: dict[str | None, list[str]] = {name: [name] for name in with_patients}
    if len(with_patients) > 1:
        groups[None] = with_patients
    for name, arms in groups.items():
        members = _on(courses, *arms)
        dead = [course for course in members if course.died]
        p_more = probability_higher(len(dead), len(members), control_deaths, len(controls))
        if len(dead) >= LEAST_DEATHS and p_more >= threshold:
            late, graduates = sum(course.died_h is None for course in dead), _yet_graduates(arms, analysis)
            yield Alert(
                code="more_deaths",
                arm=name,
                patients=patient_ids(dead),
                text=f"Deaths: {len(dead)} of {len(members)} on {name or 'all regimens together'}"
                f"{f' ({late} after follow-up)' if late else ''}, against {control_deaths} of {len(controls)} on "
                f"control. The chance of more deaths than on control is {percent(p_more, threshold)}.{graduates} "
                "With 25% mortality, an alert at 90% comes by chance in about three trials in ten.",
                holds=bool(graduates),
            )


def severe_related_event(protocol: Protocol, analysis: Analysis, courses: Sequence[Course]) -> Iterator[Alert]:
    for name, arm in analysis.arms.items():
        events = [e for c in _on(courses, name) for e in c.adverse_events if e.related and e.grade >= SEVERE_GRADE]
        if events:
            patients = list(dict.fromkeys(event.patient_id for event in events))
            worst_first = sorted(events, key=lambda event: -event.grade)
            kinds = list(dict.fromkeys(f"{event.term} (grade {event.grade})" for event in worst_first))
            graduates = _yet_graduates([name], analysis)
            yield Alert(
                code="severe_related_event",
                arm=name,
                patients=patients,
                text=f"Related events of grade 4 or 5 in {len(patients)} of {count_of(arm.n, 'patient')} on {name}: "
                f"{some_of(kinds, 3)}.{graduates}",
                holds=bool(graduates),
            )


def added_exposure(protocol: Protocol, analysis: Analysis, history: ArmHistory) -> Iterator[Alert]:
    after = history.after(analysis.decisions, analysis.cut)
    if (name := analysis.add_arm) and (breach := exposure_breach(analysis, name, protocol, after, RECOMMENDED_LIMIT)):
        text = f"{name} would be added, but {breach}. The toxicity model may understate its risk."
        yield Alert(code="added_exposure", arm=name, text=text, holds=True)


def control_toxicity(protocol: Protocol, analysis: Analysis, courses: Sequence[Course]) -> Iterator[Alert]:
    """Controls have no first dose, so their events are timed from randomisation."""
    controls, toxicity = _on(courses, CONTROL), protocol.toxicity
    onsets_h = {
        course.patient.patient_id: hours_between(course.patient.randomised_at, events[0].onset_at)
        for course in controls
        if (events := course.counted_events(protocol))
    }
    for name, within_h, limit in (
        ("cumulative", toxicity.follow_up_h, toxicity.cumulative_limit),
        ("acute", protocol.toxicity_edges_h[1], toxicity.acute_limit),
    ):
        patients = [patient for patient, onset_h in onsets_h.items() if onset_h <= within_h]
        if patients and len(patients) / len(controls) > limit / 2:
            text = (
                f"On control, {len(patients)} of {count_of(len(controls), 'patient')} had a counted event within "
                f"{within_h:g} h, which is over half of the {name} limit of {limit_percent(limit)}. The toxicity model "
                "charges every such event on a regimen to the drug, so it may stop a harmless arm."
            )
            yield Alert(code="control_toxicity", arm=CONTROL, patients=patients, text=text)
            return


def event_without_dose(protocol: Protocol, analysis: Analysis, courses: Sequence[Course]) -> Iterator[Alert]:
    for name in analysis.experimental_arms:
        if patients := patient_ids(c for c in _on(courses, name) if not c.doses and c.counted_events(protocol)):
            text = (
                f"A counted event but no dose is on record for {count_of(len(patients), 'patient')} on {name}: "
                f"{some_of(patients)}. Until the doses are entered, these events are in no estimate of toxicity."
            )
            yield Alert(code="event_without_dose", arm=name, patients=patients, text=text)
