"""Routes about whole patients: search, timelines, the mark "randomised in error", and the export of their records."""

from typing import Annotated, Any

from fastapi import Query, Response

from app.http.bodies import Reason, attachment
from app.http.guard import Caller, CurrentService, guarded_router, opened_to
from app.service.access import Permission
from app.service.trial import data_entry, patients

router = guarded_router("Patients", "/trials/{trial_id}")
_READERS = opened_to(Permission.READ_RECORDS)
_ZIP: dict[Any, Any] = {200: {"content": {"application/zip": {"schema": {"type": "string", "format": "binary"}}}}}


class ErrorMark(Reason):
    """With `in_error` false, a mark is taken off again."""

    in_error: bool = True


@router.get("/patients", openapi_extra=_READERS)
def search_patients(
    service: CurrentService,
    actor: Caller,
    trial_id: str,
    search: Annotated[str, Query(description="Part of an identifier, in any case.")] = "",
) -> list[patients.PatientOutline]:
    """The patients, the latest first."""
    return patients.search_patients(service, actor, trial_id, search)


@router.get("/patients/{patient_id:path}", openapi_extra=_READERS)
def read_patient(service: CurrentService, actor: Caller, trial_id: str, patient_id: str) -> patients.PatientTimeline:
    """One patient, with their doses, samples, events, outcome and readmissions in order of time."""
    return patients.read_patient(service, actor, trial_id, patient_id)


@router.post("/patients/{patient_id:path}/randomised-in-error", openapi_extra=opened_to(Permission.WRITE_RECORDS))
def mark_randomised_in_error(
    service: CurrentService, actor: Caller, trial_id: str, patient_id: str, body: ErrorMark
) -> data_entry.Receipt:
    """Mark a patient as randomised in error. They stay on their arm, in the flow table and in the analyses."""
    return data_entry.mark_randomised_in_error(service, actor, trial_id, patient_id, body.reason, body.in_error)


@router.get("/records.zip", response_class=Response, responses=_ZIP, openapi_extra=_READERS)
def export_records(service: CurrentService, actor: Caller, trial_id: str) -> Response:
    """The present records and protocol, as a zipped trial folder."""
    return attachment(f"{trial_id}-records.zip", patients.export_records(service, actor, trial_id), "application/zip")
