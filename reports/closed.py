"""The closed report gives results by arm, for the DSMB and its statistician alone."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from reports import summary, tallies
from reports.context import ReportContext
from reports.efficacy import efficacy_values
from reports.figures import bars, enrolment, outcomes
from reports.fit import fit_values
from reports.rendering import first_that_fits, html_to_pdf, render_html
from reports.signing import StatedHashes
from rules.allocation import probability_best
from rules.analysis.alerts import SMALL_SHARE
from rules.analysis.data_gaps import find_gaps
from rules.analysis.result import Analysis
from rules.analysis.tally import ObservedToxicity
from rules.arms import Decision
from rules.cut import DataAtCut
from rules.follow_up import Course, courses
from rules.protocol import CONTROL, Protocol
from rules.schedule import next_analysis_size

_MOST_ARMS_ON_ONE_PAGE = 24


def closed_report(protocol: Protocol, data_at_cut: DataAtCut, analysis: Analysis, context: ReportContext) -> bytes:
    """The PDF, not yet sealed. Page one stands alone, and all that follows supports it."""
    values = closed_values(protocol, data_at_cut, analysis, context)
    layout = first_that_fits("closed/page_one.html", _layouts(analysis), **values)
    html = render_html("closed/report.html", **values, **layout)
    return html_to_pdf(html, StatedHashes(context.audit_head, values["digest"]).as_properties())


def closed_values(
    protocol: Protocol, data_at_cut: DataAtCut, analysis: Analysis, context: ReportContext, section: str | None = None
) -> dict[str, Any]:
    """What the template `closed/SECTION.html` needs, with only that section's plots drawn. None is every section."""
    if (analysis.trial_id, analysis.cut) != (protocol.id, data_at_cut.cut):
        raise ValueError("the analysis is not that of this protocol and this cut")
    patients = courses(protocol, data_at_cut)
    values = _page_one(protocol, patients, analysis, context)
    if section == "page_one":
        return values
    values |= _tables(protocol, data_at_cut, patients, analysis)
    values |= efficacy_values(protocol, analysis, data_at_cut.data.patients)
    labels = values["labels"]
    if section in (None, "patients"):
        values |= _enrolment_plots(protocol, data_at_cut, analysis, context, labels)
    if section in (None, "efficacy"):
        values["benefit_plot"] = outcomes.benefit_against_risk(protocol, analysis, labels)
    if section in (None, "trust"):
        values["discharge_plots"] = _discharge_plots(analysis, labels)
    if section in (None, "pkpd"):
        assays = protocol.pkpd.assays.values()
        quantities = {assay.name: assay.label + (f" ({assay.unit})" if assay.unit else "") for assay in assays}
        values |= fit_values(analysis.pkpd, analysis.diagnostics, quantities, compact=True, model=protocol.pkpd.model)
    if section in (None, "appendix"):
        values["digest"] = data_at_cut.digest()
    return values


def _layouts(analysis: Analysis) -> Iterator[dict[str, Any]]:
    """Yield the layouts of page one, the fullest first. Whatever one leaves out follows on the next page."""
    warnings = len(analysis.warnings)
    if len(analysis.arms) <= 6:
        yield {"density": "roomy", "brief": False, "warnings_shown": warnings}
    if len(analysis.arms) <= 8:
        yield {"density": "compact", "brief": False, "warnings_shown": warnings}
    if len(analysis.arms) <= _MOST_ARMS_ON_ONE_PAGE:
        yield {"density": "dense", "brief": True, "warnings_shown": warnings}
        for shown in dict.fromkeys(min(most, warnings) for most in (warnings, 10, 7, 5, 4, 3, 2, 1)):
            yield {"density": "dense densest", "brief": True, "warnings_shown": shown}
    yield {"density": "dense runs-on", "brief": True, "warnings_shown": warnings}


def _page_one(
    protocol: Protocol, patients: Sequence[Course], analysis: Analysis, context: ReportContext
) -> dict[str, Any]:
    labels, last = summary.short_labels(protocol), summary.last_analysis(analysis, context)
    past = summary.allocations_so_far(analysis, context)
    arms, sensitivity = analysis.experimental_arms, analysis.trust.sensitivity if analysis.trust else []
    return {
        "trial_id": protocol.id,
        "session": "CLOSED",
        "cut": analysis.cut,
        "protocol": protocol,
        "analysis": analysis,
        "context": context,
        "bars": bars,
        "labels": labels,
        "lettered": any(name != label for name, label in labels.items()),
        "arms": arms,
        "reviewed": analysis.arms_under_review,
        "heading": summary.heading(analysis.kind, context),
        "headline": summary.headline(analysis, labels),
        "p_own_counts": {
            name: max(ObservedToxicity.of(protocol, arm).by_ground())
            for name, arm in arms.items()
            if protocol.toxicity.observed_stop_probability and arm.toxicities
        },
        "later_deaths": tallies.deaths_after_follow_up(patients),
        "small_share": SMALL_SHARE,
        "allocation_before": past[-1].probabilities if past else {},
        "last": last,
        "new_observations": last and summary.new_observations(analysis, last),
        "changes_of_status": summary.changes_of_status(analysis, last, labels) if last else [],
        "arm_changes": summary.arm_changes(analysis, last) if last else [],
        "fragile": [labels[name] for name in summary.fragile_decisions(analysis)],
        "upsets": [row.description for row in sensitivity if not all(row.holds.values())],
        "still_dosing": {
            name: context.on_treatment[name]
            for name, arm in arms.items()
            if arm.decision is Decision.STOP_SAFETY and context.on_treatment.get(name)
        },
    }


def _tables(
    protocol: Protocol, data_at_cut: DataAtCut, patients: Sequence[Course], analysis: Analysis
) -> dict[str, Any]:
    by_arm = {arm: [course for course in patients if course.patient.arm == arm] for arm in analysis.arms}
    groups = [*by_arm.items(), (None, patients)]
    comparisons = analysis.cross_check.comparisons if analysis.cross_check else []
    covariates = tallies.recorded_covariates(patients)
    estimates = {**analysis.experimental_arms, **analysis.candidates}
    left_open = [name for name, decision in analysis.decisions.items() if decision is Decision.CONTINUE]
    left_open += [analysis.add_arm] if analysis.add_arm else []
    return {
        "regimens": {name: estimates[name] for name in protocol.regimens if name in estimates},
        "p_best": probability_best(analysis.adaptation.rankings, left_open) if analysis.adaptation else {},
        "flows": {arm: tallies.flow(protocol, members) for arm, members in groups},
        "completeness": {arm: tallies.completeness(protocol, members, analysis.cut) for arm, members in groups},
        "baseline": {name: {arm: tallies.spread(by_arm[arm], name) for arm in by_arm} for name in covariates},
        "sites": tallies.by_site(patients),
        "accrual": tallies.accrual(protocol, data_at_cut, analysis.maximum),
        "any_event": tallies.any_event(patients, "Any adverse event"),
        "any_serious_event": tallies.any_event(patients, "Any serious event", serious_only=True),
        "terms": tallies.events_by_term(patients),
        "deaths": tallies.deaths(patients),
        "serious_events": tallies.serious_events(patients),
        "largest_difference": max((abs(c.quadrature - c.nuts) for c in comparisons), default=0),
        "gaps": tallies.gaps_by_kind(find_gaps(protocol, patients, analysis.cut)),
        "assumed_hours": tallies.assumed_hours(data_at_cut),
    }


def _enrolment_plots(
    protocol: Protocol, data_at_cut: DataAtCut, analysis: Analysis, context: ReportContext, labels: Mapping[str, str]
) -> dict[str, Any]:
    return {
        "accrual_plot": enrolment.accrual(data_at_cut, analysis.maximum, protocol.enrolment.planned_per_month),
        "allocation_plots": enrolment.allocation_over_time(
            {name: labels[name] for name in (*analysis.arms, analysis.add_arm) if name} | {CONTROL: "Control"},
            [patient.arm for patient in data_at_cut.data.patients],
            summary.allocations_so_far(analysis, context),
            analysis.allocation,
            until=next_analysis_size(protocol, analysis.enrolled, analysis.maximum),
        ),
    }


def _discharge_plots(analysis: Analysis, labels: Mapping[str, str]) -> list[str]:
    def title(name: str) -> str:
        words = "Control" if name == CONTROL else name if labels[name] == name else f"{labels[name]}: {name}"
        return f"{words} (n={analysis.arms[name].n})"

    curves = analysis.trust.discharge_curves if analysis.trust else {}
    return outcomes.discharge_curves([(title(name), curves[name]) for name in analysis.arms if name in curves])
