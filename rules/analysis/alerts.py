"""These functions write an analysis's warnings and notes, which a reader needs beside the recommendations."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime

from rules.analysis.biomarker_course import controls_move, not_a_level, not_a_logarithm
from rules.analysis.data_gaps import unconfirmed_discharge
from rules.analysis.decisions import BORDERLINE
from rules.analysis.result import Alert, Analysis, Trust
from rules.analysis.subjects import is_treated
from rules.analysis.tally import Tally
from rules.arms import ArmHistory, Decision
from rules.follow_up import Course
from rules.protocol import CONTROL, Protocol
from rules.records import hours_between
from rules.schedule import Kind, next_analysis_size
from rules.wording import count_of, limit_percent, listed, percent

SMALL_SHARE = 0.02
HARM_PROBABILITY = 0.90


def warnings(
    protocol: Protocol, analysis: Analysis, tally: Tally, courses: Sequence[Course], history: ArmHistory
) -> list[str]:
    """List every warning, the gravest first. Those already in `analysis` come from the models."""
    of_fit = analysis.pkpd.warnings if analysis.pkpd else []
    about_omega = [warning for warning in of_fit if "omega_" in warning and not warning.startswith("Not converged")]
    of_fit = [warning for warning in of_fit if warning not in about_omega]
    unconverged = analysis.pkpd is not None and not analysis.pkpd.converged
    found = [
        *(alert.text for alert in analysis.alerts if alert.holds),
        *analysis.reservations,
        *controls_move(protocol, courses),
        *not_a_level(protocol, analysis.pkpd),
        *not_a_logarithm(protocol, courses),
        *(alert.text for alert in analysis.alerts),
        *_deaths(protocol, tally, analysis.alerts),
        *(of_fit if unconverged else ()),
        *analysis.warnings,
        *(_randomised(analysis.trust) if analysis.trust else ()),
        *(_efficacy_checks(protocol, analysis, analysis.trust) if analysis.trust else ()),
        *_decisions(protocol, analysis),
        *_conduct(protocol, analysis, courses, history),
        *_thin_data(protocol, analysis, courses),
        *(analysis.cross_check.failures if analysis.cross_check else ()),
        *(() if unconverged else of_fit),
    ]
    return _ending_with(list(dict.fromkeys(found)), about_omega)


def _ending_with(found: list[str], about_omega: list[str]) -> list[str]:
    """A warning about an ω may close the list but never opens it, since a reader would take it for the worst news.

    An ω at zero is harmless, so alone it is left to the fit's own warnings. Any other gets a plain sentence first.
    """
    if found:
        return [*found, *about_omega]
    if all(warning.startswith("Estimated at zero") for warning in about_omega):
        return []
    return ["The PK/PD fit, on which every estimate rests, casts doubt on the data or the model.", *about_omega]


def _deaths(protocol: Protocol, tally: Tally, alerts: Sequence[Alert]) -> Iterator[str]:
    """Compare deaths within follow-up, for each group whose deaths have raised no alert."""
    control, threshold = tally.counts[CONTROL], protocol.deaths.warn_probability
    alerted = {alert.arm for alert in alerts if alert.code == "more_deaths"}
    for arm, group in ((None, tally.pooled_deaths), *tally.deaths.items()):
        if group.reach(threshold) and arm not in alerted:
            name = arm or "all regimens together"
            yield (
                f"Deaths: {group.deaths} of {group.n} on {name}, against {control.deaths} of {control.n} on control. "
                f"The chance of more deaths than on control is {percent(group.p_more, threshold)}."
            )


def _randomised(trust: Trust) -> Iterator[str]:
    for name, comparison in (("all regimens together", trust.randomised_pooled), *trust.randomised.items()):
        if comparison and 1 - comparison.p_better >= HARM_PROBABILITY:
            yield (
                f"Discharges point to harm on {name}: by randomised comparison alone, the chance of fewer discharges "
                f"than on control is {percent(1 - comparison.p_better, HARM_PROBABILITY)}."
            )


def _efficacy_checks(protocol: Protocol, analysis: Analysis, trust: Trust) -> Iterator[str]:
    if trust.unsupported_graduations and not analysis.assigned:
        yield (
            f"The randomised comparison does not support the graduation of {listed(trust.unsupported_graduations)}. "
            "It rests on the priors and on how discharge varies with exposure within arms, which was not randomised."
        )
    if trust.failing_assigned and (assigned := analysis.assigned or trust.assigned):
        threshold = protocol.efficacy.support_threshold or protocol.efficacy.graduate_probability
        chances = [percent(assigned.regimens[arm].p_superior, threshold) for arm in trust.failing_assigned]
        yield (
            f"The assigned analysis does not confirm the graduation of {listed(trust.failing_assigned)}. Going only by "
            f"the regimen that patients were randomised to, the chance of benefit is {listed(chances)}, short of "
            f"{limit_percent(threshold)}. In a small trial this also happens to many drugs that work."
        )
    if trust.misfits:
        gaps = [
            f"{percent(miss.observed)} of {f'patients on {miss.arm}' if miss.arm else 'all patients'} had left alive "
            f"by {miss.time_h:g} h, against {percent(miss.modelled)} in the model"
            for miss in trust.misfits
        ]
        yield f"The fitted discharge curves miss the observed ones, so the gains may be wrong: {'; '.join(gaps)}."


def _decisions(protocol: Protocol, analysis: Analysis) -> Iterator[str]:
    arms = analysis.experimental_arms
    for name, arm in arms.items():
        if arm.previous_decision is Decision.GRADUATE and arm.decision is Decision.STOP_SAFETY:
            yield f"{name} graduated earlier but now meets the safety rule, which replaces its graduation."
    if close := [name for name, arm in arms.items() if arm.borderline]:
        yield f"Borderline: a probability is within {100 * BORDERLINE:g} points of its threshold for {listed(close)}."
    added = analysis.candidates.get(analysis.add_arm or "")
    if added and added.gain:
        margins = (
            protocol.toxicity.acute_limit - added.acute_toxicity.mean,
            protocol.toxicity.cumulative_limit - added.cumulative_toxicity.mean,
            added.gain.mean - protocol.efficacy.margin,
        )
        if min(margins) <= BORDERLINE:
            yield f"Borderline: {analysis.add_arm} qualifies to be added by {100 * BORDERLINE:g} points or less."
    if starved := [arm for arm, share in analysis.allocation.items() if share < SMALL_SHARE]:
        yield (
            f"Open, but allocated under {limit_percent(SMALL_SHARE)} of patients: {listed(starved)}. "
            "The protocol can set a smallest share for each open arm."
        )


def _conduct(protocol: Protocol, analysis: Analysis, courses: Sequence[Course], history: ArmHistory) -> Iterator[str]:
    if analysis.kind is Kind.FINAL:
        ongoing = sum(_follow_up_left_h(protocol, course, analysis.cut) > 0 for course in courses)
        if ongoing:
            yield f"This final analysis comes before the end of follow-up for {count_of(ongoing, 'patient')}."
    first_analysis = next_analysis_size(protocol, 0, analysis.maximum)
    adapts = protocol.enrolment.allocation == "adaptive" and analysis.enrolled >= first_analysis
    if analysis.kind is Kind.SAFETY and analysis.allocation and adapts and not history.adaptation:
        yield "A safety review does not adapt the allocation. No adopted interim is on record, so it is shown as equal."
    if analysis.enrolled > analysis.maximum:
        yield f"{analysis.enrolled} patients are enrolled, above the maximum of {analysis.maximum}."
    opened = {arm.arm for arm in history.arms}
    if unopened := [name for name in analysis.experimental_arms if name not in opened]:
        yield f"No record says that {listed(unopened)} opened, so no rule is applied to it. Its patients are fitted."
    if misdosed := analysis.arms[CONTROL].dosed:
        yield (
            f"The drug was given on control to {count_of(misdosed, 'patient')}, "
            "counted as control for efficacy and as dosed for toxicity."
        )


def _thin_data(protocol: Protocol, analysis: Analysis, courses: Sequence[Course]) -> Iterator[str]:
    if missing := sum(course.efficacy is None for course in courses):
        yield f"No outcome row for {count_of(missing, 'patient')}, who add nothing to efficacy."
    if not any(arm.discharges for arm in analysis.arms.values()):
        yield "Nobody has been discharged within follow-up, so the efficacy estimates lean on the priors."
    if not any(course.efficacy for course in courses if course.patient.arm == CONTROL):
        yield "No control patient has an outcome, so the comparison with control comes from the model alone."
    if empty := [name for name, arm in analysis.experimental_arms.items() if not arm.dosed]:
        yield f"Nobody has been dosed on {listed(empty)}, so the estimates there come from the model alone."
    for name in protocol.efficacy.adjusted_covariates:
        lacking = sum(name not in course.patient.covariates for course in courses)
        if lacking > len(courses) / 10:
            yield (
                f"Efficacy is adjusted for {name}, but {lacking} of the {count_of(len(courses), 'patient')} have no "
                "value. They count as average, so the adjustment is weaker than planned."
            )
    dosed = [course for course in courses if course.doses]
    exposure = protocol.pkpd.exposure_output
    unmeasured = sum(not any(sample.analyte == exposure for sample in course.samples) for course in dosed)
    if analysis.pkpd and unmeasured > len(dosed) / 2:
        yield f"No drug concentration has been measured in {unmeasured} of the {count_of(len(dosed), 'dosed patient')}."


def notes(protocol: Protocol, courses: Sequence[Course]) -> list[str]:
    """Count the rows that the models do not use, and say why."""
    counts: Counter[str] = Counter()
    own_course = protocol.pkpd.with_own_course
    for course in courses:
        if not is_treated(course):
            unused = sum(sample.analyte not in own_course for sample in course.samples)
            counts["Samples from control patients, which the PK/PD fit does not use"] += unused
        elif not protocol.pkpd.biomarker_output:
            unused = sum(sample.analyte == "pd" for sample in course.samples)
            counts["Biomarker samples, which are not used since the protocol has no biomarker model"] += unused
        if course.doses:
            early = sum(event.onset_at < course.origin for event in course.adverse_events)
            counts["Adverse events before the first dose, which do not count as toxicity"] += early
    return [f"{what}: {count}." for what, count in counts.items() if count]


def _follow_up_left_h(protocol: Protocol, course: Course, cut: datetime) -> float:
    efficacy_h = protocol.efficacy.follow_up_h - hours_between(course.patient.randomised_at, cut)
    toxicity_h = protocol.toxicity.follow_up_h - hours_between(course.origin, cut) if course.doses else 0.0
    window = unconfirmed_discharge(protocol, course)
    return max(efficacy_h, toxicity_h, hours_between(cut, window.end) if window else 0.0)
