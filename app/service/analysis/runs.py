"""The worker's use cases: claim a run from the queue, and store its result or its failure exactly once."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from sqlmodel import col, select

from app.db.tables import AnalysisRow, ResultRow, RunRow, SnapshotRow
from app.service._store import documents
from app.service._store.documents import DocumentKind
from app.service._store.lifecycle import draft_run, queue_run, set_status, update_schedule_and_allocation, waits_for
from app.service._store.notices import Notice, notify
from app.service._store.trial import Trial, WritableTrial, parse_history, reading, writing
from app.service.access import SYSTEM
from app.service.analysis._report_contexts import closed_context, open_context
from app.service.analysis.rulings import carry_out, is_held_by_monitoring, is_overtaken, plan_adoption
from app.service.core import Service
from app.service.leases import Lease, claimable, hold, retry_later, take
from app.service.states import UNFINISHED, Status, WorkStatus
from models.effort import Effort
from reports.context import ReportContext
from rules.analysis.evidence import Options
from rules.analysis.result import Analysis
from rules.analysis.rulings import Overruling, unsafe_arms
from rules.arms import ArmHistory
from rules.protocol import Protocol
from rules.schedule import Kind

_INPUT_COLUMNS = {"input_digest", "protocol_version", "history"}


@dataclass(frozen=True)
class RunInputs:
    """The arguments of `analyse`, with the data as their snapshot."""

    protocol: Protocol
    snapshot: str
    history: ArmHistory
    kind: Kind
    seed: int
    options: Options


@dataclass(frozen=True)
class Claim:
    """A run that is leased to a worker, with its inputs. It has `computed` if only its reports are still to make."""

    lease: Lease
    trial_id: str
    number: int
    provisional: bool
    inputs: RunInputs
    computed: "Computed | None" = None


@dataclass(frozen=True)
class Computed:
    """An analysis and its diagnostics as JSON, and the software that made them."""

    content: str
    diagnostics: str | None
    versions: dict[str, str]


def inputs_of(service: Service, trial: Trial, run: RunRow) -> RunInputs:
    stored: dict[str, Any] = run.options | {"effort": Effort(run.options["effort"])}
    return RunInputs(
        trial.protocol_at(run.protocol_version),
        trial.session.get_one(SnapshotRow, (trial.id, run.input_digest)).content,
        parse_history(run.history),
        Kind(run.kind),
        run.seed,
        replace(service.options, **stored),
    )


def claim(service: Service, worker: str) -> Claim | None:
    """Lease the next run to a worker. Runs of record come first, and among them those with the fewest attempts."""
    while True:
        now = service.now()
        with service.database.reading() as session:
            order = (col(RunRow.provisional), col(RunRow.attempt), col(RunRow.id))
            waiting = select(RunRow.trial_id, RunRow.id).where(claimable(RunRow, now)).order_by(*order)
            found = session.exec(waiting.limit(1)).first()
            due = None if found else session.exec(_due_for_refit(now)).first()
        if found:
            with writing(service, SYSTEM, found[0]) as trial:
                still_free = select(RunRow).where(RunRow.id == found[1], claimable(RunRow, trial.now))
                if run := trial.session.exec(still_free).first():
                    inputs, computed = inputs_of(service, trial, run), _stored_result(trial, run)
                    lease = take(run, worker, "reporting" if computed else "analysing", trial.now)
                    return Claim(lease, trial.id, run.analysis_number, run.provisional, inputs, computed)
        elif due:
            with writing(service, SYSTEM, due[0]) as trial:
                _queue_provisional(trial, trial.analysis(due[1]))
        else:
            return None


def report_contexts(service: Service, claim: Claim, computed: Computed) -> tuple[ReportContext, ReportContext]:
    """Build the contexts of the closed report and the open report, in that order."""
    unsafe = unsafe_arms(Analysis.model_validate_json(computed.content))
    with reading(service, claim.trial_id) as trial:
        run = trial.run(claim.number, claim.lease.id)
        context = replace(open_context(service, trial, run), versions=computed.versions)
        return closed_context(context, trial, run, unsafe), context


def keep_result(service: Service, claim: Claim, computed: Computed) -> bool:
    """Store a run of record's result and suspend its unsafe arms, before any report is made.

    Returns False, storing nothing, if the lease was lost.
    """
    with writing(service, SYSTEM, claim.trial_id) as trial:
        if run := _held(trial, claim):
            _keep_result(trial, run, computed)
            hold(run, "reporting", trial.now)
        return run is not None


def finish(service: Service, claim: Claim, computed: Computed, pdfs: dict[DocumentKind, bytes]) -> bool:
    """Store the reports and all that follows from them. Returns False, storing nothing, if the lease was lost."""
    with writing(service, SYSTEM, claim.trial_id) as trial:
        if (run := _held(trial, claim)) is None:
            return False
        _keep_result(trial, run, computed)
        run.status, run.stage, run.lease_until, run.report_failure = WorkStatus.DONE, None, None, None
        if run.provisional:
            trial.audit("run.finished", _details(run))
            return True
        analysis, result = trial.analysis(claim.number), Analysis.model_validate_json(computed.content)
        set_status(trial, analysis, Status.READY)
        closed: dict[str, Any] = {}
        for kind, pdf in pdfs.items():
            closed |= documents.store(trial, run, kind, pdf)
        trial.audit("run.finished", _details(run), closed=closed)
        if trial.protocol.adoption == "automatic" and not (
            result.reservations or waits_for(trial, analysis) or is_held_by_monitoring(trial, analysis, result)
        ):
            ruling, history = plan_adoption(trial, analysis, result, Overruling(), trial.now)
            carry_out(trial, analysis, run, ruling, history, automatic=True)
        else:
            notify(trial, claim.number, Notice.TO_SIGN)
            update_schedule_and_allocation(trial)
    for kind, pdf in pdfs.items():
        documents.keep_copy(service, run, kind, pdf)
    return True


def fail(service: Service, claim: Claim, failure: str) -> bool:
    """Record that a run failed. The failure's text may quote results, so only unblinded roles can read it.

    If only its reports failed, its result and its suspensions stand, and it is queued again to make them.
    """
    with writing(service, SYSTEM, claim.trial_id) as trial:
        if (run := _held(trial, claim)) is None:
            return False
        if trial.session.get(ResultRow, run.id):
            _retry_reports(trial, run, failure)
            return True
        run.status, run.stage, run.lease_until = WorkStatus.FAILED, None, None
        trial.session.add(
            ResultRow(run_id=run.id, trial_id=trial.id, finished_at=trial.now, failure=failure, versions={})
        )
        trial.audit("run.failed", _details(run), closed={} if run.provisional else {"failure": failure})
        notify(trial, claim.number, Notice.PROVISIONAL_FAILED if run.provisional else Notice.FAILED)
        if not run.provisional:
            set_status(trial, trial.analysis(claim.number), Status.FAILED)
    return True


def _due_for_refit(now: datetime) -> Any:
    """Select the next analysis that is due a provisional run and has no unfinished run."""
    busy = select(RunRow.id).where(
        RunRow.trial_id == AnalysisRow.trial_id,
        RunRow.analysis_number == AnalysisRow.number,
        col(RunRow.status).in_(UNFINISHED),
    )
    due = select(AnalysisRow.trial_id, AnalysisRow.number).where(col(AnalysisRow.refit_after) <= now, ~busy.exists())
    return due.order_by(col(AnalysisRow.refit_after), col(AnalysisRow.number)).limit(1)


def _queue_provisional(trial: WritableTrial, analysis: AnalysisRow) -> None:
    if analysis.refit_after is None or analysis.refit_after > trial.now:
        return  # another worker came first
    analysis.refit_after = None
    run, snapshot = draft_run(trial, analysis, trial.data(), provisional=True)
    last = trial.run(analysis.number, analysis.provisional_run_id) if analysis.provisional_run_id else None
    same = last and last.model_dump(include=_INPUT_COLUMNS) == run.model_dump(include=_INPUT_COLUMNS)
    if not (last and same and last.status != WorkStatus.CANCELLED):
        queue_run(trial, run, snapshot)
        analysis.provisional_run_id = run.id


def _held(trial: WritableTrial, claim: Claim) -> RunRow | None:
    run = trial.run(claim.number, claim.lease.id)
    return run if claim.lease.holds(run) else None


def _details(run: RunRow) -> dict[str, Any]:
    return {"analysis": run.analysis_number, "run_id": run.id, "provisional": run.provisional}


def _stored_result(trial: Trial, run: RunRow) -> Computed | None:
    row = trial.session.get(ResultRow, run.id)
    return Computed(row.content, row.diagnostics, row.versions) if row and row.content else None


def _keep_result(trial: WritableTrial, run: RunRow, computed: Computed) -> None:
    """Store a run's result, unless it is stored already. A run of record's suspensions take effect with it."""
    if _stored_result(trial, run):
        return
    trial.session.add(ResultRow(run_id=run.id, trial_id=trial.id, finished_at=trial.now, **vars(computed)))
    if not run.provisional:
        analysis = trial.analysis(run.analysis_number)
        analysis.protocol_version = run.protocol_version
        suspended = _suspend(trial, analysis, Analysis.model_validate_json(computed.content))
        trial.audit("run.computed", _details(run), closed={"suspended": suspended})
        trial.publish_allocation()


def _retry_reports(trial: WritableTrial, run: RunRow, failure: str) -> None:
    if run.report_failure is None:
        trial.audit("reports.failed", _details(run), closed={"failure": failure})
        notify(trial, run.analysis_number, Notice.REPORT_FAILED)
        set_status(trial, trial.analysis(run.analysis_number), Status.FAILED)
    run.report_failure = f"The result is stored, but its reports could not be made. {failure}"
    retry_later(run, trial.now)


def _suspend(trial: WritableTrial, analysis: AnalysisRow, result: Analysis) -> list[str]:
    """Suspend the open arms that the result finds unsafe, if the protocol asks for that, and return them."""
    if not trial.protocol.toxicity.suspend_unsafe_arms or is_overtaken(trial, analysis):
        return []
    arms = [arm for arm in unsafe_arms(result) if arm in trial.history.open_arms]
    held = trial.row.suspended
    newer = [arm for arm in arms if not held.get(arm) or trial.analysis(held[arm]).cut <= analysis.cut]
    trial.row.suspended = held | dict.fromkeys(newer, analysis.number)
    return arms
