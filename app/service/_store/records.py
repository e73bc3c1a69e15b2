"""Records in the database: each version is a row, and the latest one of a key is the record."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from json.encoder import encode_basestring_ascii
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, exists
from sqlalchemy import select as select_columns
from sqlmodel import Session

from app.db.database import insert_many
from app.db.tables import metadata
from app.service._store.ledger import Ledger
from app.service._store.record_json import from_contents, to_contents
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
    """`old` is None for a new record, and `new` for a retraction. `replaces` is the key's latest version, if any."""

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
class Stored:
    """Records by table and key. `versions` also has the keys of those that were retracted."""

    records: dict[Table, dict[str, Any]]
    versions: dict[Table, dict[str, Version]]

    def change(self, table: Table, key: str, new: Record | None) -> Change:
        return Change(table, key, self.records[table].get(key), new, self.versions[table].get(key))

    def data(self) -> TrialData:
        return TrialData(**{table: tuple(records.values()) for table, records in self.records.items()})


def load(session: Session, trial_id: str, *conditions: ColumnElement[bool]) -> Stored:
    c = RECORDS.c
    query = select_columns(c.table_name, c.key, c.id, c.version, c.content).where(c.trial_id == trial_id, IS_LATEST)
    versions: dict[Table, dict[str, Version]] = {table: {} for table in RECORD_TYPES}
    for table, key, *version in session.connection().execute(query.where(*conditions)):
        versions[table][key] = Version(*version)
    records = {}
    for table, latest in versions.items():
        live = {key: version.content for key, version in latest.items() if version.content}
        records[table] = dict(zip(live, from_contents(table, live.values()), strict=True))
    return Stored(records, versions)


def append(ledger: Ledger, changes: Sequence[Change], action: str, note: dict[str, Any], **closed: Any) -> None:
    """Store new versions, under audit entries that hold their old and new values, and `note`."""
    by_table: dict[Table, list[Change]] = defaultdict(list)
    for change in changes:
        by_table[change.table].append(change)
    for table, group in by_table.items():
        for start in range(0, len(group), _CHANGES_PER_ENTRY):
            part = group[start : start + _CHANGES_PER_ENTRY]
            encoded = iter(to_contents(table, [change.new for change in part if change.new]))
            contents = [next(encoded) if change.new else None for change in part]
            numbers = [change.replaces.number + 1 if change.replaces else 1 for change in part]
            listed = ",".join(map(_listing, part, contents, numbers))
            details = {"table": table, "records": len(part)}
            sequence = ledger.audit(action, details, data=note, changes=f"[{listed}]", closed=closed)
            rows = [
                (ledger.chain, table, change.key, number, change.patient_id, content, sequence)
                for change, content, number in zip(part, contents, numbers, strict=True)
            ]
            insert_many(ledger.session, RECORDS, _INSERTED, rows)


def audited_versions(details: dict[str, Any], data: dict[str, Any]) -> Iterable[tuple[tuple[str, str, int], Any]]:
    """What `append` said in one entry: each version's table, key and number, with its patient and content."""
    for change in data.get("changes", ()):
        content = canonical(change["new"]) if change["new"] else None
        patient_id = (change["new"] or change["old"])["patient_id"]
        yield (details["table"], change["key"], change["version"]), (patient_id, content)


def _listing(change: Change, content: str | None, number: int) -> str:
    """Canonical JSON, joined from text that is canonical already: encoding it again would double an upload's cost."""
    old = change.replaces.content if change.replaces else None
    key = encode_basestring_ascii(change.key)
    return f'{{"key":{key},"new":{content or "null"},"old":{old or "null"},"version":{number}}}'
