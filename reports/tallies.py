"""These functions compute the descriptive statistics of an arm or of the whole trial, with no model."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from statistics import median

from rules.analysis.data_gaps import Gap
from rules.cut import DataAtCut
from rules.follow_up import Course, course_ends_at
from rules.protocol import CONTROL, Protocol
from rules.records import AdverseEvent, hours_between

DAYS_PER_MONTH = 365.25 / 12


@dataclass(frozen=True)
class Flow:
    """Where each patient stood at the cut or at the end of efficacy follow-up.

    The six from `discharged` on add up to `randomised`, which includes those randomised `in_error`.
    """

    randomised: int
    dosed: int
    discharged: int
    died_in_icu: int
    withdrew: int
    still_in_icu: int
    being_followed: int
    no_outcome: int
    in_error: int = 0


@dataclass(frozen=True)
class Completeness:
    """`doses_due` are the regimen's doses that fell due by the cut, before any toxicity, death or withdrawal."""

    randomised: int
    with_outcome: int
    doses_given: int
    doses_due: int
    deviations: int
    dosed: int
    sampled: int
    pk_samples: int
    pd_samples: int
    below_limit: int


@dataclass(frozen=True)
class Spread:
    n: int
    median: float
    least: float
    most: float


@dataclass(frozen=True)
class TermCounts:
    """Patients with the term, by arm: at any grade, and at each grade that was somebody's worst."""

    term: str
    any_grade: Counter[str]
    by_grade: dict[int, Counter[str]]


@dataclass(frozen=True)
class Accrual:
    """`per_month` is None until there is a week to average over, and `planned` if the protocol has no plan."""

    first: datetime
    latest: datetime
    per_month: float | None
    planned: int | None


def flow(protocol: Protocol, courses: Sequence[Course]) -> Flow:
    places = Counter(_place(protocol, course) for course in courses)
    names = ("discharged", "died_in_icu", "withdrew", "still_in_icu", "being_followed", "no_outcome")
    dosed, in_error = sum(bool(c.doses) for c in courses), sum(bool(c.patient.randomised_in_error) for c in courses)
    return Flow(len(courses), dosed, **{name: places[name] for name in names}, in_error=in_error)


def _place(protocol: Protocol, course: Course) -> str:
    if course.efficacy is None:
        return "no_outcome"
    if course.efficacy.event:
        return "discharged"
    if course.died_in_icu:
        return "died_in_icu"
    if course.efficacy.time_h >= protocol.efficacy.follow_up_h - 1e-6:
        return "still_in_icu"
    withdrawn_at = course.outcome and course.outcome.withdrawn_at
    if withdrawn_at and hours_between(course.patient.randomised_at, withdrawn_at) <= protocol.efficacy.follow_up_h:
        return "withdrew"
    return "being_followed"


def completeness(protocol: Protocol, courses: Sequence[Course], cut: datetime) -> Completeness:
    samples = [sample for course in courses for sample in course.samples]
    drugs = {name for name, assay in protocol.pkpd.assays.items() if assay.is_drug}
    return Completeness(
        randomised=len(courses),
        with_outcome=sum(course.efficacy is not None for course in courses),
        doses_given=sum(len(course.doses) for course in courses),
        doses_due=sum(_doses_due(protocol, course, cut) for course in courses),
        deviations=sum(dose.deviation for course in courses for dose in course.doses),
        dosed=sum(bool(course.doses) for course in courses),
        sampled=sum(bool(course.doses and course.samples) for course in courses),
        pk_samples=sum(sample.analyte in drugs for sample in samples),
        pd_samples=sum(sample.analyte not in drugs for sample in samples),
        below_limit=sum(sample.value is None for sample in samples),
    )


def _doses_due(protocol: Protocol, course: Course, cut: datetime) -> int:
    if course.patient.arm == CONTROL:
        return 0
    stops = filter(None, (cut, course_ends_at(protocol, course.patient.arm, course.outcome)))
    ends_h = [hours_between(course.origin, stop) for stop in stops]
    if course.toxicity and course.toxicity.event:
        ends_h.append(course.toxicity.time_h)
    return sum(at_h <= min(ends_h) for at_h in protocol.regimens[course.patient.arm].at_h)


def recorded_covariates(courses: Sequence[Course]) -> list[str]:
    return sorted({name for course in courses for name in course.patient.covariates})


def spread(courses: Sequence[Course], covariate: str) -> Spread | None:
    values = [course.patient.covariates[covariate] for course in courses if covariate in course.patient.covariates]
    return Spread(len(values), median(values), min(values), max(values)) if values else None


def by_site(courses: Sequence[Course]) -> dict[str | None, list[Course]]:
    """The largest site first. Empty if no patient has a site."""
    sites = defaultdict(list)
    for course in courses:
        sites[course.patient.site].append(course)
    return dict(sorted(sites.items(), key=lambda site: (-len(site[1]), site[0] or ""))) if any(sites) else {}


def events_by_term(courses: Sequence[Course], serious_only: bool = False) -> list[TermCounts]:
    """The commonest term first. Spellings that differ only in case or spacing are one term."""
    spellings: dict[str, str] = {}
    found: dict[str, list[tuple[Course, AdverseEvent]]] = defaultdict(list)
    for course in courses:
        for event in course.adverse_events:
            if event.serious or not serious_only:
                term = spellings.setdefault(" ".join(event.term.casefold().split()), event.term)
                found[term].append((course, event))
    terms = [_term_counts(term, events) for term, events in found.items()]
    return sorted(terms, key=lambda counts: (-counts.any_grade.total(), counts.term))


def any_event(courses: Sequence[Course], label: str, serious_only: bool = False) -> TermCounts:
    return _term_counts(label, [(c, e) for c in courses for e in c.adverse_events if e.serious or not serious_only])


def _term_counts(term: str, events: Iterable[tuple[Course, AdverseEvent]]) -> TermCounts:
    worst: dict[tuple[str, str], int] = {}
    for course, event in events:
        patient = course.patient.patient_id, course.patient.arm
        worst[patient] = max(event.grade, worst.get(patient, 0))
    by_grade = {
        grade: Counter(arm for (_, arm), theirs in worst.items() if theirs == grade)
        for grade in sorted(set(worst.values()))
    }
    return TermCounts(term, Counter(arm for _, arm in worst), by_grade)


def deaths(courses: Sequence[Course]) -> list[Course]:
    """Everyone known to have died by the cut, within follow-up or after it."""
    return [course for course in courses if course.outcome and course.outcome.died_at]


def deaths_after_follow_up(courses: Sequence[Course]) -> Counter[str]:
    """Count the deaths after follow-up by arm. The analysis's own counts, and its rule on deaths, leave these out."""
    return Counter(course.patient.arm for course in deaths(courses) if course.died_h is None)


def serious_events(courses: Sequence[Course]) -> list[tuple[Course, AdverseEvent]]:
    events = [(course, event) for course in courses for event in course.adverse_events if event.serious]
    return sorted(events, key=lambda pair: pair[1].onset_at)


def assumed_hours(data_at_cut: DataAtCut) -> Mapping[str, int]:
    """How many rows of each table came with a date alone."""
    data = data_at_cut.data
    return {
        "adverse_events": sum(event.hour_assumed for event in data.adverse_events),
        "doses": sum(dose.hour_assumed for dose in data.doses),
        "outcomes": sum(outcome.hour_assumed for outcome in data.outcomes),
    }


def gaps_by_kind(gaps: Iterable[Gap]) -> dict[str, list[str]]:
    """The patients with each kind of gap, however many hours behind each one is."""
    kinds = defaultdict(list)
    for gap in gaps:
        kinds[gap.kind[:1].upper() + gap.kind[1:]].append(gap.patient_id)
    return dict(kinds)


def accrual(protocol: Protocol, data_at_cut: DataAtCut, maximum: int) -> Accrual | None:
    patients = data_at_cut.data.patients
    if not patients:
        return None
    first, latest = patients[0].randomised_at, patients[-1].randomised_at
    elapsed = (latest if len(patients) >= maximum else data_at_cut.cut) - first
    months, plan = elapsed / timedelta(days=DAYS_PER_MONTH), protocol.enrolment.planned_per_month
    per_month = len(patients) / months if elapsed >= timedelta(days=7) else None
    return Accrual(first, latest, per_month, min(round(plan * months), maximum) if plan else None)
