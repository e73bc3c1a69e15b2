"""Routes that upload, read, correct and retract patients' records."""

from typing import Annotated, Any

from fastapi import Depends, Query, Request
from pydantic import Field
from starlette.datastructures import UploadFile

from app.http.bodies import Reason
from app.http.guard import LARGEST_NUMBER, Caller, CurrentService, Number, RawBody, guarded_router, opened_to
from app.intake.limits import MAX_DOCUMENT_BYTES, MAX_FILES, MAX_UPLOAD_BYTES
from app.intake.tables.batches import SourceFile
from app.intake.text import shown
from app.problems import InvalidInputError, Problem
from app.service.access import Permission
from app.service.trial import data_entry, mappings, records
from rules.records import RECORD_TYPES, Table

router = guarded_router("Records", "/trials/{trial_id}")
_READERS = opened_to(Permission.READ_RECORDS)
_WRITERS = opened_to(Permission.WRITE_RECORDS)
_FILE = {"type": "string", "format": "binary"}
_FORM = {"type": "object", "properties": dict.fromkeys((*RECORD_TYPES, "file"), _FILE) | {"reason": {"type": "string"}}}
_UPLOADERS = opened_to(
    Permission.WRITE_RECORDS,
    max_bytes=MAX_UPLOAD_BYTES + MAX_DOCUMENT_BYTES // 2,  # the form's own framing is not the user's data
    requestBody={"required": True, "content": {"multipart/form-data": {"schema": _FORM}}},
)
_MAPPING = {
    "required": True,
    "content": {kind: {"schema": {"type": "object"}} for kind in ("application/json", "application/yaml")},
}


class Correction(Reason):
    record: dict[str, Any] = Field(description="The whole row, as it should be.")


class Retraction(Reason):
    ids: list[int] = Field(min_length=1)


async def _form(request: Request) -> tuple[list[SourceFile], str | None]:
    """Read an upload's files and reason. A field named after a table holds it; other files are recognised by intake."""
    if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        raise InvalidInputError([Problem("must be multipart/form-data, with one field per table", "body")])
    files, reason = [], None
    async with request.form(max_files=MAX_FILES, max_part_size=MAX_UPLOAD_BYTES) as form:
        for name, value in form.multi_items():
            table = next((table for table in RECORD_TYPES if table == name), None)
            if isinstance(value, UploadFile):
                content = await value.read()
                if content or value.filename:  # a browser also sends the fields that were left empty
                    files.append(SourceFile(shown(value.filename or name), content, table))
            elif name == "reason":
                reason = value
            elif table and value:
                files.append(SourceFile(name, value.encode(errors="replace"), table))
            elif value:
                cause = "is neither a file, a table nor the reason; dry_run goes in the address"
                raise InvalidInputError([Problem(cause, "body", column=shown(name))])
    return files, reason


@router.post("/uploads", openapi_extra=_UPLOADERS)
def upload(
    service: CurrentService,
    actor: Caller,
    trial_id: str,
    form: Annotated[tuple[list[SourceFile], str | None], Depends(_form)],
    reason: str | None = None,
    dry_run: bool = False,
    keep_stored: Annotated[bool, Query(description="A column that a file lacks keeps its stored values.")] = False,
) -> data_entry.Receipt:
    """Take files, read by the trial's mapping. All or nothing. Changing a stored value needs a reason."""
    files, note = form
    return data_entry.upload(service, actor, trial_id, files, note or reason, dry_run=dry_run, keep_stored=keep_stored)


@router.put("/mapping", openapi_extra=opened_to(Permission.WRITE_RECORDS, requestBody=_MAPPING))
def set_mapping(
    service: CurrentService, actor: Caller, trial_id: str, body: RawBody, reason: str | None = None
) -> mappings.MappingVersion:
    """Store a new version of the mapping, which says what the headings and codes of later uploads mean."""
    return mappings.set_mapping(service, actor, trial_id, body, reason)


@router.get("/mapping", openapi_extra=_READERS)
def read_mapping(service: CurrentService, actor: Caller, trial_id: str) -> mappings.MappingVersion:
    """The mapping in force."""
    return mappings.read_mapping(service, actor, trial_id)


@router.get("/mapping/versions", openapi_extra=_READERS)
def list_mapping_versions(service: CurrentService, actor: Caller, trial_id: str) -> list[mappings.MappingVersion]:
    """Every version of the mapping, oldest first."""
    return mappings.list_mapping_versions(service, actor, trial_id)


@router.post("/records/{table}", openapi_extra=opened_to(Permission.WRITE_RECORDS, max_bytes=MAX_UPLOAD_BYTES))
def add_records(
    service: CurrentService,
    actor: Caller,
    trial_id: str,
    table: Table,
    rows: list[dict[str, Any]],
    reason: str | None = None,
    dry_run: bool = False,
) -> data_entry.Receipt:
    """Take a list of rows that have a file's columns. All or nothing. Changing a stored value needs a reason."""
    return data_entry.add_records(service, actor, trial_id, table, rows, reason, dry_run=dry_run)


@router.get("/records/{table}", openapi_extra=_READERS)
def list_records(
    service: CurrentService,
    actor: Caller,
    trial_id: str,
    table: Table,
    patient_id: str | None = None,
    retracted: bool = False,
    after: Annotated[int, Query(ge=0, le=LARGEST_NUMBER, description="The last id of the page before.")] = 0,
    limit: Annotated[int, Query(ge=1, le=records.LARGEST_PAGE)] = records.LARGEST_PAGE,
) -> list[records.StoredRecord]:
    """The records as they stand, or else the retracted ones, in the order of their ids."""
    return records.list_records(
        service, actor, trial_id, table, patient_id, retracted=retracted, after=after, limit=limit
    )


@router.get("/records/{table}/{id}/versions", openapi_extra=_READERS)
def list_record_versions(
    service: CurrentService, actor: Caller, trial_id: str, table: Table, id: Number
) -> list[records.RecordVersion]:
    """Every version of a record, with who, when and why."""
    return records.record_versions(service, actor, trial_id, table, id)


@router.post("/records/{table}/{id}/correction", openapi_extra=_WRITERS)
def correct_record(
    service: CurrentService, actor: Caller, trial_id: str, table: Table, id: Number, body: Correction
) -> data_entry.Receipt:
    """Replace one record, even its time or its patient. The id must be that of its latest version."""
    return data_entry.correct_record(service, actor, trial_id, table, id, body.record, body.reason)


@router.post("/retractions", openapi_extra=_WRITERS)
def retract_records(service: CurrentService, actor: Caller, trial_id: str, body: Retraction) -> data_entry.Receipt:
    """Retract records, of any tables. Their versions stay."""
    return data_entry.retract_records(service, actor, trial_id, body.ids, body.reason)
