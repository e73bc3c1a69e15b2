"""Each patient's records as they would stand once a batch is stored."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, cast

from app.intake.tables.rows import Batch, RecordsByKey, SourceRow
from rules.records import RECORD_TYPES, Outcome, Patient, Table


@dataclass(slots=True)
class Casebook:
    """One patient's rows by table, stored ones first. `partial` says that some were rejected, so gaps mean nothing."""

    rows: dict[Table, list[SourceRow]] = field(default_factory=lambda: {table: [] for table in RECORD_TYPES})
    partial: bool = False

    @property
    def patient(self) -> Patient:
        return cast(Patient, self.rows["patients"][-1].record)

    @property
    def outcome(self) -> Outcome | None:
        return cast(Outcome, self.rows["outcomes"][-1].record) if self.rows["outcomes"] else None

    def pairs(self, table: Table) -> list[tuple[SourceRow, Any]]:
        """Each row with its record."""
        return [(row, row.record) for row in self.rows[table]]


def casebooks(batch: Batch, stored: RecordsByKey) -> dict[str, Casebook]:
    """Those of the patients that the batch touches, or of everyone if it names no table."""
    touched = batch.patient_ids
    for table, rows in batch.rows.items():
        # A correction may move a record from one patient to another.
        before = stored.get(table, {})
        touched.update(before[row.key].patient_id for row in (rows if before else ()) if row.key in before)
    everyone = not batch.rows and not batch.problems
    books: dict[str, Casebook] = defaultdict(Casebook)
    for table in RECORD_TYPES:
        sent = batch.rows.get(table, ())
        replaced = {row.key for row in sent} if stored.get(table) else set()
        for key, record in stored.get(table, {}).items():
            if (everyone or record.patient_id in touched) and key not in replaced:
                books[record.patient_id].rows[table].append(SourceRow(record, key, f"stored {table}"))
        for row in sent:
            books[row.record.patient_id].rows[table].append(row)
    rejected = {row.patient_id for row in batch.rejected}
    for patient_id, book in books.items():
        book.partial = patient_id in rejected or None in rejected
    return dict(books)
