"""Stores records in the database. Each version is a row, and a key's latest version is the current record."""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, exists
from sqlalchemy import select as select_columns
from sqlmodel import Session

from app.db.database import insert_many
from app.db.tables import metadata
from app.service._store.ledger import Ledger
from app.service._store.record_json import from_content, stored_values
from app.service.chain import canonical
from rules.records import RECORD_TYPES, Record, Table, TrialData

RECORDS = metadata.tables["records"]
_LATER = RECORDS.alias("later")
IS_LATEST = ~exists().where(
    *(_LATER.c[name] == RECORDS.c[name] for name in ("trial_id", "table_name", "key")),
    _LATER.c.version > RECORDS.c.version,
)
_INSERTED = ("trial_id", "table_name", "key", "version", "patient_id", "content", "audit_sequence")
_CHANGES_PER_ENTRY = 1000


class Version(NamedTuple):
    id: int
    number: int
    content: str | None


@dataclass(slots=True)
class Change:
    """One record to add, correct or retract.

    `old` is None for a new record, and `new` is None for a retraction. `replaces` is the key's latest version, if any.
    """

    table: Table
    key: str
    old: Record | None
    new: Record | None
    replaces: Version | None

    @property
    def patient_id(self) -> str:
        record = self.new or self.old
        return record.patient_id if record else ""


@dataclass(frozen=True)
class CurrentRecords:
    """A trial's current records, by table and key. `versions` also has the keys of retracted records."""

    records: dict[Table, dict[str, Any]]
    versions: dict[Table, dict[str, Version]]

    def change(self, table: Table, key: str, new: Record | None) -> Change:
        return Change(table, key, self.records[table].get(key), new, self.versions[table].get(key))

    def data(self) -> TrialData:
        return TrialData(**{table: tuple(records.values()) for table, records in self.records.items()})


def load(session: Session, trial_id: str, *conditions: ColumnElement[bool]) -> CurrentRecords:
    c = RECORDS.c
    query = select_columns(c.table_name, c.key, c.id, c.version, c.content).where(c.trial_id == trial_id, IS_LATEST)
    versions: dict[Table, dict[str, Version]] = {table: {} for table in RECORD_TYPES}
    # Sorted here, since the two databases collate text differently, and queries are listed in this order.
    for table, key, *version in sorted(session.connection().execute(query.where(*conditions)), key=itemgetter(1)):
        versions[table][key] = Version(*version)
    records = {
        table: {key: from_content(table, version.content) for key, version in latest.items() if version.content}
        for table, latest in versions.items()
    }
    return CurrentRecords(records, versions)


def append(ledger: Ledger, changes: Sequence[Change], action: str, note: dict[str, Any], **closed: Any) -> None:
    """Store new versions, under audit entries that hold their old and new values, and `note`."""
    by_table: dict[Table, list[Change]] = defaultdict(list)
    for change in changes:
        by_table[change.table].append(change)
    for table, group in by_table.items():
        for start in range(0, len(group), _CHANGES_PER_ENTRY):
            part = group[start : start + _CHANGES_PER_ENTRY]
            listed = list(map(_audited_change, part))
            details = {"table": table, "records": len(part)}
            sequence = ledger.audit(action, details, data=note | {"changes": listed}, closed=closed)
            rows = [
                (ledger.chain, table, change.key, item["version"], change.patient_id, _content(item), sequence)
                for change, item in zip(part, listed, strict=True)
            ]
            insert_many(ledger.session, RECORDS, _INSERTED, rows)


def audited_versions(details: dict[str, Any], data: dict[str, Any]) -> Iterable[tuple[tuple[str, str, int], Any]]:
    """Yield the versions that one audit entry lists, as ((table, key, number), (patient, content))."""
    for change in data.get("changes", ()):
        patient_id = (change["new"] or change["old"])["patient_id"]
        yield (details["table"], change["key"], change["version"]), (patient_id, _content(change))


def _audited_change(change: Change) -> dict[str, Any]:
    """Describe a change as its audit entry lists it. The old value is quoted as it was stored."""
    previous = change.replaces
    return {
        "key": change.key,
        "new": stored_values(change.table, change.new) if change.new else None,
        "old": json.loads(previous.content) if previous and previous.content else None,
        "version": previous.number + 1 if previous else 1,
    }


def _content(audited_change: dict[str, Any]) -> str | None:
    return canonical(audited_change["new"]) if audited_change["new"] else None
