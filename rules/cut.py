"""A data cut keeps the records up to a given time, and sorts them so that the order of entry changes no result."""

import hashlib
import json
from dataclasses import dataclass, fields, replace
from datetime import UTC, datetime
from functools import cache
from typing import Any

from pydantic import TypeAdapter

from rules.records import Outcome, TrialData, time_columns


@dataclass(frozen=True)
class DataAtCut:
    """An analysis's input. Make one with `at_cut`."""

    cut: datetime
    data: TrialData

    def to_json(self) -> str:
        """The snapshot. Defaults are left out, so that a new optional column changes no earlier digest."""
        tree = _snapshot_format().dump_python(self, mode="json", exclude_defaults=True)
        return json.dumps(tree, sort_keys=True, separators=(",", ":"))

    @classmethod
    def from_json(cls, snapshot: str | bytes) -> "DataAtCut":
        return _snapshot_format().validate_json(snapshot)

    def digest(self) -> str:
        """SHA-256 of the snapshot, in hexadecimal."""
        return hashlib.sha256(self.to_json().encode()).hexdigest()


@cache
def _snapshot_format() -> TypeAdapter[DataAtCut]:
    return TypeAdapter(DataAtCut)


def at_cut(data: TrialData, cut: datetime) -> DataAtCut:
    """Drop what happened after `cut`, and sort the rest."""
    if cut.tzinfo is None:
        raise ValueError("the cut needs a time zone")
    cut = cut.astimezone(UTC)
    patients = [patient for patient in data.patients if patient.randomised_at <= cut]
    enrolled = {patient.patient_id for patient in patients}
    doses = [dose for dose in data.doses if dose.dosed_at <= cut and dose.patient_id in enrolled]
    samples = [sample for sample in data.samples if sample.sampled_at <= cut and sample.patient_id in enrolled]
    events = [event for event in data.adverse_events if event.onset_at <= cut and event.patient_id in enrolled]
    outcomes = [_known_at(outcome, cut) for outcome in data.outcomes if outcome.patient_id in enrolled]
    readmissions = [
        replace(stay, discharged_at=None) if stay.discharged_at and stay.discharged_at > cut else stay
        for stay in data.readmissions
        if stay.readmitted_at <= cut and stay.patient_id in enrolled
    ]

    patients.sort(key=lambda p: (p.randomised_at, p.patient_id))
    doses.sort(key=lambda d: (d.patient_id, d.dosed_at, d.amount_mg, d.duration_h, d.record_id or ""))
    samples.sort(
        key=lambda s: (s.patient_id, s.sampled_at, s.analyte, s.value is None, s.value, s.lloq or 0, s.record_id or "")
    )
    events.sort(key=lambda e: (e.patient_id, e.onset_at, e.term, e.grade, e.serious, e.related, e.record_id or ""))
    outcomes.sort(key=lambda o: o.patient_id)
    readmissions.sort(key=lambda r: (r.patient_id, r.readmitted_at, r.record_id or ""))
    kept: dict[str, list[Any]] = {
        "patients": patients,
        "doses": doses,
        "samples": samples,
        "adverse_events": events,
        "outcomes": outcomes,
        "readmissions": readmissions,
    }
    if unhandled := [table.name for table in fields(data) if table.name not in kept]:
        raise NotImplementedError(f"at_cut has no rule to cut and sort the table {', '.join(unhandled)}")
    return DataAtCut(cut, TrialData(**{table: tuple(rows) for table, rows in kept.items()}))


def _known_at(outcome: Outcome, cut: datetime) -> Outcome:
    """Censor an outcome at the cut.

    Leaving the ICU, alive or dead, counts as being seen, and someone seen after the cut was still followed at it.

    A death elsewhere is none: it may be known from a register, with nobody watching for adverse events until then.
    """
    left_icu_at = outcome.died_at if outcome.died_in_icu else outcome.discharged_at
    last_seen_at = max(filter(None, (outcome.last_seen_at, left_icu_at)), default=outcome.withdrawn_at)

    later = [name for name in time_columns(outcome) if (time := getattr(outcome, name)) and time > cut]
    if not later and last_seen_at == outcome.last_seen_at:
        return outcome
    changes: dict[str, Any] = dict.fromkeys(later)
    changes["last_seen_at"] = min(last_seen_at, cut) if last_seen_at else None
    return replace(outcome, **changes)
