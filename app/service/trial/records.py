"""Use cases that read patients' records and their versions."""

import json
from datetime import datetime
from typing import Any

from pydantic import BaseModel
from sqlalchemy import ColumnElement
from sqlalchemy import select as select_columns

from app.db.tables import AuditRow, RecordRow
from app.service._store.record_json import as_values, from_content
from app.service._store.records import IS_LATEST, RECORDS
from app.service._store.trial import Trial, reading
from app.service._text import is_id, is_storable
from app.service.access import Actor, Permission
from app.service.core import Service
from app.service.errors import NotFoundError
from rules.records import Table

LARGEST_PAGE = 10_000


class StoredRecord(BaseModel):
    """One version of a record, which `id` identifies. `values` is null for a retraction."""

    id: int
    version: int
    patient_id: str
    values: dict[str, Any] | None


class RecordVersion(StoredRecord):
    author: str
    at: datetime
    reason: str | None
    audit_sequence: int


def list_records(
    service: Service,
    actor: Actor,
    trial_id: str,
    table: Table,
    patient_id: str | None = None,
    *,
    retracted: bool = False,
    after: int = 0,
    limit: int = LARGEST_PAGE,
) -> list[StoredRecord]:
    """Present records, or else the retracted ones, in the order of their ids. Give the last id as `after` to go on."""
    actor.require(Permission.READ_RECORDS, trial_id)
    c = RECORDS.c
    conditions = [IS_LATEST, c.content.is_(None) if retracted else c.content.is_not(None)]
    conditions += [c.patient_id == patient_id] if patient_id else []
    with reading(service, trial_id) as trial:
        if not (is_storable(patient_id or "") and (after == 0 or is_id(after))):
            return []
        rows = _rows(trial, table, [*conditions, c.id > after], min(max(limit, 0), LARGEST_PAGE))
        return [StoredRecord(**_described(table, row)) for row in rows]


def record_versions(service: Service, actor: Actor, trial_id: str, table: Table, record: int) -> list[RecordVersion]:
    """List every version of a record, oldest first, given the id of any one of them."""
    actor.require(Permission.READ_RECORDS, trial_id)
    with reading(service, trial_id) as trial:
        one = trial.session.get(RecordRow, record) if is_id(record) else None
        if one is None or (one.trial_id, one.table_name) != (trial_id, table):
            raise NotFoundError("This table has no such record.")
        versions = []
        for row in _rows(trial, table, [RECORDS.c.key == one.key], LARGEST_PAGE):
            entry = trial.session.get_one(AuditRow, (trial_id, row.audit_sequence))
            origin = {"author": entry.actor, "at": entry.at, "reason": json.loads(entry.data).get("reason")}
            versions.append(RecordVersion(**_described(table, row), **origin, audit_sequence=entry.sequence))
        return versions


def _rows(trial: Trial, table: Table, conditions: list[ColumnElement[bool]], limit: int) -> list[Any]:
    query = select_columns(RECORDS).where(RECORDS.c.trial_id == trial.id, RECORDS.c.table_name == table, *conditions)
    return list(trial.session.connection().execute(query.order_by(RECORDS.c.id).limit(limit)))


def _described(table: Table, row: Any) -> dict[str, Any]:
    values = as_values(table, from_content(table, row.content))
    return {"id": row.id, "version": row.version, "patient_id": row.patient_id, "values": values}
