"""Reference cases that check the installed files and the signing of reports."""

import base64
import hashlib
from collections.abc import Iterator
from datetime import UTC, datetime
from importlib.metadata import Distribution, distribution
from pathlib import Path

from app.operations.qualification.reference import Reference
from reports.qualification import Check
from reports.rendering import html_to_pdf
from reports.signing import SigningKey, seal, sign_personally, verify

_BOX = '<div class="signature-box" id="signature-{}"></div>'
_PAGE = "<p>A test of signatures. It belongs to no trial.</p>" + "".join(map(_BOX.format, ("seal", "statistician")))
_CHANGED_BYTES = 5


def references(key: SigningKey) -> Iterator[Reference]:
    installed = distribution("prop-trial")
    # A checkout that is installed for editing has no list of its files.
    if any(Path(str(file.locate())).resolve() == Path(__file__).resolve() for file in installed.files or ()):
        source = "The digests that the wheel recorded for its files when it was built."
        yield Reference("The installed files", source, lambda: file_checks(installed))
    yield Reference(
        "Signatures",
        "A page is sealed and signed with this installation's key. It must be trusted as it is, and not with any one "
        "byte changed, with a byte added, or under another key.",
        lambda: _signature_checks(key),
    )


def file_checks(installed: Distribution) -> Iterator[Check]:
    recorded = [(file, file.hash) for file in installed.files or () if file.hash]
    changed = []
    for file, digest in recorded:
        found = hashlib.new(digest.mode, file.read_binary()).digest() if Path(str(file.locate())).is_file() else b""
        if base64.urlsafe_b64encode(found).rstrip(b"=").decode() != digest.value:
            changed.append(Check(quantity=str(file), expected="unchanged", actual="changed" if found else "missing"))
    # Newer Pythons leave a file that is missing out of `files`.
    listed = sum(",sha256=" in line for line in (installed.read_text("RECORD") or "").splitlines())
    yield Check(quantity="Files that are unchanged", expected=listed, actual=len(recorded) - len(changed))
    yield from changed


def _signature_checks(key: SigningKey) -> Iterator[Check]:
    now, trusted = datetime.now(UTC), [key.certificate]
    sealed = seal(html_to_pdf(_PAGE), key, now)
    signed = sign_personally(sealed, key, "statistician", "prop validate", "This is a test.", now)
    found = verify(signed, trusted)
    yield Check(quantity="The signed page", expected="trusted", actual=found.status)
    yield Check(quantity="Its signatures", expected=2, actual=len(found.signatures))
    stranger = [SigningKey.generate().certificate]
    yield Check(quantity="Under another key", expected="untrusted", actual=verify(signed, stranger).status)
    yield Check(quantity="Intact with a byte added", expected=False, actual=verify(signed + b"0", trusted).intact)
    for step in range(1, _CHANGED_BYTES + 1):
        changed, place = bytearray(signed), len(signed) * step // (_CHANGED_BYTES + 1)
        changed[place] ^= 1
        intact = verify(bytes(changed), trusted).intact
        yield Check(quantity=f"Intact with byte {place} changed", expected=False, actual=intact)
