"""Builds the context that a report shows beside its analysis: one for blinded readers, and one for the DSMB."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from sqlmodel import col, or_, select

from app.db.tables import AllocationRow, GrantRow, ProposalRow, ProposalRulingRow, ProtocolRow, RunRow, UserRow
from app.service._store.documents import result_of
from app.service._store.ledger import head_of
from app.service._store.safety import held_between_analyses
from app.service._store.trial import Trial
from app.service.core import Service
from app.service.roles import UNBLINDED
from reports.context import Access, AllocationPoint, Amendment, AuditHead, ReportContext
from reports.protocol_changes import protocol_changes
from rules.cut import at_cut
from rules.follow_up import Course, course_ends_at, courses

_BLINDED_AMENDMENT_REASON = "The statistician reissued this analysis."


def on_treatment(trial: Trial, arms: Collection[str], now: datetime) -> dict[str, list[str]]:
    """List the patients of these arms who may still be given a dose.

    The list is as of the latest time in the data, if that is before now, so that a late record never hides a patient.
    """
    if not arms:
        return {}
    data, protocol = trial.data(), trial.protocol
    as_of = min(now, data.latest_time() or now)
    found = defaultdict(list)
    for course in courses(protocol, at_cut(data, as_of)):
        arm, outcome = course.patient.arm, course.outcome
        if arm in arms and not course_ends_at(protocol, arm, outcome):
            at_h = protocol.regimens[arm].at_h
            # A last dose may be given late, so a day's grace follows its nominal time.
            if not _had_last_dose(course, at_h) and as_of <= course.origin + timedelta(hours=at_h[-1] + 24):
                found[arm].append(course.patient.patient_id)
    return {arm: found[arm] for arm in arms}


def _had_last_dose(course: Course, at_h: Sequence[float]) -> bool:
    """Counting rows is not enough, since a dose that was interrupted or repeated takes two."""
    return len(course.doses) >= len(at_h) and course.dosing.time_h[-1] >= sum(at_h[-2:]) / 2


def open_context(service: Service, trial: Trial, run: RunRow) -> ReportContext:
    """Build the context of the open report and the chair's letter. It is never derived from the closed context."""
    head = head_of(trial.session, trial.id)
    return ReportContext(
        generated_at=service.now(),
        self_signed=service.signing_key.self_signed,
        analysis_number=run.analysis_number,
        run_id=run.id,
        protocol_version=run.protocol_version,
        audit_head=AuditHead(head.sequence, head.hash),
        amended_reason=run.amended_reason and _BLINDED_AMENDMENT_REASON,
        open_queries=run.open_queries,
        amendments=_amendments(trial, run),
    )


def _amendments(trial: Trial, run: RunRow) -> list[Amendment]:
    """List the protocol's versions after that of the last adopted analysis, up to the one that this run uses."""
    earlier = [a.protocol_version or 1 for a in trial.analyses if a.number < run.analysis_number and a.adopted_run_id]
    same_proposal = (col(ProposalRulingRow.trial_id) == trial.id) & (ProposalRulingRow.number == ProposalRow.number)
    approvals = select(ProposalRow.base_version, ProposalRulingRow.full_name).join(ProposalRulingRow, same_proposal)
    chairs = dict(
        trial.session.exec(approvals.where(ProposalRow.trial_id == trial.id, ProposalRulingRow.approved)).all()
    )
    found = []
    for version in range(max(earlier, default=1) + 1, run.protocol_version + 1):
        row = trial.session.get_one(ProtocolRow, (trial.id, version))
        changes = protocol_changes(trial.protocol_at(version - 1), trial.protocol_at(version))
        found.append(Amendment(version, row.at, row.reason, chairs.get(version - 1), changes))
    return found


def closed_context(context: ReportContext, trial: Trial, run: RunRow, unsafe_arms: Collection[str]) -> ReportContext:
    """Add to the open context what only the closed report may show."""
    earlier = [a.adopted_run_id for a in trial.analyses if a.number < run.analysis_number and a.adopted_run_id]
    allocations = select(AllocationRow).filter_by(trial_id=trial.id).order_by(col(AllocationRow.version))
    ever_unblinded = (
        select(UserRow.full_name, UserRow.name, GrantRow.role)
        .join(GrantRow)
        .where(col(GrantRow.role).in_(UNBLINDED), or_(GrantRow.trial_id == trial.id, col(GrantRow.trial_id).is_(None)))
    )
    return replace(
        context,
        provisional=run.provisional,
        amended_reason=run.amended_reason,
        previous=[result for run_id in earlier if (result := result_of(trial.session, run_id))],
        allocations=[
            AllocationPoint(row.at, row.enrolled, row.probabilities)
            for row in trial.session.exec(allocations)
            if row.probabilities
        ],
        access=[
            Access(full_name if name in (full_name, role) else f"{full_name} ({name})", role)
            for full_name, name, role in sorted(set(trial.session.exec(ever_unblinded)))
        ],
        on_treatment=on_treatment(trial, unsafe_arms, context.generated_at),
        suspended=held_between_analyses(trial),
    )
