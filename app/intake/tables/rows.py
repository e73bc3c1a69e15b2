"""Defines a batch of uploaded records, in which each record keeps the file and row that it came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, Literal

from app.intake.files.frames import Frame
from app.intake.text import shown
from app.intake.values.times import in_words
from app.problems import Problem
from rules.records import Record, Table, TrialData

RecordsByKey = Mapping[Table, Mapping[str, Record]]
Severity = Literal["error", "warning"]


@dataclass(slots=True)
class SourceRow:
    """Holds a record and where it came from. `key` identifies it within its table. A stored record has no `row`."""

    record: Record
    key: str
    file: str
    row: int | None = None
    frame: Frame | None = field(default=None, repr=False, compare=False)

    @property
    def place(self) -> str:
        return f"{self.file}, row {self.row}" if self.row else self.file

    def shares_sheet_with(self, other: "SourceRow") -> bool:
        """Say whether both rows come from the same sheet."""
        return bool(self.frame and other.frame and self.frame.origin is other.frame.origin)

    def problem(self, column: str | None, cause: str, severity: Severity = "error") -> Problem:
        """Return a problem that quotes the cell as it was typed, or else the record's value."""
        typed = self.frame.typed(self.row, column) if self.frame and self.row and column else None
        if typed is None and column:
            value = getattr(self.record, column, getattr(self.record, "covariates", {}).get(column))
            typed = in_words(value) if isinstance(value, datetime) else None if value is None else shown(value)
        heading = self.frame.headings.get(column, column) if self.frame and column else column
        return Problem(cause, self.file, self.row, heading, typed or None, self.record.patient_id, severity)

    def warning(self, column: str | None, cause: str) -> Problem:
        return self.problem(column, cause, "warning")


@dataclass(frozen=True, slots=True)
class RejectedRow:
    """A row that gave no record. Without `patient_id` it stands for rows that could not be read at all."""

    table: Table
    file: str
    row: int | None = None
    patient_id: str | None = None


@dataclass(frozen=True)
class Batch:
    """Holds one upload's rows and problems. `rows` has an entry for each table that was sent, even an empty one.

    `not_randomised` are the patients who were left out as screening failures.
    """

    rows: Mapping[Table, Sequence[SourceRow]] = field(default_factory=dict)
    problems: Sequence[Problem] = ()
    rejected: Sequence[RejectedRow] = ()
    not_randomised: frozenset[str] = frozenset()

    @property
    def patient_ids(self) -> set[str]:
        return {row.record.patient_id for rows in self.rows.values() for row in rows}

    @property
    def data(self) -> TrialData:
        tables: dict[str, Any] = {table: tuple(row.record for row in rows) for table, rows in self.rows.items()}
        return TrialData(**tables)

    def without(self, table: Table) -> "Batch":
        """Mark a table as unreadable, so that the edit checks do not also report its records as missing."""
        return replace(self, rejected=[*self.rejected, RejectedRow(table, "")])
