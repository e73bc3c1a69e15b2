"""Groups the records by patient, as they would stand once a batch is stored."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, cast

from app.intake.tables.rows import Batch, RecordsByKey, SourceRow
from rules.records import RECORD_TYPES, Outcome, Patient, Table


@dataclass(slots=True)
class PatientRecords:
    """Holds one patient's rows by table, with the stored ones first.

    `partial` means that some of the patient's rows were rejected, so a record that seems to be missing is not queried.
    """

    rows: dict[Table, list[SourceRow]] = field(default_factory=lambda: {table: [] for table in RECORD_TYPES})
    partial: bool = False

    @property
    def patient(self) -> Patient:
        return cast(Patient, self.rows["patients"][-1].record)

    @property
    def outcome(self) -> Outcome | None:
        return cast(Outcome, self.rows["outcomes"][-1].record) if self.rows["outcomes"] else None

    def pairs(self, table: Table) -> list[tuple[SourceRow, Any]]:
        """Return each row of the table together with its record."""
        return [(row, row.record) for row in self.rows[table]]


def records_by_patient(batch: Batch, stored: RecordsByKey) -> dict[str, PatientRecords]:
    """Gather the records of each patient that the batch touches, or of every patient if the batch is empty."""
    touched = batch.patient_ids
    for table, rows in batch.rows.items():
        # A correction may move a record from one patient to another.
        before = stored.get(table, {})
        touched.update(before[row.key].patient_id for row in (rows if before else ()) if row.key in before)
    everyone = not batch.rows and not batch.problems
    by_patient: dict[str, PatientRecords] = defaultdict(PatientRecords)
    for table in RECORD_TYPES:
        sent = batch.rows.get(table, ())
        replaced = {row.key for row in sent} if stored.get(table) else set()
        for key, record in stored.get(table, {}).items():
            if (everyone or record.patient_id in touched) and key not in replaced:
                by_patient[record.patient_id].rows[table].append(SourceRow(record, key, f"stored {table}"))
        for row in sent:
            by_patient[row.record.patient_id].rows[table].append(row)
    rejected = {row.patient_id for row in batch.rejected}
    for patient_id, records in by_patient.items():
        records.partial = patient_id in rejected or None in rejected
    return dict(by_patient)
