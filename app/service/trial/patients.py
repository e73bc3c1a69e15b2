"""Use cases about whole patients: search for them, read one's timeline, export their records, and chart accrual."""

import io
import zipfile
from dataclasses import replace
from datetime import datetime
from typing import Any

from pydantic import BaseModel

from app.intake.folders import folder_files
from app.service._store.record_json import as_values
from app.service._store.records import RECORDS, load
from app.service._store.trial import reading, writing
from app.service._text import is_storable
from app.service.access import Actor, Permission
from app.service.core import Service
from app.service.errors import NotFoundError
from rules.arms import Arm, ArmHistory, Decision
from rules.records import Patient, Table, hours_between, time_columns


class PatientOutline(BaseModel):
    """A patient. `id` is that of their record, and `randomised_in_error` is the reason for that mark, if any."""

    id: int
    patient_id: str
    site: str | None
    arm: str
    randomised_at: datetime
    covariates: dict[str, float]
    randomised_in_error: str | None


class TimelineEntry(BaseModel):
    """One time in a patient's records: the `column` of a record in `table`. `hours` count from randomisation."""

    at: datetime
    hours: float
    table: Table
    column: str
    id: int
    values: dict[str, Any]


class PatientTimeline(PatientOutline):
    timeline: list[TimelineEntry]


def search_patients(service: Service, actor: Actor, trial_id: str, part: str = "") -> list[PatientOutline]:
    """The patients whose identifier holds `part`, in any case, the latest first."""
    actor.require(Permission.READ_RECORDS, trial_id)
    with reading(service, trial_id) as trial:
        stored = load(trial.session, trial_id, RECORDS.c.table_name == "patients")
    found = [
        PatientOutline(**_outline(stored.versions["patients"][key].id, patient))
        for key, patient in stored.records["patients"].items()
        if part.strip().casefold() in patient.patient_id.casefold()
    ]
    return sorted(found, key=lambda patient: (patient.randomised_at, patient.patient_id), reverse=True)


def read_patient(service: Service, actor: Actor, trial_id: str, patient_id: str) -> PatientTimeline:
    """A patient, with every time in their present records, in order."""
    actor.require(Permission.READ_RECORDS, trial_id)
    with reading(service, trial_id) as trial:
        stored = load(trial.session, trial_id, RECORDS.c.patient_id == (patient_id if is_storable(patient_id) else ""))
    if not stored.records["patients"]:
        raise NotFoundError("The trial has no patient with this identifier.")
    key, patient = next(iter(stored.records["patients"].items()))
    timeline = [
        TimelineEntry(
            at=at,
            hours=hours_between(patient.randomised_at, at),
            table=table,
            column=column,
            id=stored.versions[table][record_key].id,
            values=as_values(table, record) or {},
        )
        for table, records in stored.records.items()
        for record_key, record in records.items()
        for column in time_columns(record)
        if (at := getattr(record, column))
    ]
    # The analyses take a sample at a dose's own instant as drawn before it.
    timeline.sort(key=lambda entry: (entry.at, entry.table != "patients", entry.table != "samples"))
    return PatientTimeline(**_outline(stored.versions["patients"][key].id, patient), timeline=timeline)


def export_records(service: Service, actor: Actor, trial_id: str) -> bytes:
    """The present records and protocol as a zipped trial folder. A blinded role is not told why an arm closed."""
    actor.require(Permission.READ_RECORDS, trial_id)
    with writing(service, actor, trial_id) as held:
        held.audit("records.exported")
    with reading(service, trial_id) as trial:
        arms = trial.history.arms
        if not actor.may(Permission.READ_RESULTS, trial_id):
            arms = tuple(map(_without_reason, arms))
        files = folder_files(trial.protocol, trial.data(), ArmHistory(arms))
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def randomisation_times(service: Service, actor: Actor, trial_id: str) -> list[datetime]:
    """When each patient was randomised, in order and with nothing else: what the open report's accrual plot shows."""
    actor.require(Permission.READ_OPEN_REPORT, trial_id)
    with reading(service, trial_id) as trial:
        return sorted(patient.randomised_at for patient in trial.data("patients").patients)


def _outline(record: int, patient: Patient) -> dict[str, Any]:
    return {"id": record} | (as_values("patients", patient) or {})


def _without_reason(arm: Arm) -> Arm:
    return replace(arm, decision=Decision.CLOSED) if arm.decision else arm
