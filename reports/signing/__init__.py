"""PAdES signatures: the service's seal, then the statistician's and the chair's, and the check of all three."""

from reports.errors import SigningError
from reports.signing import bridge  # noqa: F401 (it must be the first to import pyHanko)
from reports.signing.keys import SigningKey, fingerprint, read_certificates
from reports.signing.signatures import Role, seal, sign_personally
from reports.signing.stated import StatedHashes, stated_hashes
from reports.signing.verification import SignatureCheck, Verification, verify

__all__ = [
    "Role",
    "SignatureCheck",
    "SigningError",
    "SigningKey",
    "StatedHashes",
    "Verification",
    "fingerprint",
    "read_certificates",
    "seal",
    "sign_personally",
    "stated_hashes",
    "verify",
]
