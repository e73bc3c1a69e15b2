"""Reports and letters: what they are told, where they are kept, and the copies in the data folder."""

import logging
import tempfile
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter
from sqlmodel import Session, col, or_, select

from app.db.tables import AllocationRow, DocumentRow, GrantRow, ResultRow, RunRow, UserRow
from app.service._ledger import head_of
from app.service._trial import Trial, TrialInHand
from app.service.chain import sha256
from app.service.core import Service
from app.service.roles import UNBLINDED
from models.pkpd.results import FitDiagnostics
from reports.context import Access, AllocationPoint, AuditHead, ReportContext
from rules.analysis.result import Analysis
from rules.cut import at_cut
from rules.follow_up import courses

DocumentKind = Literal["closed", "open", "letter"]

DIAGNOSTICS = TypeAdapter(FitDiagnostics)

_log = logging.getLogger(__name__)
_AMENDED_FOR_THE_BLIND = "The statistician reissued this analysis."


@dataclass(frozen=True)
class Document:
    file_name: str
    pdf: bytes


def file_name(run: RunRow, kind: DocumentKind) -> str:
    return f"{run.trial_id}-analysis-{run.analysis_number}-run-{run.id}-{kind}.pdf"


def latest(session: Session, run_id: int, kind: DocumentKind) -> DocumentRow | None:
    query = select(DocumentRow).filter_by(run_id=run_id, kind=kind).order_by(col(DocumentRow.revision).desc())
    return session.exec(query.limit(1)).first()


def store(trial: TrialInHand, run: RunRow, kind: DocumentKind, pdf: bytes, revision: int = 1) -> dict[str, str]:
    """Returns the digest, for the audit entry."""
    trial.session.add(DocumentRow(run_id=run.id, kind=kind, revision=revision, trial_id=trial.id, pdf=pdf))
    return {f"{kind}_sha256": sha256(pdf)}


def keep_copy(service: Service, run: RunRow, kind: DocumentKind, pdf: bytes) -> None:
    """For convenience only, after the commit: the database's copy is the one of record."""
    path = service.settings.data_dir / "reports" / run.trial_id / file_name(run, kind)
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".new-") as folder:
            draft = Path(folder, path.name)
            draft.touch(mode=0o600)
            draft.write_bytes(pdf)
            draft.replace(path)
    except OSError as error:
        _log.warning("Could not write %s: %s", path, error.strerror)


def result_of(session: Session, run_id: int | None) -> Analysis | None:
    content = session.exec(select(ResultRow.content).where(ResultRow.run_id == run_id)).first()
    return Analysis.model_validate_json(content) if content else None


def with_diagnostics(content: str, diagnostics: str | None) -> Analysis:
    points = DIAGNOSTICS.validate_json(diagnostics) if diagnostics else None
    return Analysis.model_validate_json(content).model_copy(update={"diagnostics": points})


def on_treatment(trial: Trial, arms: Collection[str], now: datetime) -> dict[str, list[str]]:
    """The patients of these arms who may still be given a dose.

    It goes by the latest time in the data if that is before now, so that a late record never hides a patient.
    """
    if not arms:
        return {}
    data, protocol = trial.data(), trial.protocol
    as_of = min(now, data.latest_time() or now)
    found = defaultdict(list)
    for course in courses(protocol, at_cut(data, as_of)):
        arm, outcome = course.patient.arm, course.outcome
        if arm in arms and not (outcome and (outcome.died_at or outcome.withdrawn_at)):
            at_h = protocol.regimens[arm].at_h
            # A last dose may be given late, so a day's grace follows its nominal time.
            if len(course.doses) < len(at_h) and as_of <= course.origin + timedelta(hours=at_h[-1] + 24):
                found[arm].append(course.patient.patient_id)
    return {arm: found[arm] for arm in arms}


def open_context(service: Service, trial: Trial, run: RunRow) -> ReportContext:
    """For the open report and the letter. It is built up from nothing, so no closed field can be left in it."""
    head = head_of(trial.session, trial.id)
    return ReportContext(
        generated_at=service.now(),
        self_signed=service.signing_key.self_signed,
        analysis_number=run.analysis_number,
        run_id=run.id,
        protocol_version=run.protocol_version,
        audit_head=AuditHead(head.sequence, head.hash),
        amended_reason=run.amended_reason and _AMENDED_FOR_THE_BLIND,
        open_queries=run.open_queries,
    )


def closed_context(context: ReportContext, trial: Trial, run: RunRow, unsafe_arms: Collection[str]) -> ReportContext:
    """The open context, with what only the closed report is told."""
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
            Access(full_name if full_name == name else f"{full_name} ({name})", role)
            for full_name, name, role in sorted(set(trial.session.exec(ever_unblinded)))
        ],
        on_treatment=on_treatment(trial, unsafe_arms, context.generated_at),
    )
