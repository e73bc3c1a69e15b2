"""Uploading files: their errors, or else what they would change, and only then the change itself."""

from dataclasses import replace

from fastapi import Response

from app.intake.limits import MAX_DOCUMENT_BYTES, MAX_UPLOAD_BYTES, MB
from app.intake.tables.layouts import REQUIRED
from app.problems import grouped
from app.service.access import Permission
from app.service.trial import data_entry, mappings, trials
from app.service.trial.data_entry import Receipt
from app.web import record_fields
from app.web.held_upload import HeldUpload
from app.web.routing import Pages
from app.web.visit import Visit, fingerprint
from reports.formats import count

pages = Pages("/trials/{trial_id}/upload")
_WRITERS = Permission.WRITE_RECORDS
_FORM_BYTES = MAX_UPLOAD_BYTES + MAX_DOCUMENT_BYTES // 2


@pages.get("", _WRITERS)
def upload_form(visit: Visit, trial_id: str) -> Response:
    protocol = trials.read_protocol_version(*visit.caller, trial_id).protocol
    return visit.page(
        "upload.html",
        protocol=protocol,
        columns=REQUIRED,
        largest_mb=MAX_UPLOAD_BYTES // MB,
        mapping_version=len(mappings.list_mapping_versions(*visit.caller, trial_id)),
        grouped=grouped,
    )


@pages.get("/mapping", _WRITERS)
def mapping_form(visit: Visit, trial_id: str) -> Response:
    return visit.page("mapping.html", versions=mappings.list_mapping_versions(*visit.caller, trial_id))


@pages.post("/mapping", _WRITERS, mapping_form, 3 * MAX_DOCUMENT_BYTES)
def store_mapping(visit: Visit, trial_id: str) -> Response:
    content = visit.files[0][1].content if visit.files else visit.typed("mapping").replace("\r\n", "\n")
    stored = mappings.set_mapping(*visit.caller, trial_id, content, visit.typed("reason"))
    return visit.go(f"/trials/{trial_id}/upload", f"Version {stored.version} of the mapping is in force.")


@pages.post("", _WRITERS, upload_form, _FORM_BYTES)
def check_upload(visit: Visit, trial_id: str) -> Response:
    files = [replace(file, table=next((t for t in REQUIRED if t == field), None)) for field, file in visit.files]
    if not files:
        raise visit.fault("files", "must be chosen first")
    keep_stored = visit.typed("keep_stored") == "yes"
    receipt = data_entry.upload(*visit.caller, trial_id, files, dry_run=True, keep_stored=keep_stored)
    batch, version = mappings.records_in(*visit.caller, trial_id, files, keep_stored=keep_stored)
    protocol = trials.read_protocol_version(*visit.caller, trial_id).protocol
    return _preview(visit, trial_id, HeldUpload.of(files, batch, version, protocol, visit.service.now()), receipt)


def _send(visit: Visit, trial_id: str, held: HeldUpload, reason: str | None = None, *, dry_run: bool) -> Receipt:
    made_from = data_entry.Originals(held.originals, held.mapping_version)
    return data_entry.upload(*visit.caller, trial_id, held.files, reason, dry_run=dry_run, originals=made_from)


def _preview_again(visit: Visit, trial_id: str) -> Response:
    held = HeldUpload.unpacked(visit.typed("held"))
    return _preview(visit, trial_id, held, _send(visit, trial_id, held, dry_run=True))


@pages.post("/confirmation", _WRITERS, _preview_again, _FORM_BYTES)
def confirm_upload(visit: Visit, trial_id: str) -> Response:
    held, reason = HeldUpload.unpacked(visit.typed("held")), visit.typed("reason")
    planned = _send(visit, trial_id, held, dry_run=True)
    visit.require_seen(_effect(planned), "The trial changed after your preview. Here is what the files would do now.")
    if planned.needs_reason and not reason.strip():
        raise visit.fault("reason", "is needed, since stored values would change")
    receipt = _send(visit, trial_id, held, reason, dry_run=False)
    notice = f"Stored: {count(receipt.new, 'new record')} and {receipt.changed:,} changed."
    return visit.go(f"/trials/{trial_id}", notice)


def _effect(receipt: Receipt) -> str:
    return fingerprint(receipt.tables, receipt.changes, receipt.trial.protocol_version)


def _preview(visit: Visit, trial_id: str, held: HeldUpload, receipt: Receipt) -> Response:
    protocol = trials.read_protocol_version(*visit.caller, trial_id).protocol
    return visit.page(
        "upload_preview.html",
        receipt=receipt,
        held=held,
        grouped=grouped,
        seen=_effect(receipt),
        cells=lambda values: record_fields.as_shown(values, protocol),
    )
