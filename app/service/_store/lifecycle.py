"""The automatic steps after a change to a trial: analyses are opened, moved, reopened or superseded."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import fields
from datetime import datetime, timedelta
from functools import cache
from typing import Any

from sqlmodel import col, select

from app.db.tables import AnalysisRow, RunRow, SnapshotRow
from app.service._store.notices import Notice, notify
from app.service._store.records import Change
from app.service._store.safety import request_check, watch
from app.service._store.trial import Trial, WritableTrial
from app.service.access import SYSTEM
from app.service.chain import sha256
from app.service.states import UNFINISHED, UNSIGNED, EnrolmentStatus, Status, WorkStatus
from rules.analysis.evidence import Options
from rules.cut import at_cut
from rules.records import RECORD_TYPES, Patient, Record, TrialData
from rules.schedule import Kind, final_cut, interim_cut, next_interim


def is_pending(analysis: AnalysisRow) -> bool:
    """Whether an analysis still waits for its first adoption."""
    return analysis.status != Status.SUPERSEDED and analysis.adopted_run_id is None


def precedes(earlier: AnalysisRow, later: AnalysisRow) -> bool:
    """Whether `earlier` is adopted before `later`, or else superseded by it.

    A safety review neither waits for an interim nor replaces one, whose efficacy decisions would be lost.
    """
    if earlier.kind == Kind.SAFETY:
        return earlier.number < later.number and earlier.cut <= later.cut
    return earlier.number < later.number and later.kind != Kind.SAFETY


def waits_for(trial: Trial, analysis: AnalysisRow) -> AnalysisRow | None:
    """The earlier analysis that must be adopted before this one, if there is one."""
    return next((other for other in trial.analyses if is_pending(other) and precedes(other, analysis)), None)


def next_threshold(trial: Trial) -> int | None:
    """The enrolment at which this trial's next interim opens, or None if no interim is to come."""
    if trial.enrolment is EnrolmentStatus.ENDED:
        return None
    return next_interim(trial.protocol, trial.history, trial.row.scheduled_through)


def set_status(trial: WritableTrial, analysis: AnalysisRow, status: Status) -> None:
    analysis.status, analysis.status_since, analysis.reminded_at = status, trial.now, None
    analysis.refit_after = _refit_time(trial, analysis) if status is Status.OPEN else None


def open_analysis(trial: WritableTrial, kind: Kind, cut: datetime, threshold: int | None = None) -> AnalysisRow:
    number = len(trial.analyses) + 1
    analysis = AnalysisRow(
        trial_id=trial.id,
        number=number,
        kind=kind,
        threshold=threshold,
        cut=cut,
        seed=trial.service.randomness.analysis_seed(trial.id, number),
        status=Status.OPEN,
        status_since=trial.now,
    )
    analysis.refit_after = _refit_time(trial, analysis)
    trial.session.add(analysis)
    trial.analyses.append(analysis)
    trial.audit("analysis.opened", {"analysis": number, "kind": kind, "cut": cut, "threshold": threshold}, by=SYSTEM)
    return analysis


def supersede(trial: WritableTrial, analysis: AnalysisRow, why: str) -> None:
    cancel_runs(trial, analysis)
    set_status(trial, analysis, Status.SUPERSEDED)
    trial.audit("analysis.superseded", {"analysis": analysis.number, "why": why}, by=SYSTEM)


def cancel_runs(trial: WritableTrial, analysis: AnalysisRow) -> None:
    """Cancel an analysis's unfinished runs. A worker that is computing one can then no longer store its result."""
    query = select(RunRow).filter_by(trial_id=trial.id, analysis_number=analysis.number)
    for run in trial.session.exec(query.where(col(RunRow.status).in_(UNFINISHED))):
        run.status, run.stage = WorkStatus.CANCELLED, None


def draft_run(trial: WritableTrial, analysis: AnalysisRow, data: TrialData, *, provisional: bool) -> tuple[RunRow, str]:
    """Build a run and its snapshot from the present data. A reissue starts from the arms that the original run saw."""
    snapshot = at_cut(data, analysis.cut).to_json()
    original = trial.run(analysis.number, analysis.adopted_run_id) if analysis.adopted_run_id else None
    options: dict[str, Any] = {f.name: getattr(trial.service.options, f.name) for f in fields(Options)}
    del options["estimator"]
    run = RunRow(
        trial_id=trial.id,
        analysis_number=analysis.number,
        kind=analysis.kind,
        cut=analysis.cut,
        provisional=provisional,
        input_digest=sha256(snapshot),
        protocol_version=analysis.protocol_version or trial.row.protocol_version,
        history=original.history if original else trial.row.history,
        seed=analysis.seed,
        options=options | ({"forecast": False} if provisional else {}),
        amended_reason=analysis.amended_reason,
        queued_at=trial.now,
    )
    return run, snapshot


def keep_snapshot(trial: WritableTrial, digest: str, snapshot: str) -> None:
    if not trial.session.exec(select(SnapshotRow.digest).filter_by(trial_id=trial.id, digest=digest)).first():
        trial.session.add(SnapshotRow(trial_id=trial.id, digest=digest, content=snapshot))


def queue_run(trial: WritableTrial, run: RunRow, snapshot: str) -> None:
    keep_snapshot(trial, run.input_digest, snapshot)
    trial.session.add(run)
    trial.session.flush()
    details = {"analysis": run.analysis_number, "run_id": run.id, "provisional": run.provisional}
    details |= {"protocol_version": run.protocol_version}
    trial.audit("run.queued", details, data={"input_digest": run.input_digest}, closed={"seed": run.seed}, by=SYSTEM)


def start_run_of_record(trial: WritableTrial, analysis: AnalysisRow, data: TrialData, open_queries: int | None) -> None:
    cancel_runs(trial, analysis)
    run, snapshot = draft_run(trial, analysis, data, provisional=False)
    run.open_queries = open_queries
    queue_run(trial, run, snapshot)
    analysis.run_id, analysis.provisional_run_id, analysis.data_changed = run.id, None, False
    set_status(trial, analysis, Status.RUNNING)


def refit_open_analyses(trial: WritableTrial) -> None:
    """Schedule a provisional run of each open analysis. It is delayed, so that a burst of changes costs one run."""
    for analysis in trial.analyses:
        if analysis.status == Status.OPEN:
            analysis.refit_after = _refit_time(trial, analysis)


def after_changes(trial: WritableTrial, changes: Sequence[Change]) -> None:
    """Update the enrolment counts, the analyses and the allocation, once changes to records have been stored."""
    old = [change.old for change in changes if isinstance(change.old, Patient)]
    new = [change.new for change in changes if isinstance(change.new, Patient)]
    if old or new:
        enrolled_before, earliest = trial.enrolled, min(patient.randomised_at for patient in (*old, *new))
        counts = Counter(trial.row.enrolled_by_arm) + Counter(p.arm for p in new) - Counter(p.arm for p in old)
        trial.row.enrolled_by_arm = dict(counts)
        # A patient entered late, corrected or retracted can change who reached a threshold.
        _move_interim_cuts(
            trial, [a for a in trial.analyses if earliest <= a.cut or enrolled_before < (a.threshold or 0)]
        )
    watch(trial, changes)
    _reopen_where_changed(trial, changes)
    refit_open_analyses(trial)
    update_schedule_and_allocation(trial)


def after_amendment(trial: WritableTrial) -> None:
    """Update the analyses and the allocation, once a new version of the protocol has been stored."""
    if trial.protocol.monitoring.each_event and trial.enrolled:
        request_check(trial)  # the rules may have changed, or earlier events may never have been checked
    _move_interim_cuts(trial, trial.analyses)
    refit_open_analyses(trial)
    update_schedule_and_allocation(trial)


def update_schedule_and_allocation(trial: WritableTrial) -> None:
    """Open the analyses that have fallen due, and publish the allocation. Call it after any change to the trial."""
    times: list[datetime] = []
    while (threshold := next_threshold(trial)) and threshold <= trial.enrolled:
        times = times or _randomisation_times(trial)
        open_analysis(trial, Kind.INTERIM, interim_cut(trial.protocol, times[threshold - 1]), threshold)
        trial.row.scheduled_through = threshold
    _schedule_final(trial)
    trial.publish_allocation()


def _refit_time(trial: WritableTrial, analysis: AnalysisRow) -> datetime:
    return max(analysis.cut, trial.now + timedelta(seconds=trial.service.settings.provisional_delay_s))


def _randomisation_times(trial: Trial) -> list[datetime]:
    return sorted(patient.randomised_at for patient in trial.data("patients").patients)


def _cut_may_move(analysis: AnalysisRow) -> bool:
    return analysis.status in UNSIGNED and analysis.amended_reason is None


def _schedule_final(trial: WritableTrial) -> None:
    final = next((a for a in trial.analyses if a.kind == Kind.FINAL and a.status != Status.SUPERSEDED), None)
    may_grow = trial.has_room_for_an_arm and any(a.kind == Kind.INTERIM and is_pending(a) for a in trial.analyses)
    due = trial.enrolled > 0 and trial.enrolment in (EnrolmentStatus.FULL, EnrolmentStatus.ENDED) and not may_grow
    if final and not _cut_may_move(final):
        return
    if due:
        cut = final_cut(trial.protocol_of(final) if final else trial.protocol, trial.data("patients", "doses"))
        if final:
            _move_cut(trial, final, cut)
        else:
            open_analysis(trial, Kind.FINAL, cut)
    elif final:
        supersede(trial, final, "Enrolment may go on after all.")


def _move_interim_cuts(trial: WritableTrial, analyses: Sequence[AnalysisRow]) -> None:
    times: list[datetime] = []
    for analysis in analyses:
        if analysis.threshold and analysis.threshold <= trial.enrolled and _cut_may_move(analysis):
            times = times or _randomisation_times(trial)
            _move_cut(trial, analysis, interim_cut(trial.protocol_of(analysis), times[analysis.threshold - 1]))


def _move_cut(trial: WritableTrial, analysis: AnalysisRow, cut: datetime) -> None:
    if cut != analysis.cut:
        trial.audit("analysis.cut_moved", {"analysis": analysis.number, "old": analysis.cut, "new": cut}, by=SYSTEM)
        analysis.cut, analysis.provisional_run_id = cut, None
        _reopen(trial, analysis)


def _reopen(trial: WritableTrial, analysis: AnalysisRow) -> None:
    """Undo an analysis's data lock. Any suspension that its run caused stays, since only the chair lifts one."""
    if analysis.status != Status.OPEN:
        trial.audit("analysis.reopened", {"analysis": analysis.number, "run_id": analysis.run_id}, by=SYSTEM)
        notify(trial, analysis.number, Notice.REOPENED)
    cancel_runs(trial, analysis)
    analysis.run_id = None
    set_status(trial, analysis, Status.OPEN)


def _reopen_where_changed(trial: WritableTrial, changes: Sequence[Change]) -> None:
    """Reopen each unsigned analysis whose data at the cut have changed, and flag each signed one."""

    @cache
    def before_and_after() -> tuple[TrialData, TrialData]:
        """The changed records alone, with the patients whom `at_cut` needs beside them."""
        changed = {change.patient_id for change in changes if change.table == "patients"}
        only_patients = all(change.table == "patients" for change in changes)
        others = [] if only_patients else [p for p in trial.data("patients").patients if p.patient_id not in changed]
        return _as_data([*others, *(c.old for c in changes)]), _as_data([*others, *(c.new for c in changes)])

    for analysis in trial.analyses:
        if analysis.status in (Status.OPEN, Status.SUPERSEDED) or analysis.data_changed:
            continue
        before, after = before_and_after()
        if at_cut(before, analysis.cut) == at_cut(after, analysis.cut):
            continue
        if analysis.status in UNSIGNED:
            _reopen(trial, analysis)
        else:
            analysis.data_changed = True
            trial.audit("analysis.data_changed", {"analysis": analysis.number}, by=SYSTEM)
            notify(trial, analysis.number, Notice.DATA_CHANGED)


def _as_data(records: Sequence[Record | None]) -> TrialData:
    tables: dict[str, Any] = {
        table: tuple(record for record in records if isinstance(record, kind)) for table, kind in RECORD_TYPES.items()
    }
    return TrialData(**tables)
