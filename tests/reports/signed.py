"""Keys, authorities and small signed documents for the tests of signatures."""

import io
from datetime import UTC, datetime, timedelta
from functools import cache

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import NameOID
from pyhanko.pdf_utils.generic import StreamObject
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.sign import signers

from reports.context import AuditHead
from reports.rendering import environment, html_to_pdf
from reports.signing import SigningKey, StatedHashes, seal, sign_personally
from reports.signing.bridge import in_own_thread

AT = datetime(2024, 6, 1, 12, tzinfo=UTC)
HASHES = StatedHashes(AuditHead(12, "ab" * 32), "cd" * 32)
STATISTICIAN = "Ζωή Иванова 山田"
CHAIR = "A. <b>Chair</b> (/ByteRange [0 1 2 3])"
_KEYS = {"ours": SigningKey.generate(), "theirs": SigningKey.generate()}
_PAGE = """{% extends "base.html" %}{% import "parts.html" as parts %}
{% block content %}<p>{{ words }}</p>{{ parts.sign_off(true, roles) }}{% endblock %}"""


def key(whose="ours"):
    return _KEYS[whose]


def issued(name, by=None, *, authority=False, years=(2020, 2025), private_key=None, purposes=(), signs=True):
    """A key whose certificate `by` issued, or a self-signed one."""
    private_key = private_key or ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    start, end = (datetime(year, 1, 1, tzinfo=UTC) for year in years)
    issuer = by.certificate.subject if by else subject
    usage = x509.KeyUsage(signs, False, False, False, not signs, authority, authority, False, False)
    builder = (
        x509.CertificateBuilder(issuer, subject, private_key.public_key(), x509.random_serial_number(), start, end)
        .add_extension(x509.BasicConstraints(authority, None), critical=True)
        .add_extension(usage, critical=True)
    )
    if purposes:
        builder = builder.add_extension(x509.ExtendedKeyUsage(purposes), critical=True)
    certificate = builder.sign(by.private_key if by else private_key, hashes.SHA256())
    return SigningKey(private_key, certificate, (by.certificate, *by.chain) if by else ())


@cache
def unsigned(words="Stop the arm.", roles=("statistician", "dsmb_chair")):
    html = environment.from_string(_PAGE).render(trial_id="T", session="CLOSED", cut=AT, words=words, roles=roles)
    return html_to_pdf(html, HASHES.as_properties())


@cache
def sealed():
    return seal(unsigned(), key(), AT)


@cache
def signed_twice():
    return sign_personally(sealed(), key(), "statistician", STATISTICIAN, "I made it.", AT + timedelta(hours=1))


@cache
def signed_thrice():
    return sign_personally(signed_twice(), key(), "dsmb_chair", CHAIR, "I adopt it.", AT + timedelta(days=4000))


def with_changed_byte(pdf, position=2000):
    return pdf[:position] + bytes([pdf[position] ^ 1]) + pdf[position + 1 :]


def edit_of(pdf):
    """An incremental update, not yet written, that paints over the first page."""
    writer = IncrementalPdfFileWriter(io.BytesIO(pdf))
    writer.add_stream_to_page(0, writer.add_object(StreamObject(stream_data=b"1 g 0 0 600 300 re f")))
    return writer


def written(writer):
    output = io.BytesIO()
    writer.write(output)
    return output.getvalue()


def signed_by_pyhanko(writer, by):
    """As a PDF editor would sign: with no check of what came before."""
    signer = signers.SimpleSigner.load_pkcs12_data(by.to_pkcs12(), other_certs=())
    return in_own_thread(lambda: signers.sign_pdf(writer, signers.PdfSignatureMetadata("editor"), signer)).getvalue()
