"""Adding, correcting and retracting records. Each call stores everything or nothing."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from pydantic import BaseModel

from app.db.tables import RecordRow
from app.intake.bulk import collector_paused
from app.intake.checks.errors import check_trial
from app.intake.limits import MAX_LISTED_PROBLEMS
from app.intake.tables.batches import Batch, SourceFile, SourceRow, read_json_records
from app.intake.tables.extraction import Extraction
from app.intake.tables.keys import match_stored, with_stored_values
from app.intake.tables.mapping_language import NO_MAPPING, ImportMapping
from app.problems import InvalidInputError, Problem
from app.service._store.lifecycle import after_changes
from app.service._store.record_json import as_values
from app.service._store.records import Change, CurrentRecords, append
from app.service._store.safety import treatment_stops
from app.service._store.trial import Trial, WritableTrial, reading, writing
from app.service._text import invalid, is_id, one_line, optional_reason, required_reason
from app.service.access import Actor, Permission
from app.service.chain import sha256
from app.service.core import Service
from app.service.errors import ConflictError, NotFoundError
from app.service.trial._drawn import hold_to_draws
from app.service.trial.mappings import in_force, read_sent_files
from app.service.trial.trials import TrialOutline, outline
from rules.protocol import Protocol
from rules.records import Outcome, Patient, Record, Table

MAX_LISTED_RECORDS = 1000
_Reader = Callable[[Protocol, datetime, ImportMapping], Batch]


class Counts(BaseModel):
    new: int = 0
    changed: int = 0
    unchanged: int = 0
    missing: int = 0
    retracted: int = 0


class Difference(BaseModel):
    """A stored record that is changed (both sides), missing (only `old`), or back after a retraction (only `new`)."""

    table: Table
    id: int
    patient_id: str
    old: dict[str, Any] | None
    new: dict[str, Any] | None
    needs_reason: bool = False


class Receipt(Counts):
    """What a write did, or in a dry run would do. The counts are whole, and each list holds its first 1,000.

    `missing` records are stored but absent from an upload of their table. They stay until someone retracts them.
    """

    stored: bool
    needs_reason: bool
    tables: dict[Table, Counts]
    changes: list[Difference]
    missing_records: list[Difference]
    warning_count: int
    warnings: list[Problem]
    trial: TrialOutline


class Originals(NamedTuple):
    """The files that an upload was made from: each one's SHA-256 by name, and the version of the mapping used."""

    digests: Mapping[str, str]
    mapping_version: int | None


def upload(
    service: Service,
    actor: Actor,
    trial_id: str,
    files: Sequence[SourceFile],
    reason: str | None = None,
    *,
    dry_run: bool = False,
    keep_stored: bool = False,
    originals: Originals | None = None,
) -> Receipt:
    """Take files, which may repeat what was sent before. Changing a stored value needs a reason.

    The audit trail names each file with its SHA-256. With `keep_stored`, a column that a file lacks keeps its stored
    values. Files that were made from `originals` need no mapping, and are read without one.
    """
    actor.require(Permission.WRITE_RECORDS, trial_id)
    if not files:
        raise InvalidInputError([Problem("The upload holds no file. Send one field per table, or a workbook or zip.")])
    note = {"reason": optional_reason(reason), "files": {file.name: sha256(file.content) for file in files}}
    details: dict[str, Any] = {"keep_stored": True} if keep_stored else {}
    details |= {"originals": dict(originals.digests), "mapping_version": originals.mapping_version} if originals else {}

    def read(protocol: Protocol, now: datetime, mapping: ImportMapping) -> Batch:
        return read_sent_files(files, Extraction(protocol, now, NO_MAPPING if originals else mapping, keep_stored))

    return _receive(service, actor, trial_id, read, note | details, dry_run)


def add_records(
    service: Service,
    actor: Actor,
    trial_id: str,
    table: Table,
    rows: Sequence[Mapping[str, Any]],
    reason: str | None = None,
    *,
    dry_run: bool = False,
) -> Receipt:
    """Take rows that have a file's columns. A row with a stored record's key is a new version of it."""
    actor.require(Permission.WRITE_RECORDS, trial_id)
    note = {"reason": optional_reason(reason)}
    return _receive(service, actor, trial_id, partial(read_json_records, table, rows), note, dry_run)


def correct_record(
    service: Service, actor: Actor, trial_id: str, table: Table, record: int, row: Mapping[str, Any], reason: str
) -> Receipt:
    """Replace the record that has this id, even with a row of another patient or time."""
    actor.require(Permission.WRITE_RECORDS, trial_id)
    note = {"reason": required_reason(reason, "to correct a record")}
    with writing(service, actor, trial_id) as trial:
        stored = trial.stored()
        found_in, key = _locate(trial, stored, record)
        if found_in != table:
            raise NotFoundError("This table has no such record.")
        batch = read_json_records(table, [row], trial.protocol, trial.now, in_force(trial)[1])
        _raise_errors(batch.problems)
        # The record keeps its key and its record_id, so that its versions stay together.
        (sent,) = batch.rows[table]
        sent.key = key
        sent.record = replace(sent.record, record_id=sent.record.record_id or stored.records[table][key].record_id)
        return _store(trial, _WritePlan(trial, stored, batch, trial.now), note)


def mark_randomised_in_error(
    service: Service, actor: Actor, trial_id: str, patient_id: str, reason: str, in_error: bool = True
) -> Receipt:
    """Mark a patient who should not have been randomised, or take the mark off. Their arm and records stay in use."""
    actor.require(Permission.WRITE_RECORDS, trial_id)
    reason = one_line(required_reason(reason, "to mark or unmark a patient"), "reason")
    with writing(service, actor, trial_id) as trial:
        stored = trial.stored()
        key = next((key for key, each in stored.records["patients"].items() if each.patient_id == patient_id), None)
        if key is None:
            raise NotFoundError("The trial has no patient with this identifier.")
        marked = replace(stored.records["patients"][key], randomised_in_error=reason if in_error else None)
        batch = Batch({"patients": [SourceRow(marked, key, "patients")]})
        return _store(trial, _WritePlan(trial, stored, batch, trial.now, keep_marks=False), {"reason": reason})


def retract_records(service: Service, actor: Actor, trial_id: str, records: Sequence[int], reason: str) -> Receipt:
    """Withdraw records, by their ids, from every later analysis. A patient goes only together with their records."""
    actor.require(Permission.WRITE_RECORDS, trial_id)
    note = {"reason": required_reason(reason, "to retract a record")}
    if not records:
        raise invalid("ids", "must name at least one record")
    with writing(service, actor, trial_id) as trial:
        stored = trial.stored()
        places = [_locate(trial, stored, record) for record in dict.fromkeys(records)]
        plan = _WritePlan(trial, CurrentRecords(_without(stored, places), stored.versions), Batch(), trial.now)
        plan.changes = [stored.change(table, key, None) for table, key in places]
        for table, count in Counter(table for table, _ in places).items():
            plan.tables[table] = Counts(retracted=count)
        return _store(trial, plan, note, "records.retracted")


class _WritePlan:
    """The changes that a batch would make to the stored records. Building it raises the batch's errors."""

    def __init__(
        self,
        trial: Trial,
        stored: CurrentRecords,
        batch: Batch,
        now: datetime,
        *,
        whole_tables: bool = False,
        keep_marks: bool = True,
    ) -> None:
        if keep_marks:
            _keep_marks(batch.rows.get("patients", ()), stored.records["patients"])
        against_draws = list(hold_to_draws(trial, batch.rows.get("patients", ()), stored.records["patients"]))
        found = check_trial(
            batch, stored.records, trial.protocol, now, history=trial.history, stops=treatment_stops(trial)
        )
        self.warnings = _raise_errors([*batch.problems, *against_draws, *found])
        self.changes: list[Change] = []
        self.missing: list[Change] = []
        self.unexplained: list[tuple[Change, SourceRow]] = []
        self.tables: dict[Table, Counts] = {}
        for table, rows in batch.rows.items():
            records = stored.records[table]
            differing = [row for row in rows if row.key not in records or records[row.key] != row.record]
            changes = [stored.change(table, row.key, row.record) for row in differing]
            again = [(change, row) for change, row in zip(changes, differing, strict=True) if change.replaces]
            absent = sorted(records.keys() - {row.key for row in rows}) if whole_tables and records else []
            self.changes += changes
            self.unexplained += [(change, row) for change, row in again if _needs_reason(change)]
            self.missing += [stored.change(table, key, None) for key in absent[:MAX_LISTED_RECORDS]]
            self.tables[table] = Counts(
                new=len(changes) - len(again),
                changed=len(again),
                unchanged=len(rows) - len(changes),
                missing=len(absent),
            )

    def receipt(self, trial: Trial, *, stored: bool) -> Receipt:
        totals = {name: sum(getattr(counts, name) for counts in self.tables.values()) for name in Counts.model_fields}
        return Receipt(
            **totals,
            stored=stored,
            needs_reason=bool(self.unexplained),
            tables=self.tables,
            changes=list(islice(_differences(self.changes, _needs_reason), MAX_LISTED_RECORDS)),
            missing_records=list(islice(_differences(self.missing, lambda _: False), MAX_LISTED_RECORDS)),
            warning_count=len(self.warnings),
            warnings=self.warnings[:MAX_LISTED_RECORDS],
            trial=outline(trial),
        )


@collector_paused()
def _receive(service: Service, actor: Actor, trial_id: str, read: _Reader, note: dict, dry_run: bool) -> Receipt:
    def plan(trial: Trial) -> _WritePlan:
        stored = trial.stored()
        matched = match_stored(batch, stored.records)
        if note.get("keep_stored"):
            matched = with_stored_values(matched, stored.records)
        return _WritePlan(trial, stored, matched, service.now(), whole_tables="files" in note)

    with reading(service, trial_id) as trial:
        protocol, (version, mapping) = trial.protocol, in_force(trial)
    batch = read(protocol, service.now(), mapping)  # the slow part, so it is done before the trial is locked
    if dry_run:
        with reading(service, trial_id) as trial:
            return plan(trial).receipt(trial, stored=False)
    with writing(service, actor, trial_id) as trial:
        latest, mapping = in_force(trial)
        if (trial.protocol, latest) != (protocol, version):
            batch = read(trial.protocol, trial.now, mapping)
        return _store(trial, plan(trial), ({"mapping_version": latest} if latest else {}) | note)


def _store(trial: WritableTrial, plan: _WritePlan, note: dict[str, Any], action: str = "records.written") -> Receipt:
    if plan.unexplained and not note["reason"]:
        raise InvalidInputError(_missing_reason_problem(*pair) for pair in plan.unexplained[:MAX_LISTED_PROBLEMS])
    if plan.changes:
        append(trial.ledger, plan.changes, action, note)
        after_changes(trial, plan.changes)
    return plan.receipt(trial, stored=True)


def _keep_marks(rows: Sequence[SourceRow], stored: Mapping[str, Patient]) -> None:
    """Carry "randomised in error" over to rows that leave it out, as the sites' own exports will."""
    for row in rows:
        if isinstance(row.record, Patient) and row.key in stored and not row.record.randomised_in_error:
            row.record = replace(row.record, randomised_in_error=stored[row.key].randomised_in_error)


def _raise_errors(problems: Sequence[Problem]) -> list[Problem]:
    """Raise the errors among these problems, if there are any, and otherwise return the warnings."""
    if errors := [problem for problem in problems if problem.severity == "error"]:
        raise InvalidInputError(errors)
    return list(problems)


def _locate(trial: Trial, stored: CurrentRecords, record: int) -> tuple[Any, str]:
    row = trial.session.get(RecordRow, record) if is_id(record) else None
    if row is None or row.trial_id != trial.id:
        raise NotFoundError(f"The trial has no record with id {record}." if is_id(record) else "No such record.")
    table: Any = row.table_name
    if stored.versions[table][row.key].id != record or row.content is None:
        raise ConflictError(f"Record {record} has since been corrected or retracted. Read it again.", "stale_record")
    return table, row.key


def _without(stored: CurrentRecords, places: Sequence[tuple[Table, str]]) -> dict[Table, dict[str, Record]]:
    records = {table: dict(records) for table, records in stored.records.items()}
    for table, key in places:
        del records[table][key]
    return records


def _needs_reason(change: Change) -> bool:
    """Whether a change overwrites a stored value. Extending follow-up or filling in a blank needs no reason."""
    old, new = change.old, change.new
    if old is None or new is None:
        return change.replaces is not None
    kept: dict[str, Any] = {} if old.record_id else {"record_id": None}
    if isinstance(old, Outcome) and isinstance(new, Outcome):
        kept |= {name: None for name in ("discharged_at", "died_at", "withdrawn_at") if getattr(old, name) is None}
        if old.last_seen_at is None or (new.last_seen_at and new.last_seen_at > old.last_seen_at):
            kept["last_seen_at"] = old.last_seen_at
        kept["hour_assumed"] = old.hour_assumed
    if isinstance(old, Patient) and isinstance(new, Patient):
        kept["covariates"] = {name: value for name, value in new.covariates.items() if name in old.covariates}
        kept |= {} if old.site else {"site": None}
    return replace(new, **kept) != old


def _missing_reason_problem(change: Change, row: SourceRow) -> Problem:
    old, new = as_values(change.table, change.old), as_values(change.table, change.new) or {}
    if old is None:
        cause = "this record was retracted; give a reason to bring it back"
        return Problem(cause, row.file, row.row, patient_id=change.patient_id)
    columns = [name for name in old if old[name] != new[name]]
    said = "; ".join(f"{name} from {_shown(old[name])} to {_shown(new[name])}" for name in columns)
    cause = f"changes a stored record of patient {change.patient_id} ({said}), which needs a reason"
    return Problem(cause, row.file, row.row, columns[0], patient_id=change.patient_id)


def _shown(value: object) -> str:
    return "nothing" if value is None else str(value)


def _differences(changes: Sequence[Change], needs_reason: Callable[[Change], bool]) -> Iterator[Difference]:
    for change in changes:
        if change.replaces:
            yield Difference(
                table=change.table,
                id=change.replaces.id,
                patient_id=change.patient_id,
                old=as_values(change.table, change.old),
                new=as_values(change.table, change.new),
                needs_reason=needs_reason(change),
            )
