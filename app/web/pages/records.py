"""Single records and their versions."""

from fastapi import Response

from app.service.access import Permission
from app.service.errors import NotFoundError
from app.service.trial import data_entry, records, trials
from app.service.trial.data_entry import Receipt
from app.web import record_fields
from app.web.routing import Pages
from app.web.visit import Visit
from reports.formats import count
from rules.protocol import Protocol
from rules.records import RECORD_TYPES, Table

pages = Pages("/trials/{trial_id}")
_READERS, _WRITERS = Permission.READ_RECORDS, Permission.WRITE_RECORDS
_RECORD = "/records/{table}/{record:id}"
_PER_PAGE = 100


@pages.get("/records/{table}", _READERS)
def record_list(visit: Visit, trial_id: str, table: str) -> Response:
    protocol, patient_id = _protocol(visit, trial_id), visit.asked("patient").strip()
    retracted, after = visit.asked("retracted") == "yes", visit.number("after") or 0
    found = records.list_records(
        *visit.caller, trial_id, _table(table), patient_id, retracted=retracted, after=after, limit=_PER_PAGE + 1
    )
    rows = {
        row.id: {"Patient": row.patient_id} | record_fields.as_shown(row.values, protocol) for row in found[:_PER_PAGE]
    }
    used = {label for cells in rows.values() for label, text in cells.items() if text not in ("", "no", "0")}
    fields = record_fields.fields_of(_table(table), protocol)
    return visit.page(
        "records.html",
        table=table,
        tables=RECORD_TYPES,
        rows=rows,
        labels=[f.label for f in fields if f.label in used or (f.required and not retracted)],
        patient_id=patient_id,
        retracted=retracted,
        after=after,
        goes_on=len(found) > _PER_PAGE,
    )


@pages.get("/records/{table}/new", _WRITERS)
def entry_form(visit: Visit, trial_id: str, table: str) -> Response:
    fields = record_fields.fields_of(_table(table), _protocol(visit, trial_id))
    return visit.page(
        "record_form.html", table=table, fields=fields, values={"patient_id": visit.asked("patient")}, record=None
    )


@pages.post("/records/{table}/new", _WRITERS, entry_form)
def enter_record(visit: Visit, trial_id: str, table: str) -> Response:
    row = _typed_row(visit, trial_id, table)
    receipt = data_entry.add_records(*visit.caller, trial_id, _table(table), [row], visit.typed("reason"))
    return _stored(visit, table, row["patient_id"].strip(), receipt)


@pages.get(_RECORD, _READERS)
def record_page(visit: Visit, trial_id: str, table: str, record: int) -> Response:
    versions = records.record_versions(*visit.caller, trial_id, _table(table), record)
    protocol = _protocol(visit, trial_id)
    return visit.page(
        "record.html",
        table=table,
        versions=versions,
        dependants=len(_dependants(visit, trial_id, table, versions[-1].patient_id)),
        cells=lambda values: record_fields.as_shown(values, protocol),
    )


@pages.get(f"{_RECORD}/correction", _WRITERS)
def correction_form(visit: Visit, trial_id: str, table: str, record: int) -> Response:
    protocol = _protocol(visit, trial_id)
    values = record_fields.as_typed(_version(visit, trial_id, table, record).values, protocol)
    fields = record_fields.fields_of(_table(table), protocol)
    return visit.page("record_form.html", table=table, fields=fields, values=values, record=record)


@pages.post(f"{_RECORD}/correction", _WRITERS, correction_form)
def correct_record(visit: Visit, trial_id: str, table: str, record: int) -> Response:
    row = _typed_row(visit, trial_id, table)
    receipt = data_entry.correct_record(*visit.caller, trial_id, _table(table), record, row, visit.typed("reason"))
    return _stored(visit, table, row["patient_id"].strip(), receipt)


@pages.post(f"{_RECORD}/retraction", _WRITERS, record_page)
def retract_record(visit: Visit, trial_id: str, table: str, record: int) -> Response:
    patient_id = _version(visit, trial_id, table, record).patient_id
    others = _dependants(visit, trial_id, table, patient_id) if visit.typed("with_records") == "yes" else []
    receipt = data_entry.retract_records(*visit.caller, trial_id, [record, *others], visit.typed("reason"))
    return visit.go(f"/trials/{trial_id}/records/{table}/{record}", f"Retracted: {count(receipt.retracted, 'record')}.")


def _table(name: str) -> Table:
    for table in RECORD_TYPES:
        if table == name:
            return table
    raise NotFoundError("There is no such table.")


def _protocol(visit: Visit, trial_id: str) -> Protocol:
    return trials.read_protocol_version(*visit.caller, trial_id).protocol


def _version(visit: Visit, trial_id: str, table: str, record: int) -> records.RecordVersion:
    return next(v for v in records.record_versions(*visit.caller, trial_id, _table(table), record) if v.id == record)


def _dependants(visit: Visit, trial_id: str, table: str, patient_id: str) -> list[int]:
    """List the ids of the records that must be retracted with this one: for a patient, all their other records."""
    if table != "patients":
        return []
    others = [other for other in RECORD_TYPES if other != table]
    return [row.id for other in others for row in records.list_records(*visit.caller, trial_id, other, patient_id)]


def _typed_row(visit: Visit, trial_id: str, table: str) -> dict[str, str]:
    return {f.name: visit.typed(f.name) for f in record_fields.fields_of(_table(table), _protocol(visit, trial_id))}


def _stored(visit: Visit, table: str, patient_id: str, receipt: Receipt) -> Response:
    """Show what was stored.

    It does not redirect, since the warnings quote patients' values. A resend stores nothing.
    """
    return visit.page("record_stored.html", table=table, patient_id=patient_id, receipt=receipt)
