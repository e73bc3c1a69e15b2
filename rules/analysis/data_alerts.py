"""These alerts report data that may mislead the models. Where it can, each repeats the analysis without the fault."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from rules.analysis.decisions import recommend
from rules.analysis.evidence import Evidence, Options
from rules.analysis.harm_alerts import graduating, patient_ids
from rules.analysis.outliers import Outlier, outlying_samples
from rules.analysis.result import Alert, Analysis
from rules.analysis.tally import tally
from rules.analysis.toxicity_fit import misfits
from rules.analysis.two_stage import FittedModels, fit_models, fit_outcome_models
from rules.arms import ArmHistory, Decision
from rules.cut import DataAtCut
from rules.follow_up import ENTRY_GRACE_H, Course, courses
from rules.protocol import Protocol
from rules.records import Outcome, hours_between
from rules.schedule import Kind
from rules.wording import count_of, listed, some_of

MOST_MISSING_FOLLOW_UP = 0.10
MOST_UNOBSERVED_TOXICITY_WINDOW = 0.5
SUSTAINED_H = 72

_WOULD = {
    Decision.CONTINUE: "continue",
    Decision.GRADUATE: "graduate",
    Decision.STOP_SAFETY: "stop for safety",
    Decision.STOP_FUTILITY: "stop for futility",
    Decision.INCONCLUSIVE: "be inconclusive",
}


@dataclass(frozen=True)
class Repeatable:
    """An analysis with all that is needed to repeat it on other data. `fitted` is None under an `estimator`."""

    protocol: Protocol
    data_at_cut: DataAtCut
    courses: Sequence[Course]
    history: ArmHistory
    options: Options
    fitted: FittedModels | None
    analysis: Analysis

    def changes(self, changed: Sequence[Course], refit_pkpd: bool = False) -> list[str]:
        """Repeat the analysis on `changed`, and describe each recommendation that differs."""
        protocol, analysis = self.protocol, self.analysis
        evidence = self._evidence(changed, refit_pkpd)
        again = recommend(protocol, evidence, tally(protocol, changed), self.history, analysis.kind, analysis.cut)
        found = [f"{arm} would {_WOULD[now]}" for arm, now in again.decisions.items() if now != analysis.decisions[arm]]
        if again.add_arm != analysis.add_arm:
            found.append(f"{again.add_arm or 'no arm'} would be added")
        return found

    def _evidence(self, changed: Sequence[Course], refit_pkpd: bool) -> Evidence:
        seed, effort = self.analysis.seed, self.options.effort
        if self.fitted and not refit_pkpd:
            return fit_outcome_models(self.fitted.inputs, changed, self.fitted.individual)
        if self.options.estimator:
            return self.options.estimator(self.protocol, changed, seed, effort)
        by_quadrature = self.protocol.model_copy(update={"engine": "quadrature"})
        # As at an interim, which leaves out only the standard errors.
        return fit_models(by_quadrature, changed, Kind.INTERIM, seed, Options.bare(effort)).evidence


def _repeated(code: str, concerned: Sequence[Course], finding: str, supposing: str, changes: list[str]) -> Alert:
    """Make an alert that holds if the repeated analysis changed a recommendation."""
    arms = {course.patient.arm for course in concerned}
    return Alert(
        code=code,
        arm=arms.pop() if len(arms) == 1 else None,
        patients=patient_ids(concerned),
        text=f"{finding} {supposing}, {listed(changes) if changes else 'no recommendation changes'}.",
        holds=bool(changes),
    )


def outlying_sample(run: Repeatable) -> Iterator[Alert]:
    if not (run.fitted and run.fitted.pkpd.summary.observations):
        return
    if not (outliers := outlying_samples(run.protocol, run.fitted.pkpd.population, run.courses)):
        return
    left_out = {outlier.sample for outlier in outliers}
    without = [replace(c, samples=[s for s in c.samples if s not in left_out]) for c in run.courses]
    by_id = {course.patient.patient_id: course for course in run.courses}
    named = [_describe(outlier, by_id[outlier.sample.patient_id]) for outlier in outliers]
    one = len(outliers) == 1
    yield _repeated(
        "outlying_sample",
        [by_id[patient] for patient in dict.fromkeys(outlier.sample.patient_id for outlier in outliers)],
        f"{'A sample is' if one else f'{len(outliers)} samples are'} far from the patient's others: "
        f"{some_of(named, 8)}.",
        f"Without {'it' if one else 'them'}",
        run.changes(without, refit_pkpd=True),
    )


def _describe(outlier: Outlier, course: Course) -> str:
    sample, fold = outlier.sample, max(outlier.fold, 1 / outlier.fold)
    rounded = float(f"{fold:.2g}")
    times = f"about {rounded:.0f}" if fold < 1e4 else "over 10,000"
    return (
        f"{sample.patient_id}'s {sample.analyte} sample at {hours_between(course.origin, sample.sampled_at):.1f} h "
        f"({times} times too {'high' if outlier.fold > 1 else 'low'})"
    )


def missing_follow_up(run: Repeatable) -> Iterator[Alert]:
    hours = [(course, *_efficacy_hours(run.protocol, course, run.analysis.cut)) for course in run.courses]
    shares = _missing_shares(hours)
    if not shares or (max(shares.values()) <= MOST_MISSING_FOLLOW_UP and not graduating(run.analysis)):
        return
    lost = [course for course, _, missing_h in hours if missing_h]
    yield _repeated(
        "missing_follow_up",
        lost,
        f"Follow-up is missing or withdrawn for {count_of(len(lost), 'patient')}: of the hours due, {_by_arm(shares)}.",
        "With those patients still in the ICU",
        run.changes(_still_in_icu(run, lost)),
    )


def _efficacy_hours(protocol: Protocol, course: Course, cut: datetime) -> tuple[float, float]:
    """The hours of follow-up that were due, and those missing. It is complete at a discharge or a death in the ICU."""
    followed_h = course.efficacy.time_h if course.efficacy else 0.0
    if course.died_in_icu and course.died_h is not None:
        return course.died_h, 0.0
    if course.efficacy and course.efficacy.event:
        return followed_h, 0.0
    since_h = hours_between(course.patient.randomised_at, cut) - (0 if course.withdrew else ENTRY_GRACE_H)
    due_h = max(min(since_h, protocol.efficacy.follow_up_h), followed_h)
    return due_h, round(due_h - followed_h, 6)


def _missing_shares(hours: Iterable[tuple[Course, float, float]]) -> dict[str, float]:
    """From each patient's hours due and missing, the share missing in each arm that misses any, the largest first."""
    due: Counter[str] = Counter()
    missing: Counter[str] = Counter()
    for course, due_h, missing_h in hours:
        due.update({course.patient.arm: due_h})
        missing.update({course.patient.arm: missing_h})
    shares = {arm: missing[arm] / due[arm] for arm in due if missing[arm] > 0}
    return dict(sorted(shares.items(), key=lambda item: -item[1]))


def _by_arm(shares: dict[str, float]) -> str:
    return listed([f"{f'{share:.0%}' if share >= 0.01 else 'under 1%'} on {arm}" for arm, share in shares.items()])


def _still_in_icu(run: Repeatable, lost: Sequence[Course]) -> list[Course]:
    """Follow the `lost` to the cut without a discharge. Their follow-up for toxicity stays as it was."""
    cut, data = run.data_at_cut.cut, run.data_at_cut.data
    supposed = {
        c.patient.patient_id: Outcome(c.patient.patient_id, None, c.outcome.died_at if c.outcome else None, None, cut)
        for c in lost
    }
    outcomes = tuple(({outcome.patient_id: outcome for outcome in data.outcomes} | supposed).values())
    changed = courses(run.protocol, DataAtCut(cut, replace(data, outcomes=outcomes)))
    return [replace(new, toxicity=old.toxicity) for new, old in zip(changed, run.courses, strict=True)]


def death_after_discharge(run: Repeatable) -> Iterator[Alert]:
    window = timedelta(hours=SUSTAINED_H)
    died = [
        c
        for c in run.courses
        if c.discharged_at and c.outcome and c.outcome.died_at and c.outcome.died_at <= c.discharged_at + window
    ]
    if not died:
        return
    efficacy = run.protocol.efficacy.model_copy(update={"sustained_h": SUSTAINED_H})
    arms = Counter(course.patient.arm for course in died)
    yield _repeated(
        "death_after_discharge",
        died,
        f"A discharge counts as a success for {count_of(len(died), 'patient')} who died within {SUSTAINED_H} h of it: "
        f"{listed([f'{count} on {arm}' for arm, count in arms.most_common()])}.",
        f"If a discharge had to last {SUSTAINED_H} h",
        run.changes(courses(run.protocol.model_copy(update={"efficacy": efficacy}), run.data_at_cut)),
    )


def toxicity_misfit(run: Repeatable) -> Iterator[Alert]:
    dosed, edges_h = [course for course in run.courses if course.toxicity], run.protocol.toxicity_edges_h
    for misfit in misfits(run.fitted.toxicity, edges_h, dosed, run.analysis.seed) if run.fitted and dosed else ():
        yield Alert(
            code="toxicity_misfit",
            arm=misfit.arm,
            patients=misfit.patients,
            text=f"The toxicity model does not fit {misfit.arm}: from {misfit.start_h:g} to {misfit.end_h:g} h it "
            f"expects {misfit.expected:.1f} toxicities, and the arm had {len(misfit.patients)}. "
            "It may be charging one arm's toxicity to another. Check the times of onset.",
        )
    hours = [(course, *_toxicity_hours(run.protocol, course, run.analysis.cut)) for course in dosed]
    if shares := {arm: s for arm, s in _missing_shares(hours).items() if s > MOST_UNOBSERVED_TOXICITY_WINDOW}:
        yield Alert(
            code="toxicity_misfit",
            arm=next(iter(shares)) if len(shares) == 1 else None,
            patients=patient_ids(c for c, _, missing_h in hours if missing_h and c.patient.arm in shares),
            text=f"Most of the follow-up for toxicity that was due went unobserved: {_by_arm(shares)}. "
            f"The model carries the hazard that it saw on to {run.protocol.toxicity.follow_up_h:g} h, "
            "so cumulative toxicity may be far off.",
        )


def _toxicity_hours(protocol: Protocol, course: Course, cut: datetime) -> tuple[float, float]:
    """The hours of the toxicity window that were due, and those unobserved. It ends at a toxicity or a death."""
    assert course.toxicity
    followed_h = course.toxicity.time_h
    if course.toxicity.event:
        return followed_h, 0.0
    died_at = course.outcome.died_at if course.outcome else None
    until = min(cut - timedelta(hours=ENTRY_GRACE_H), died_at or cut)
    due_h = max(min(hours_between(course.origin, until), protocol.toxicity.follow_up_h), followed_h)
    return due_h, round(due_h - followed_h, 6)
