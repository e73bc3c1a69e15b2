"""These are the types of a trial's records. Times are in UTC, concentrations in mg/L, and identifiers are text."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from datetime import datetime
from functools import cache
from typing import Literal, get_args, get_type_hints

Analyte = str  # pk or pd, or the name of an output of a model in equations
Table = Literal["patients", "doses", "samples", "adverse_events", "outcomes", "readmissions"]


@dataclass(frozen=True, slots=True)
class Patient:
    """`randomised_in_error` is the reason for that mark. Such a patient is still analysed, on their arm."""

    patient_id: str
    arm: str
    randomised_at: datetime
    site: str | None = None
    covariates: Mapping[str, float] = field(default_factory=dict)
    record_id: str | None = None
    randomised_in_error: str | None = None


@dataclass(frozen=True, slots=True)
class Dose:
    """One dose that was given. `deviation` says that someone has confirmed it as a protocol deviation.

    `hour_assumed` marks a time that was worked out from a frequency.
    """

    patient_id: str
    dosed_at: datetime
    amount_mg: float
    duration_h: float = 0.0
    deviation: bool = False
    record_id: str | None = None
    hour_assumed: bool = False


@dataclass(frozen=True, slots=True)
class Sample:
    """A value of None was reported as below the limit of quantification, `lloq`.

    With `above_limit`, the result was above the assay's range, and `value` is the top of that range.
    """

    patient_id: str
    sampled_at: datetime
    analyte: Analyte
    value: float | None
    lloq: float | None = None
    record_id: str | None = None
    above_limit: bool = False


@dataclass(frozen=True, slots=True)
class AdverseEvent:
    """`hour_assumed` marks a row that came with a date alone, and took the protocol's hour."""

    patient_id: str
    onset_at: datetime
    term: str
    grade: int
    serious: bool
    related: bool
    hour_assumed: bool = False
    record_id: str | None = None


@dataclass(frozen=True, slots=True)
class Outcome:
    patient_id: str
    discharged_at: datetime | None = None
    died_at: datetime | None = None
    withdrawn_at: datetime | None = None
    last_seen_at: datetime | None = None
    hour_assumed: bool = False
    record_id: str | None = None

    @property
    def left_at(self) -> datetime | None:
        """When the patient left the trial, by withdrawal or death."""
        return min(filter(None, (self.withdrawn_at, self.died_at)), default=None)

    @property
    def died_in_icu(self) -> bool:
        """No discharge or withdrawal came first. Many systems record a death as a discharge at the same instant."""
        died_at = self.died_at
        return died_at is not None and not any(t and t < died_at for t in (self.discharged_at, self.withdrawn_at))


@dataclass(frozen=True, slots=True)
class Readmission:
    """A later stay in an ICU, after the discharge in `Outcome`. `discharged_at` is None while the stay lasts."""

    patient_id: str
    readmitted_at: datetime
    discharged_at: datetime | None = None
    hour_assumed: bool = False
    record_id: str | None = None


Record = Patient | Dose | Sample | AdverseEvent | Outcome | Readmission

RECORD_TYPES: Mapping[Table, type[Record]] = {
    "patients": Patient,
    "doses": Dose,
    "samples": Sample,
    "adverse_events": AdverseEvent,
    "outcomes": Outcome,
    "readmissions": Readmission,
}
OPTIONAL_TABLES: tuple[Table, ...] = ("readmissions",)


@dataclass(frozen=True)
class TrialData:
    """The tables, under the names that files and the API use."""

    patients: tuple[Patient, ...] = ()
    doses: tuple[Dose, ...] = ()
    samples: tuple[Sample, ...] = ()
    adverse_events: tuple[AdverseEvent, ...] = ()
    outcomes: tuple[Outcome, ...] = ()
    readmissions: tuple[Readmission, ...] = ()

    def tables(self) -> dict[Table, tuple[Record, ...]]:
        """The records by table, without an optional table that has none."""
        every = {table: getattr(self, table) for table in RECORD_TYPES}
        return {table: records for table, records in every.items() if records or table not in OPTIONAL_TABLES}

    def latest_time(self) -> datetime | None:
        """The last time that any record names."""
        records = (record for table in fields(self) for record in getattr(self, table.name))
        times = (getattr(record, name) for record in records for name in time_columns(record))
        return max(filter(None, times), default=None)


@cache
def _time_columns(record_type: type) -> tuple[str, ...]:
    return tuple(name for name, hint in get_type_hints(record_type).items() if datetime in (hint, *get_args(hint)))


def time_columns(record: object) -> tuple[str, ...]:
    """The names of the columns that hold a time in this kind of record."""
    record_type: type = type(record)
    return _time_columns(record_type)


def hours_between(start: datetime, end: datetime) -> float:
    return (end - start).total_seconds() / 3600
