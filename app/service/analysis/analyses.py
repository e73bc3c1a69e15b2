"""Use cases that order, lock and reissue an analysis, and read its runs and documents."""

from dataclasses import dataclass, replace
from datetime import datetime

from pydantic import BaseModel
from sqlmodel import col, select

from app.db.tables import AdoptionRow, AnalysisRow, ResultRow, RunRow, SignatureRow
from app.service._store import documents
from app.service._store.documents import Document, DocumentKind
from app.service._store.ledger import head_of
from app.service._store.lifecycle import (
    is_pending,
    open_analysis,
    precedes,
    start_run_of_record,
    supersede,
    update_schedule_and_allocation,
)
from app.service._store.trial import Trial, WritableTrial, reading, writing
from app.service._text import optional_reason, required_reason
from app.service.access import Actor, Permission
from app.service.analysis._report_contexts import closed_context, on_treatment, open_context
from app.service.analysis.rulings import suspensions_ruled_on
from app.service.analysis.runs import inputs_of
from app.service.chain import INSTALLATION
from app.service.core import Service
from app.service.errors import ConflictError, NotFoundError
from app.service.roles import Role
from app.service.states import UNFINISHED, UNSIGNED, Status, WorkStatus
from app.service.trial.queries import queries_of
from app.service.trial.trials import AnalysisOutline
from models.pkpd.results import FitDiagnostics
from reports.context import ReportContext
from rules.analysis.result import Analysis
from rules.analysis.rulings import Ruling, unsafe_arms
from rules.cut import DataAtCut
from rules.protocol import Protocol
from rules.schedule import Kind

DOCUMENT_PERMISSIONS: dict[DocumentKind, Permission] = {
    "closed": Permission.READ_RESULTS,
    "open": Permission.READ_OPEN_REPORT,
    "letter": Permission.READ_LETTER,
}


class Signature(BaseModel):
    """An electronic signature on a document. `reason` is for signing despite a reservation or changed data."""

    document: DocumentKind
    role: Role
    user_name: str
    full_name: str
    meaning: str
    reason: str | None
    at: datetime


class Adoption(BaseModel):
    """The adoption of a run's recommendations. `chair` is null when the protocol adopts automatically."""

    chair: str | None
    at: datetime
    ruling: Ruling


class Run(BaseModel):
    """One computation of an analysis, on one snapshot of the data.

    `stage` is `analysing` or `reporting` while it runs. `attempt` counts the times that a worker has taken it. If its
    reports could not be made, it has a result and a `failure`, and is queued again for `retry_at`.
    """

    id: int
    provisional: bool
    status: WorkStatus
    stage: str | None
    attempt: int
    queued_at: datetime
    finished_at: datetime | None = None
    cut: datetime
    input_digest: str
    protocol_version: int
    seed: int
    amended_reason: str | None
    failure: str | None = None
    retry_at: datetime | None = None
    versions: dict[str, str] = {}
    signatures: list[Signature] = []
    adoption: Adoption | None = None


class RunWithResult(Run):
    result: Analysis | None


class AnalysisDetail(AnalysisOutline):
    """The analysis with its present run: the one of record, or for a statistician before the lock, a provisional one.

    `reservations` need a written reason before signing. `data_changed` says that records from before the cut have
    changed since signing. `suspended` has the suspended arms that its adoption rules on, each with the patients who
    may still get a dose.
    """

    run_id: int | None
    provisional: bool
    failure: str | None
    reservations: list[str]
    amended_reason: str | None
    data_changed: bool
    suspended: dict[str, list[str]]
    run: Run | None
    result: Analysis | None


class Lock(AnalysisOutline):
    """An analysis whose data are locked. `open_queries` counts the data queries that were open up to the cut."""

    open_queries: int | None


@dataclass(frozen=True)
class ReportInputs:
    protocol: Protocol
    data_at_cut: DataAtCut
    analysis: Analysis
    context: ReportContext


def order_safety_review(service: Service, actor: Actor, trial_id: str, reason: str | None = None) -> AnalysisOutline:
    """Open an analysis, cut now, that applies the safety rule alone."""
    actor.require(Permission.ORDER_SAFETY_REVIEW, trial_id)
    with writing(service, actor, trial_id) as trial:
        if not trial.enrolled:
            raise ConflictError("The trial has no patients yet.")
        trial.audit("safety_review.ordered", closed={"reason": optional_reason(reason)})
        return AnalysisOutline.model_validate(open_analysis(trial, Kind.SAFETY, trial.now), from_attributes=True)


def lock(service: Service, actor: Actor, trial_id: str, number: int) -> Lock:
    """Declare the data complete up to the cut, and start the run of record. Locking again retries a failed one."""
    actor.require(Permission.LOCK, trial_id)
    with writing(service, actor, trial_id) as trial:
        analysis = trial.analysis(number)
        if analysis.status == Status.SUPERSEDED:
            raise ConflictError("This analysis has been superseded.", Status.SUPERSEDED)
        if analysis.cut > trial.now:
            raise ConflictError(f"The cut, {analysis.cut:%Y-%m-%d %H:%M:%S} UTC, is still to come.", "cut_not_passed")
        if analysis.status in (Status.OPEN, Status.FAILED):
            _run_on_present_data(trial, analysis, "analysis.locked")
            for earlier in trial.analyses:
                if earlier.status in UNSIGNED and is_pending(earlier) and precedes(earlier, analysis):
                    supersede(trial, earlier, f"Analysis {number} was locked.")
            if analysis.kind == Kind.FINAL:
                trial.row.ended_at = trial.row.ended_at or trial.now
            update_schedule_and_allocation(trial)
        return Lock(**_outline(analysis), open_queries=trial.run(number, analysis.run_id or 0).open_queries)


def reissue(service: Service, actor: Actor, trial_id: str, number: int, reason: str) -> AnalysisDetail:
    """Run a signed analysis again on the data as they now stand. It is marked as amended, and signed afresh."""
    actor.require(Permission.REISSUE, trial_id)
    with writing(service, actor, trial_id) as trial:
        analysis = trial.analysis(number)
        if analysis.status not in (Status.SIGNED, Status.ADOPTED):
            raise ConflictError(f"Only a signed or adopted analysis is reissued, and this one is {analysis.status}.")
        analysis.amended_reason = required_reason(reason, "to reissue an analysis")
        _run_on_present_data(trial, analysis, "analysis.reissued", reason=analysis.amended_reason)
        return detail(trial, analysis)


def list_analyses(service: Service, actor: Actor, trial_id: str) -> list[AnalysisDetail]:
    actor.require(Permission.READ_RESULTS, trial_id)
    with writing(service, actor, trial_id) as trial:
        found = [detail(trial, analysis) for analysis in trial.analyses]
        _audit_reading(trial, "analyses", found)
        return found


def read_analysis(service: Service, actor: Actor, trial_id: str, number: int) -> AnalysisDetail:
    actor.require(Permission.READ_RESULTS, trial_id)
    with writing(service, actor, trial_id) as trial:
        found = detail(trial, trial.analysis(number))
        _audit_reading(trial, "analysis", [found])
        return found


def list_runs(service: Service, actor: Actor, trial_id: str, number: int) -> list[Run]:
    """Every run that the actor may see, oldest first, without the results."""
    actor.require(Permission.READ_RESULTS, trial_id)
    with writing(service, actor, trial_id) as trial:
        query = select(RunRow).filter_by(trial_id=trial_id, analysis_number=trial.analysis(number).number)
        trial.audit("closed.read", {"what": "runs", "analysis": number})
        return [_run(trial, run) for run in trial.session.exec(query.order_by(col(RunRow.id))) if _may_see(trial, run)]


def read_run(service: Service, actor: Actor, trial_id: str, number: int, run_id: int) -> RunWithResult:
    actor.require(Permission.READ_RESULTS, trial_id)
    with writing(service, actor, trial_id) as trial:
        run = _run(trial, _read_run(trial, number, run_id, "run"))
        return RunWithResult(**dict(run), result=_result(trial, run))


def read_diagnostics(service: Service, actor: Actor, trial_id: str, number: int, run_id: int) -> FitDiagnostics:
    """The points of the PK/PD fit's diagnostic plots."""
    actor.require(Permission.READ_RESULTS, trial_id)
    with writing(service, actor, trial_id) as trial:
        result = trial.session.get(ResultRow, _read_run(trial, number, run_id, "diagnostics").id)
        if result is None or result.diagnostics is None:
            raise NotFoundError("This run has no diagnostics.")
        return documents.DIAGNOSTICS.validate_json(result.diagnostics)


def read_report_inputs(service: Service, actor: Actor, trial_id: str, number: int, run_id: int) -> ReportInputs:
    """Gather the inputs of this run's closed report, so that a web page can show the same content."""
    actor.require(Permission.READ_RESULTS, trial_id)
    with writing(service, actor, trial_id) as held:
        run = _read_run(held, number, run_id, "run")
    with reading(service, trial_id) as trial:
        stored = trial.session.get(ResultRow, run.id)
        if stored is None or stored.content is None:
            raise NotFoundError("This run has no result.")
        inputs, result = inputs_of(service, trial, run), documents.with_diagnostics(stored.content, stored.diagnostics)
        context = open_context(service, trial, run)
        context = closed_context(context, trial, run, unsafe_arms(result))
    context = replace(context, generated_at=stored.finished_at, versions=stored.versions, audit_head=None)
    return ReportInputs(inputs.protocol, DataAtCut.from_json(inputs.snapshot), result, context)


def read_document(
    service: Service, actor: Actor, trial_id: str, number: int, kind: DocumentKind, run_id: int | None = None
) -> Document:
    """A report or the chair's letter with its signatures so far, of the present run unless another is named."""
    actor.require(DOCUMENT_PERMISSIONS[kind], trial_id)
    if kind != "closed":
        with reading(service, trial_id) as seen:
            return _document(seen, number, kind, run_id)
    with writing(service, actor, trial_id) as trial:
        document = _document(trial, number, kind, run_id)
        trial.audit("closed.read", {"what": "report", "analysis": number, "file": document.file_name})
        return document


def detail(trial: WritableTrial, analysis: AnalysisRow) -> AnalysisDetail:
    """Describe an analysis with its closed results. The caller must record the reading in the audit trail."""
    run_id = analysis.run_id
    if analysis.status == Status.OPEN and trial.actor.may(Permission.READ_PROVISIONAL, trial.id):
        run_id = analysis.provisional_run_id
    run = _run(trial, trial.run(analysis.number, run_id)) if run_id else None
    result = _result(trial, run) if run else None
    undecided = analysis.status not in (Status.ADOPTED, Status.SUPERSEDED)
    suspended = suspensions_ruled_on(trial, analysis) if undecided else []
    return AnalysisDetail(
        **_outline(analysis),
        run_id=run_id,
        provisional=bool(run and run.provisional),
        failure=run.failure if run else None,
        reservations=result.reservations if result else [],
        amended_reason=analysis.amended_reason,
        data_changed=analysis.data_changed,
        suspended=on_treatment(trial, suspended, trial.now),
        run=run,
        result=result,
    )


def _outline(analysis: AnalysisRow) -> dict:
    return dict(AnalysisOutline.model_validate(analysis, from_attributes=True))


def _run_on_present_data(trial: WritableTrial, analysis: AnalysisRow, action: str, **closed: str) -> None:
    """Audit a lock or a reissue, and queue the run of record.

    The entry holds the head of the installation's audit chain, so that the sealed report protects that chain too.
    """
    stored = trial.stored()
    queries = len(queries_of(trial, stored, trial.now, analysis.number))
    installation = head_of(trial.session, INSTALLATION)
    trial.audit(
        action, {"analysis": analysis.number, "open_queries": queries, "installation": installation}, closed=closed
    )
    start_run_of_record(trial, analysis, stored.data(), queries)


def _audit_reading(trial: WritableTrial, what: str, found: list[AnalysisDetail]) -> None:
    """Audit a reading of closed results, unless the trial has none yet. No closed value decides which."""
    if any(each.result or each.failure for each in found) or any(each.protocol_version for each in trial.analyses):
        trial.audit("closed.read", {"what": what, "runs": [each.run_id for each in found if each.run_id]})


def _may_see(trial: WritableTrial, run: RunRow) -> bool:
    return not run.provisional or trial.actor.may(Permission.READ_PROVISIONAL, trial.id)


def _read_run(trial: WritableTrial, number: int, run_id: int, what: str) -> RunRow:
    run = trial.run(trial.analysis(number).number, run_id)
    if not _may_see(trial, run):
        raise NotFoundError("The analysis has no such run.")
    trial.audit("closed.read", {"what": what, "runs": [run.id]})
    return run


def _result(trial: Trial, run: Run) -> Analysis | None:
    """Read a run's result. It is shown once the reports are made or have failed, since clients take it for the end."""
    return documents.result_of(trial.session, run.id) if run.finished_at else None


def _run(trial: Trial, row: RunRow) -> Run:
    session, run = trial.session, Run.model_validate(row, from_attributes=True)
    ending = select(ResultRow.finished_at, ResultRow.failure, ResultRow.versions).where(ResultRow.run_id == row.id)
    if (row.status not in UNFINISHED or row.report_failure) and (ended := session.exec(ending).first()):
        run.finished_at, run.failure, run.versions = ended[0], ended[1] or row.report_failure, dict(ended[2])
        run.retry_at = row.lease_until if row.status == WorkStatus.QUEUED else None
    signatures = (
        select(SignatureRow).filter_by(run_id=row.id).order_by(SignatureRow.document, col(SignatureRow.role).desc())
    )
    run.signatures = [Signature.model_validate(each, from_attributes=True) for each in session.exec(signatures)]
    if adoption := session.get(AdoptionRow, row.id):
        run.adoption = Adoption.model_validate(adoption, from_attributes=True)
    return run


def _document(trial: Trial, number: int, kind: DocumentKind, run_id: int | None) -> Document:
    analysis = trial.analysis(number)
    if run_id is None:
        run_id = analysis.adopted_run_id if kind == "letter" else analysis.run_id
    run = None if run_id is None else trial.run(number, run_id)
    row = documents.latest(trial.session, run.id, kind) if run else None
    if run is None or row is None:
        when = "A letter comes with the chair's adoption" if kind == "letter" else "Reports come with a run of record"
        raise NotFoundError(f"{when}, and there is none. The analysis is {analysis.status}.", "no_document")
    return Document(documents.file_name(run, kind), row.pdf)
