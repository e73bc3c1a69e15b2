"""The stored state of safety between analyses: queued checks, suspensions and the chair's orders about treatment."""

from collections.abc import Collection, Sequence
from datetime import datetime

from sqlmodel import col, select

from app.db.tables import SafetyCheckRow, SafetyResultRow, SuspensionRow, TreatmentRulingRow
from app.intake.checks.stopped_treatment import TreatmentStop
from app.service._store import records
from app.service._store.notices import TrialNotice, announce
from app.service._store.records import Change
from app.service._store.trial import Trial, WritableTrial
from app.service.states import UNFINISHED, WorkStatus
from rules.analysis.monitoring import calls_for_check
from rules.records import AdverseEvent, Outcome, Record, TrialData

# In `TrialRow.suspended`, in place of an analysis's number: only a safety check or an order holds the arm.
NO_ANALYSIS = 0
_SEVERE_GRADE = 4
_CHECKED_TABLES = ("patients", "doses", "adverse_events", "outcomes")


def severe_event(record: Record | None) -> tuple[str, datetime, str] | None:
    """Return the patient, the time and a description, if a record is of a death or a related grade 4 or 5 event."""
    if isinstance(record, Outcome) and record.died_at:
        return record.patient_id, record.died_at, "Death"
    if isinstance(record, AdverseEvent) and record.related and record.grade >= _SEVERE_GRADE:
        return record.patient_id, record.onset_at, f"Related event of grade {record.grade}: {record.term}"
    return None


def watch(trial: WritableTrial, changes: Sequence[Change]) -> None:
    """Tell the board of new severe events, and queue a safety check after a new toxicity or death.

    Both depend on the records alone, and never on what an earlier check found.
    """
    if any((event := severe_event(change.new)) and event != severe_event(change.old) for change in changes):
        announce(trial, TrialNotice.SEVERE_EVENT)
    if _calls_for_check(trial, changes):
        request_check(trial)


def request_check(trial: WritableTrial) -> None:
    """Queue a safety check. It reads the data when it starts, so one that is waiting serves for any later event."""
    waiting = select(SafetyCheckRow).filter_by(trial_id=trial.id, status=WorkStatus.QUEUED)
    if check := trial.session.exec(waiting).first():
        check.lease_until = None  # one that failed is tried again at once, since the new data may mend it
    else:
        trial.session.add(SafetyCheckRow(trial_id=trial.id, queued_at=trial.now))


def standing_suspensions(trial: Trial) -> list[tuple[SuspensionRow, datetime]]:
    """List the suspensions by safety checks that the chair has not ended, oldest first, each with its check's cut."""
    query = (
        select(SuspensionRow, SafetyResultRow.cut)
        .join(SafetyResultRow, col(SafetyResultRow.check_id) == SuspensionRow.check_id)
        .where(SuspensionRow.trial_id == trial.id, col(SuspensionRow.ended_at).is_(None))
    )
    return list(trial.session.exec(query.order_by(col(SuspensionRow.check_id))))


def unfinished_checks(trial: Trial) -> list[SafetyCheckRow]:
    query = select(SafetyCheckRow).filter_by(trial_id=trial.id).where(col(SafetyCheckRow.status).in_(UNFINISHED))
    return list(trial.session.exec(query.order_by(col(SafetyCheckRow.id))))


def held_between_analyses(trial: Trial) -> list[str]:
    """List the open arms that a safety check, or an order to stop treatment, keeps suspended."""
    held = {row.arm for row, _ in standing_suspensions(trial)} | stopped_arms(trial)
    return [arm for arm in trial.history.open_arms if arm in held]


def end_suspensions(trial: WritableTrial, rows: Collection[SuspensionRow], reason: str) -> None:
    for row in rows:
        row.ended_at, row.ended_by, row.reason = trial.now, trial.actor.name, reason


def treatment_rulings(trial: Trial) -> list[TreatmentRulingRow]:
    query = select(TreatmentRulingRow).filter_by(trial_id=trial.id).order_by(col(TreatmentRulingRow.id))
    return list(trial.session.exec(query))


def treatment_stops(trial: Trial) -> list[TreatmentStop]:
    """List the periods in which the chair's orders forbid an arm's treatment."""
    orders = [ruling for ruling in treatment_rulings(trial) if ruling.number]
    return [
        TreatmentStop(order.arm, order.at, next((o.at for o in orders if o.arm == order.arm and o.id > order.id), None))
        for order in orders
        if order.stop
    ]


def stopped_arms(trial: Trial) -> set[str]:
    """The arms under an order to stop treatment."""
    return {stop.arm for stop in treatment_stops(trial) if stop.until is None}


def _calls_for_check(trial: Trial, changes: Sequence[Change]) -> bool:
    # Neither a sample nor a new patient can, and those are most writes.
    changes = [c for c in changes if c.table in _CHECKED_TABLES and (c.old or c.table != "patients")]
    if not (changes and trial.protocol.monitoring.each_event):
        return False
    after = records.load(trial.session, trial.id, records.RECORDS.c.table_name.in_(_CHECKED_TABLES))
    before = {table: dict(stored) for table, stored in after.records.items()}
    for change in changes:
        before[change.table][change.key] = change.old
    earlier = TrialData(**{table: tuple(filter(None, stored.values())) for table, stored in before.items()})
    return calls_for_check(trial.protocol, earlier, after.data())
