"""A report states its input digest and audit hash in its PDF metadata, so that a program can read them."""

import io
from dataclasses import dataclass

from pyhanko.pdf_utils.reader import PdfFileReader

from reports.context import AuditHead
from reports.errors import SigningError
from reports.signing.verification import verify


@dataclass(frozen=True)
class StatedHashes:
    """`input_digest` is the SHA-256 of the analysis's snapshot. A letter has none, and a folder no audit trail."""

    audit_head: AuditHead | None = None
    input_digest: str | None = None

    def as_properties(self) -> dict[str, str]:
        """Entries for the PDF's information dictionary."""
        entries = {"InputDigest": self.input_digest} if self.input_digest else {}
        if self.audit_head:
            entries |= {"AuditSequence": str(self.audit_head.sequence), "AuditHash": self.audit_head.hash}
        return entries


def stated_hashes(pdf: bytes) -> StatedHashes:
    """Read from the bytes under the seal, whatever was added later. Whose seal it is, only `verify` can say."""
    found = verify(pdf, ())
    if not (found.signatures and found.signatures[0].unbroken):
        raise SigningError(f"The report's hashes cannot be relied on. {found.verdict}")
    trailer = PdfFileReader(io.BytesIO(pdf[: found.signatures[0].signed_bytes])).trailer_view
    info = trailer["/Info"] if "/Info" in trailer else {}  # noqa: SIM401 (its `get` leaves references unresolved)
    try:
        head = AuditHead(int(info["/AuditSequence"]), str(info["/AuditHash"])) if "/AuditHash" in info else None
    except (KeyError, TypeError, ValueError) as error:
        raise SigningError("The report's audit head is malformed, so this service did not write it.") from error
    return StatedHashes(head, str(info["/InputDigest"]) if "/InputDigest" in info else None)
