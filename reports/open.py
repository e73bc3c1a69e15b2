"""The open report is for the blinded staff who run the trial. It pools all arms, and gives no results.

It is made from records with no arm, dose or sample in them: even a count of those tells how many are not on control.
"""

from dataclasses import replace

from reports import summary, tallies
from reports.context import ReportContext
from reports.figures import enrolment
from reports.rendering import html_to_pdf, render_html
from reports.signing import StatedHashes
from rules.analysis.data_gaps import find_gaps
from rules.cut import DataAtCut
from rules.follow_up import courses
from rules.protocol import CONTROL, Protocol
from rules.records import TrialData
from rules.schedule import Kind, open_maximum


def open_report(protocol: Protocol, data_at_cut: DataAtCut, kind: Kind, context: ReportContext) -> bytes:
    """The PDF, not yet sealed."""
    patients, digest = courses(protocol, _without_treatment(data_at_cut)), data_at_cut.digest()
    plan = protocol.enrolment
    greatest = plan.maximum + plan.max_added_arms * plan.extra_per_added_arm
    maximum = open_maximum(protocol, len(patients))
    gaps = tallies.gaps_by_kind(find_gaps(protocol, patients, data_at_cut.cut))
    html = render_html(
        "open.html",
        trial_id=protocol.id,
        session="OPEN",
        cut=data_at_cut.cut,
        protocol=protocol,
        context=context.without_results(),
        heading=summary.heading(kind, context),
        digest=digest,
        enrolled=len(patients),
        greatest=greatest,
        with_outcome=sum(course.efficacy is not None for course in patients),
        in_error=tallies.flow(protocol, patients).in_error,
        withdrawals=sum(bool(course.outcome and course.outcome.withdrawn_at) for course in patients),
        deaths=len(tallies.deaths(patients)),
        deaths_in_follow_up=sum(course.died_h is not None for course in patients),
        accrual=tallies.accrual(protocol, data_at_cut, maximum),
        accrual_plot=enrolment.accrual(data_at_cut, maximum, plan.planned_per_month),
        sites={site: len(members) for site, members in tallies.by_site(patients).items()},
        baseline={name: tallies.spread(patients, name) for name in tallies.recorded_covariates(patients)},
        gaps={gap: len(ids) for gap, ids in gaps.items()},
        assumed_hours=tallies.assumed_hours(_without_treatment(data_at_cut)),
        with_serious_event=tallies.any_event(patients, "", serious_only=True).any_grade.total(),
        serious_terms=[
            (counts.term, counts.any_grade.total(), {grade: arms.total() for grade, arms in counts.by_grade.items()})
            for counts in tallies.events_by_term(patients, serious_only=True)
        ],
    )
    return html_to_pdf(html, StatedHashes(context.audit_head, digest).as_properties())


def _without_treatment(data_at_cut: DataAtCut) -> DataAtCut:
    """Remove arms, doses and samples from the data, as though everyone were on control."""
    data = data_at_cut.data
    patients = tuple(replace(patient, arm=CONTROL) for patient in data.patients)
    # Only the tables named here are kept, so that a new one cannot unblind anyone by default.
    kept = TrialData(
        patients, adverse_events=data.adverse_events, outcomes=data.outcomes, readmissions=data.readmissions
    )
    return replace(data_at_cut, data=kept)
