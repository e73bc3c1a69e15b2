"""This module generates, reads and stores signing keys and their certificates."""

import secrets
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import pkcs12
from cryptography.x509.oid import NameOID

from reports.errors import SigningError
from reports.formats import moment

# Trust in a self-signed certificate comes from holding a copy, so dates add nothing. RFC 5280 gives this for "no end".
_VALID_FROM = datetime(2000, 1, 1, tzinfo=UTC)
_VALID_UNTIL = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)
_NOTICE = timedelta(days=60)


@dataclass(frozen=True)
class SigningKey:
    """`chain` holds the issuers' certificates, which go into each signature."""

    private_key: rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey = field(repr=False)
    certificate: x509.Certificate
    chain: tuple[x509.Certificate, ...] = ()

    @classmethod
    def generate(cls) -> "SigningKey":
        """A new P-256 key with a self-signed certificate, under a name that no other installation has."""
        key = ec.generate_private_key(ec.SECP256R1())
        name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, f"prop-trial installation {secrets.token_hex(4)}")])
        signatures_only = x509.KeyUsage(True, True, False, False, False, False, False, False, False)
        certificate = (
            x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
            .not_valid_before(_VALID_FROM)
            .not_valid_after(_VALID_UNTIL)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(signatures_only, critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
            .sign(key, hashes.SHA256())
        )
        return cls(key, certificate)

    @classmethod
    def from_pkcs12(cls, content: bytes, password: str | None = None) -> "SigningKey":
        try:
            key, certificate, chain = pkcs12.load_key_and_certificates(content, password.encode() if password else None)
        except (ValueError, UnsupportedAlgorithm) as error:
            raise SigningError("is not a PKCS#12 file, or the password is wrong") from error
        if key is None or certificate is None:
            raise SigningError("must hold a private key and its certificate")
        if not isinstance(key, rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey):
            raise SigningError("must hold an RSA or ECDSA key, as PDF readers can check no other kind")
        if isinstance(key, rsa.RSAPrivateKey) and key.key_size < 2048:
            raise SigningError(f"holds an RSA key of {key.key_size} bits, and 2048 are the least that is safe")
        usages = [each.value for each in certificate.extensions if isinstance(each.value, x509.KeyUsage)]
        if usages and not (usages[0].digital_signature or usages[0].content_commitment):
            raise SigningError("has a certificate whose key usage allows neither digital signature nor non-repudiation")
        return cls(key, certificate, tuple(chain))

    def to_pkcs12(self) -> bytes:
        """Not encrypted: whoever stores it must keep the file private."""
        return pkcs12.serialize_key_and_certificates(
            None, self.private_key, self.certificate, self.chain, serialization.NoEncryption()
        )

    def has_expired(self, at: datetime) -> bool:
        return at > self.certificate.not_valid_after_utc

    def date_warning(self, at: datetime) -> str | None:
        """Warn of a certificate that is out of date, or will be within sixty days."""
        start, end = self.certificate.not_valid_before_utc, self.certificate.not_valid_after_utc
        if self.has_expired(at):
            return f"The signing certificate expired on {moment(end)}. Nothing is signed until it is replaced."
        if end - at <= _NOTICE:
            return f"The signing certificate expires on {moment(end)}. Replace it by then, or nothing can be signed."
        if at < start:
            return f"The signing certificate is not valid until {moment(start)}. Readers will doubt earlier signatures."
        return None

    @property
    def self_signed(self) -> bool:
        return is_self_signed(self.certificate)

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.certificate)


def fingerprint(certificate: x509.Certificate) -> str:
    """SHA-256 of the certificate, in hexadecimal."""
    return certificate.fingerprint(hashes.SHA256()).hex()


def is_self_signed(certificate: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(certificate)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True


def common_name(certificate: x509.Certificate) -> str:
    names = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    return str(names[0].value) if names else certificate.subject.rfc4514_string()


def read_certificates(content: bytes) -> list[x509.Certificate]:
    """One certificate in DER, or any number in PEM."""
    try:
        if b"-----BEGIN" in content:
            return x509.load_pem_x509_certificates(content)
        return [x509.load_der_x509_certificate(content)]
    except (ValueError, x509.InvalidVersion) as error:
        raise SigningError("is not an X.509 certificate in PEM or DER form") from error
