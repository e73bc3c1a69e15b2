"""Finds the records from before an analysis's cut that have changed since its run of record."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel

from app.db.tables import SnapshotRow
from app.intake.tables.keys import record_key
from app.service._store.record_json import as_values
from app.service._store.trial import Trial, reading
from app.service.access import Actor, Permission
from app.service.core import Service
from rules.cut import DataAtCut, at_cut
from rules.records import RECORD_TYPES, Record, Table


class DataChange(BaseModel):
    """A record as the run read it, and as it stands now at the same cut. One side is null if it is new or retracted."""

    table: Table
    patient_id: str
    old: dict[str, Any] | None
    new: dict[str, Any] | None


def list_data_changes(service: Service, actor: Actor, trial_id: str, number: int) -> list[DataChange]:
    """List what has changed since the statistician signed. An unsigned analysis has none, since a change reopens it."""
    actor.require(Permission.READ_RESULTS, trial_id)
    actor.require(Permission.READ_RECORDS, trial_id)  # a release gives the sponsor the results, but no records
    with reading(service, trial_id) as trial:
        return data_changes(trial, number)


def data_changes(trial: Trial, number: int) -> list[DataChange]:
    analysis = trial.analysis(number)
    if not (analysis.data_changed and analysis.run_id):
        return []
    run = trial.run(number, analysis.run_id)
    then = DataAtCut.from_json(trial.session.get_one(SnapshotRow, (trial.id, run.input_digest)).content).data
    now = at_cut(trial.data(), run.cut).data
    return [change for table in RECORD_TYPES for change in _changes(table, getattr(then, table), getattr(now, table))]


def _changes(table: Table, then: tuple[Record, ...], now: tuple[Record, ...]) -> Iterator[DataChange]:
    old, new = _by_key(then), _by_key(now)
    for key in sorted(old | new):
        if old.get(key) != new.get(key):
            values = {side: as_values(table, records.get(key)) for side, records in (("old", old), ("new", new))}
            yield DataChange(table=table, patient_id=key[0], **values)


def _by_key(records: tuple[Record, ...]) -> dict[tuple[str, str, int], Record]:
    """Key each record by its patient, its own key and, for replicates, its place among those that share them."""
    seen, found = Counter[tuple[str, str]](), {}
    for record in records:
        seen[key := (record.patient_id, record_key(record))] += 1
        found[*key, seen[key]] = record
    return found
