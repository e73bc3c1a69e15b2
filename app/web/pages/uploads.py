"""Uploading files: their errors, or else what they would change, and only then the change itself."""

from dataclasses import replace

from fastapi import Response

from app.intake.limits import MAX_DOCUMENT_BYTES, MAX_UPLOAD_BYTES, MB
from app.intake.tables.layouts import REQUIRED
from app.service.access import Permission
from app.service.trial import data_entry, trials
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
    return visit.page("upload.html", protocol=protocol, columns=REQUIRED, largest_mb=MAX_UPLOAD_BYTES // MB)


@pages.post("", _WRITERS, upload_form, _FORM_BYTES)
def check_upload(visit: Visit, trial_id: str) -> Response:
    files = [replace(file, table=next((t for t in REQUIRED if t == field), None)) for field, file in visit.files]
    if not files:
        raise visit.fault("files", "must be chosen first")
    receipt = data_entry.upload(*visit.caller, trial_id, files, dry_run=True)
    protocol = trials.read_protocol_version(*visit.caller, trial_id).protocol
    return _preview(visit, trial_id, HeldUpload.of(files, protocol, visit.service.now()), receipt)


def _preview_again(visit: Visit, trial_id: str) -> Response:
    held = HeldUpload.unpacked(visit.typed("held"))
    return _preview(visit, trial_id, held, data_entry.upload(*visit.caller, trial_id, held.files, dry_run=True))


@pages.post("/confirmation", _WRITERS, _preview_again, _FORM_BYTES)
def confirm_upload(visit: Visit, trial_id: str) -> Response:
    held, reason = HeldUpload.unpacked(visit.typed("held")), visit.typed("reason")
    planned = data_entry.upload(*visit.caller, trial_id, held.files, dry_run=True)
    visit.require_seen(_effect(planned), "The trial changed after your preview. Here is what the files would do now.")
    if planned.needs_reason and not reason.strip():
        raise visit.fault("reason", "is needed, since stored values would change")
    receipt = data_entry.upload(*visit.caller, trial_id, held.files, reason, originals=held.originals)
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
        seen=_effect(receipt),
        cells=lambda values: record_fields.as_shown(values, protocol),
    )
