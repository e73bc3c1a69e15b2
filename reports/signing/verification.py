"""Verification checks separately that a PDF is unchanged since it was signed, and that its signers are trusted."""

import io
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from asn1crypto import cms
from cryptography import x509
from pyhanko.pdf_utils.reader import PdfFileReader
from pyhanko.sign.diff_analysis import ModificationLevel
from pyhanko.sign.validation import (
    EmbeddedPdfSignature,
    KeyUsageConstraints,
    validate_pdf_signature,
    validate_pdf_timestamp,
)
from pyhanko.sign.validation.generic_cms import extract_tst_data_iter
from pyhanko.sign.validation.status import SignatureCoverageLevel
from pyhanko_certvalidator import ValidationContext

from reports.signing.archival import DIFF_POLICY, ends_with_validation_data, is_archival_update
from reports.signing.bridge import from_asn1, in_own_thread, to_asn1
from reports.signing.keys import common_name, fingerprint, is_self_signed
from rules.wording import listed

SEAL = "seal"

Status = Literal["trusted", "untrusted", "altered", "unsigned", "not_pdf"]

_BYTE_RANGE = re.compile(rb"/ByteRange\s*\[\s*0\s+\d{1,12}\s+(\d{1,12})\s+(\d{1,12})\s*\]")
_SIGNING_USAGE = KeyUsageConstraints(key_usage={"digital_signature", "non_repudiation"}, match_all_key_usages=False)


@dataclass(frozen=True)
class SignatureCheck:
    """One signature. `unbroken` says that the first `signed_bytes` bytes of the file are those that were signed.

    `signed_at` is the signer's own claim, and `timestamped_at` a timestamp server's.
    """

    role: str
    name: str | None
    meaning: str | None
    signed_at: datetime | None
    signed_bytes: int
    unbroken: bool
    trusted: bool
    certificate_name: str
    fingerprint: str
    self_signed: bool
    certificate_in_date: bool
    timestamped_at: datetime | None
    timestamp_trusted: bool


@dataclass(frozen=True)
class ArchiveTimestamp:
    """A timestamp on the whole file, which an archive added. It changes nothing that is shown, so it needs no trust."""

    at: datetime
    certificate_name: str
    unbroken: bool
    trusted: bool


@dataclass(frozen=True)
class Verification:
    """`problems` says what is altered or untrusted, a sentence each. `appended_bytes` follow the last signature."""

    status: Status
    signatures: tuple[SignatureCheck, ...] = ()
    problems: tuple[str, ...] = ()
    appended_bytes: int = 0
    archive_timestamps: tuple[ArchiveTimestamp, ...] = ()

    @property
    def intact(self) -> bool:
        """It is signed, and nothing has been added since but signatures, timestamps and validation data."""
        return self.status in ("trusted", "untrusted")

    @property
    def trusted(self) -> bool:
        """It is intact, and every signature comes from a trusted certificate."""
        return self.status == "trusted"

    @property
    def verdict(self) -> str:
        opening = {
            "trusted": "The file is intact, and every signature is trusted.",
            "untrusted": "The file is intact, but it is NOT TRUSTED.",
            "altered": "The file is NOT INTACT.",
            "unsigned": "The file is a PDF with no signature.",
            "not_pdf": "The file is not a PDF.",
        }
        return " ".join((opening[self.status], *self.problems))


def verify(pdf: bytes, trusted: Iterable[x509.Certificate]) -> Verification:
    """Check every signature, with no use of the network or of the machine's own trust store.

    A signer is trusted if their very certificate is among `trusted`, or if an authority among them issued it and it
    was in date at the time of signing. Revocation is not looked up.
    """
    certificates = list(trusted)
    # What follows the last signature is reported, not parsed: it could hide the signatures from the reader.
    ends = [int(start) + int(length) for start, length in _BYTE_RANGE.findall(pdf)]
    if not ends and b"%PDF-" not in pdf[:1024]:
        return Verification("not_pdf")
    try:
        reader = PdfFileReader(io.BytesIO(pdf[: max(ends, default=len(pdf))]))
        embedded, stamps = reader.embedded_regular_signatures, reader.embedded_timestamp_signatures
        if not embedded and not ends:
            return Verification("unsigned")
        checked = in_own_thread(lambda: [_check(signature, certificates) for signature in embedded])
        archived = in_own_thread(lambda: tuple(_check_archive_timestamp(stamp, certificates) for stamp in stamps))
        last = max([embedded[-1], *stamps], key=lambda each: each.signed_revision)
        signed_bytes, by_people = int(last.byte_range[2] + last.byte_range[3]), {s.signed_revision for s in embedded}
        by_archives = {stamp.signed_revision for stamp in stamps}
        unsigned_update = not all(
            revision in by_people or is_archival_update(reader, revision, timestamped=revision in by_archives)
            for revision in range(min(by_people), last.signed_revision + 1)
        )
        is_explained = ends_with_validation_data(pdf, signed_bytes, last.signed_revision)
        appended = 0 if is_explained else len(pdf) - signed_bytes
    except Exception:  # one wrong byte can surface as any error at all, from the PDF, ASN.1 or X.509 parser
        return Verification("altered", problems=("It is damaged, so its signatures cannot be read.",))

    signatures = tuple(signature for signature, _ in checked)
    changes = [
        f"The {signature.role} signature does not match the content."
        for signature in signatures
        if not signature.unbroken
    ]
    changes += ["An archive timestamp does not match the content."] * any(not stamp.unbroken for stamp in archived)
    hidden_signature = any(end < min(s.signed_bytes for s in signatures) for end in ends)
    if not changes and (unsigned_update or hidden_signature or any(edited for _, edited in checked)):
        changes.append("It was edited after it was first signed.")
    if appended > 0:
        changes.append(f"{appended:,} bytes were appended after the last signature.")
    if changes:
        return Verification("altered", signatures, tuple(changes), max(appended, 0), archived)
    strangers = _strangers(signatures)
    return Verification("untrusted" if strangers else "trusted", signatures, strangers, 0, archived)


def _strangers(signatures: Sequence[SignatureCheck]) -> tuple[str, ...]:
    roles = defaultdict(list)
    for signature in signatures:
        if not signature.trusted:
            fault = "is not a trusted one" if signature.certificate_in_date else "was not in date"
            roles[signature.certificate_name, fault].append(signature.role)
    return tuple(
        f'The certificate "{name}", which signed as {listed(signed)}, {fault}.'
        for (name, fault), signed in roles.items()
    )


def _check(embedded: EmbeddedPdfSignature, trusted: Sequence[x509.Certificate]) -> tuple[SignatureCheck, bool]:
    """The signature's own state, and whether anything but signatures was added after it."""
    certificate = from_asn1(embedded.signer_cert)
    signed_at = embedded.self_reported_timestamp
    roots = [to_asn1(candidate) for candidate in trusted]
    # A trusted signer vouches for itself alone. Only an authority may vouch for others.
    authorities = [root for root in roots if root.ca]
    status = validate_pdf_signature(
        embedded,
        ValidationContext(trust_roots=authorities, moment=signed_at, allow_fetching=False),
        ValidationContext(trust_roots=authorities, moment=_timestamp_time(embedded), allow_fetching=False),
        diff_policy=DIFF_POLICY,
        key_usage_settings=_SIGNING_USAGE,
    )
    stamp = status.timestamp_validity
    unbroken = (
        status.intact
        and status.valid
        and status.coverage in (SignatureCoverageLevel.ENTIRE_REVISION, SignatureCoverageLevel.ENTIRE_FILE)
        and (stamp is None or (stamp.intact and stamp.valid))
        and _padding_is_blank(embedded.pkcs7_content)
    )
    stamp_trusted = bool(stamp and (stamp.trusted or from_asn1(stamp.signing_cert) in trusted))
    at = stamp.timestamp if stamp and stamp_trusted else signed_at
    in_date = at is not None and certificate.not_valid_before_utc <= at <= certificate.not_valid_after_utc
    name, meaning = embedded.sig_object.get("/Name"), embedded.sig_object.get("/Reason")
    check = SignatureCheck(
        role=str(embedded.field_name),
        name=str(name) if name else None,
        meaning=str(meaning) if meaning else None,
        signed_at=signed_at,
        signed_bytes=int(embedded.byte_range[2] + embedded.byte_range[3]),
        unbroken=unbroken,
        trusted=unbroken and (certificate in trusted or (status.trusted and in_date)),
        certificate_name=common_name(certificate),
        fingerprint=fingerprint(certificate),
        self_signed=is_self_signed(certificate),
        certificate_in_date=in_date,
        timestamped_at=stamp.timestamp if stamp else None,
        timestamp_trusted=stamp_trusted,
    )
    level = status.modification_level
    return check, level is None or level > ModificationLevel.FORM_FILLING


def _check_archive_timestamp(embedded: EmbeddedPdfSignature, trusted: Sequence[x509.Certificate]) -> ArchiveTimestamp:
    at = embedded.signed_data["encap_content_info"]["content"].parsed["gen_time"].native
    authorities = [root for root in map(to_asn1, trusted) if root.ca]
    context = ValidationContext(trust_roots=authorities, moment=at, allow_fetching=False)
    status, certificate = validate_pdf_timestamp(embedded, context, skip_diff=True), from_asn1(embedded.signer_cert)
    is_whole = status.coverage in (SignatureCoverageLevel.ENTIRE_REVISION, SignatureCoverageLevel.ENTIRE_FILE)
    unbroken = status.intact and status.valid and is_whole and _padding_is_blank(embedded.pkcs7_content)
    is_trusted = unbroken and (status.trusted or certificate in trusted)
    return ArchiveTimestamp(at, common_name(certificate), unbroken, is_trusted)


def _timestamp_time(embedded: EmbeddedPdfSignature) -> datetime | None:
    tokens = extract_tst_data_iter(embedded.signer_info, signed=False)
    return next((token["encap_content_info"]["content"].parsed["gen_time"].native for token in tokens), None)


def _padding_is_blank(contents: bytes) -> bool:
    """A signature cannot cover the space reserved for itself, so what it leaves unused must still be zeros."""
    return not any(contents[len(cms.ContentInfo.load(contents).dump()) :])
