"""Adds a signature as an incremental update, so that every earlier one still covers its own bytes."""

import io
import json
from datetime import UTC, datetime
from typing import Any, Literal

from pyhanko.pdf_utils.content import PdfContent
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.pdf_utils.layout import AxisAlignment, BoxConstraints, SimpleBoxLayoutRule
from pyhanko.pdf_utils.reader import PdfFileReader
from pyhanko.sign import fields, signers
from pyhanko.stamp import StaticStampStyle

from reports.errors import SigningError
from reports.rendering import SIGNATURE_BOXES_KEY, first_that_fits, html_to_pdf, render_html
from reports.signing.bridge import in_own_thread
from reports.signing.keys import SigningKey, common_name
from reports.signing.timestamps import TimestampServer
from reports.signing.verification import SEAL, verify

Role = Literal["statistician", "dsmb_chair"]

_ORDER = (SEAL, "statistician", "dsmb_chair")
_SEAL_MEANING = "Issued by the trial's analysis service, and sealed against change."
_STAMP_SIZES_PT = (8.5, 7, 6, 5, 4)


def seal(pdf: bytes, key: SigningKey, at: datetime, timestamp_url: str | None = None) -> bytes:
    """The service's own signature, which comes first."""
    if verify(pdf, ()).status != "unsigned":
        raise SigningError("Only a PDF with no signature yet can be sealed.")
    name = common_name(key.certificate) + (" (self-signed)" if key.self_signed else "")
    return _sign(pdf, key, SEAL, name, _SEAL_MEANING, at, timestamp_url)


def sign_personally(
    pdf: bytes, key: SigningKey, role: Role, name: str, meaning: str, at: datetime, timestamp_url: str | None = None
) -> bytes:
    """Add a person's name, the time and what their signature means. The caller has checked who they are."""
    if not (name.strip() and meaning.strip()):
        raise SigningError("A signature needs the signer's name and its meaning.")
    found = verify(pdf, ())
    if not found.intact:
        raise SigningError(f"The document cannot be signed. {found.verdict}")
    places = _signature_boxes(pdf)
    signed = [signature.role for signature in found.signatures]
    if role in signed:
        raise SigningError(f"The document already has the {role} signature.")
    if role not in places:
        raise SigningError(f"The document has no place for the {role} signature.")
    if missing := [earlier for earlier in _ORDER[: _ORDER.index(role)] if earlier in places and earlier not in signed]:
        raise SigningError(f"The {missing[0]} signature must come before the {role} signature.")
    return _sign(pdf, key, role, name, meaning, at, timestamp_url)


def _signature_boxes(pdf: bytes) -> dict[str, list[Any]]:
    trailer = PdfFileReader(io.BytesIO(pdf)).trailer_view
    boxes = trailer["/Info"].get(f"/{SIGNATURE_BOXES_KEY}") if "/Info" in trailer else None
    return dict(json.loads(boxes)) if boxes else {}


def _sign(
    pdf: bytes, key: SigningKey, field: str, name: str, meaning: str, at: datetime, timestamp_url: str | None
) -> bytes:
    if at.tzinfo is None:
        raise ValueError("the signing time needs a time zone")
    if key.has_expired(at):
        raise SigningError(key.date_warning(at))
    place, style = fields.SigFieldSpec(field), None
    if box := _signature_boxes(pdf).get(field):
        page, left, bottom, right, top = box
        place = fields.SigFieldSpec(field, on_page=page, box=(left, bottom, right, top))
        style = _stamp(name, meaning, at, right - left, top - bottom)
    signer = _SignerAt(
        signers.PdfSignatureMetadata(field, name=name, reason=meaning, subfilter=fields.SigSeedSubFilter.PADES),
        signers.SimpleSigner.load_pkcs12_data(key.to_pkcs12(), other_certs=()),
        timestamper=TimestampServer(timestamp_url) if timestamp_url else None,
        stamp_style=style,
        new_field_spec=place,
    )
    signer.at = at.astimezone(UTC)
    return bytes(in_own_thread(lambda: signer.sign_pdf(IncrementalPdfFileWriter(io.BytesIO(pdf)))).getvalue())


def _stamp(name: str, meaning: str, at: datetime, width_pt: float, height_pt: float) -> StaticStampStyle:
    """Typeset like the report itself, since pyHanko's own stamps know only one font."""
    values = {"name": name, "meaning": meaning, "at": at, "width_pt": width_pt, "height_pt": height_pt}
    size = first_that_fits("stamp.html", ({"size_pt": size} for size in _STAMP_SIZES_PT), **values)
    page = html_to_pdf(render_html("stamp.html", **values, **size))
    if PdfFileReader(io.BytesIO(page)).root["/Pages"]["/Count"] > 1:
        raise SigningError("The signer's name and the signature's meaning are too long to be shown in full.")
    return StaticStampStyle(
        border_width=0,
        background=_Page(page, BoxConstraints(width_pt, height_pt)),
        background_layout=SimpleBoxLayoutRule(AxisAlignment.ALIGN_MIN, AxisAlignment.ALIGN_MIN),
    )


class _Page(PdfContent):
    """A one-page PDF in memory, as a stamp's picture."""

    def __init__(self, pdf: bytes, box: BoxConstraints) -> None:
        super().__init__(box=box)
        self._pdf = pdf

    def render(self) -> bytes:
        self.resources.xobject["/Stamp"] = self._ensure_writer.import_page_as_xobject(
            PdfFileReader(io.BytesIO(self._pdf))
        )
        return b"/Stamp Do"


class _SignerAt(signers.PdfSigner):
    """Takes its time from the service's clock instead of the machine's."""

    at: datetime

    def init_signing_session(self, *args: Any, **kwargs: Any) -> Any:
        session = super().init_signing_session(*args, **kwargs)
        session.system_time = self.at
        return session
