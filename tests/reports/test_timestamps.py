"""Timestamps from a server (RFC 3161), and those that an archive adds later (PAdES)."""

import io
import ipaddress
import os
import ssl
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from pyhanko.pdf_utils.generic import TextStringObject
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.pdf_utils.reader import PdfFileReader
from pyhanko.sign.signers import PdfTimeStamper
from pyhanko_certvalidator import ValidationContext

from reports.signing import SigningError, seal, sign_personally, stated_hashes, verify
from reports.signing.bridge import in_own_thread, to_asn1
from tests.reports import pdfs, signed
from tests.reports.signed import AT, issued, key, sealed, unsigned
from tests.reports.timestamp_server import STAMPED_AT, authority, timestamp_server


@pytest.fixture
def server(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    with timestamp_server() as running:
        yield running


def ours(pdf, *more):
    return verify(pdf, [key().certificate, *more])


def test_a_timestamp_is_added_and_trusted_only_through_its_own_root(server):
    clock, address = datetime(2040, 1, 1, tzinfo=UTC), server.address
    pdf = sign_personally(seal(unsigned(), key(), clock, address), key(), "statistician", "N", "M", clock, address)
    found = ours(pdf, authority()[0])
    assert found.trusted
    assert [(s.timestamped_at, s.timestamp_trusted) for s in found.signatures] == [(STAMPED_AT, True)] * 2
    assert [(s.trusted, s.timestamp_trusted) for s in ours(pdf).signatures] == [(True, False)] * 2
    assert pdfs.signatures_by_pdfsig(pdf) == [True, True]


def test_a_trusted_timestamp_exposes_a_backdated_signature(server):
    root = issued("Root", authority=True)
    pdf = seal(unsigned(), issued("Unit", root, years=(2020, 2021)), datetime(2020, 6, 1, tzinfo=UTC), server.address)
    assert verify(pdf, [root.certificate]).trusted
    for witness in authority()[:2]:
        assert "was not in date" in verify(pdf, [root.certificate, witness]).verdict


@pytest.mark.parametrize(
    ("path", "cause"),
    {
        "/down": "HTTP status 503",
        "/garbled": "not a timestamp",
        "/other-document": "another document",
        "/wrong-nonce": "the nonce is not",
        "/bad-signature": "signature on its answer is not valid",
        "/refused": "refused the request: Out of credit",
    }.items(),
)
def test_a_failing_timestamp_server_signs_nothing_and_the_cause_is_in_words(server, path, cause):
    with pytest.raises(SigningError, match=f"gave no timestamp.*{cause}") as raised:
        seal(unsigned(), key(), AT, server.address.replace("//", "//unit:secret@") + path)
    assert "secret" not in str(raised.value)


def test_a_timestamp_that_is_granted_with_modifications_is_accepted(server):
    assert ours(seal(unsigned(), key(), AT, f"{server.address}/with-mods")).signatures[0].timestamped_at == STAMPED_AT


def test_the_environment_s_proxy_is_used(server, monkeypatch):
    with timestamp_server() as proxy:
        monkeypatch.setenv("HTTP_PROXY", proxy.address)
        assert ours(seal(unsigned(), key(), AT, f"{server.address}/tsa")).trusted
    assert (set(proxy.asked), server.asked) == ({f"{server.address}/tsa"}, [])


def test_a_server_s_tls_certificate_is_checked_against_the_system_s_trust_store(server, tmp_path, monkeypatch):
    private_key, name, now = (
        ec.generate_private_key(ec.SECP256R1()),
        x509.Name.from_rfc4514_string("CN=TSA"),
        datetime.now(UTC),
    )
    certificate = (
        x509.CertificateBuilder(name, name, private_key.public_key(), 1)
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=1))
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), critical=False)
        .sign(private_key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (tmp_path / "store.pem").write_bytes(certificate.public_bytes(pem))
    (tmp_path / "key.pem").write_bytes(
        private_key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "store.pem", tmp_path / "key.pem")
    with timestamp_server(tls) as secure:
        with pytest.raises(SigningError, match="CERTIFICATE_VERIFY_FAILED"):
            seal(unsigned(), key(), AT, secure.address)
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "store.pem"))  # where OpenSSL looks for the system's store
        assert ours(seal(unsigned(), key(), AT, secure.address)).trusted


def context():
    return ValidationContext(
        trust_roots=[to_asn1(authority()[0])], other_certs=[to_asn1(authority()[1])], moment=STAMPED_AT
    )


def archived(writer, validation=None):
    return in_own_thread(lambda: PdfTimeStamper(authority()[2]).timestamp_pdf(writer, "sha256", validation)).getvalue()


def update_of(pdf):
    return IncrementalPdfFileWriter(io.BytesIO(pdf))


def test_archive_timestamps_and_validation_data_leave_a_report_intact():
    once, with_data = archived(update_of(signed.signed_thrice())), archived(update_of(sealed()), context())
    stamper, reader = PdfTimeStamper(authority()[2]), PdfFileReader(io.BytesIO(with_data))
    renewed = in_own_thread(lambda: stamper.update_archival_timestamp_chain(reader, context())).getvalue()
    for pdf, signatures, stamps in ((once, 3, 1), (with_data, 1, 1), (renewed, 1, 2)):
        found = ours(pdf, authority()[0])
        assert (found.status, found.appended_bytes, len(found.signatures)) == ("trusted", 0, signatures)
        assert [(stamp.at, stamp.trusted) for stamp in found.archive_timestamps] == [(STAMPED_AT, True)] * stamps
        assert stated_hashes(pdf) == signed.HASHES
        assert not ours(pdf + b"% more\n").intact
    assert ours(once).trusted and not ours(once).archive_timestamps[0].trusted
    assert ours(sign_personally(with_data, key(), "statistician", "N", "M", AT)).trusted


def test_an_archive_timestamp_hides_no_edit_and_a_broken_one_is_noticed():
    def with_other_hash(pdf):
        edit = update_of(pdf)
        edit.trailer["/Info"]["/AuditHash"] = TextStringObject("00")
        edit.update_container(edit.trailer["/Info"])
        return edit

    good = archived(update_of(sealed()), context())
    _, start, end, _ = PdfFileReader(io.BytesIO(good)).embedded_timestamp_signatures[0].byte_range
    last_digit = start + len(good[start : end - 1].rstrip(b"0")) - 1
    broken = good[:last_digit] + (b"1" if good[last_digit] != ord("1") else b"2") + good[last_digit + 1 :]
    edited = [
        archived(signed.edit_of(sealed())),
        archived(update_of(signed.written(signed.edit_of(sealed())))),
        archived(with_other_hash(sealed())),
        signed.written(signed.edit_of(good)),
        signed.written(with_other_hash(good)),
    ]
    assert [ours(pdf).status for pdf in (*edited, broken)] == ["altered"] * 6
