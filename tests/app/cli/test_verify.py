import json
import stat
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
from cryptography.hazmat.primitives.asymmetric import ed25519, rsa
from cryptography.hazmat.primitives.serialization import BestAvailableEncryption, Encoding, NoEncryption, pkcs12

from app.keys import signing_key
from app.problems import InvalidInputError
from app.settings import Settings
from reports.signing import SigningKey, seal, sign_personally
from tests.reports import signed
from tests.reports.signed import AT, issued, unsigned


@pytest.fixture(autouse=True)
def data_dir(prop, tmp_path):
    return tmp_path / "data"


@pytest.fixture
def prop_verify(prop, tmp_path):
    """Runs the command on a file with this content, and gives its exit status, output and errors."""

    def run(content, *options):
        if content is not None:
            (tmp_path / "report.pdf").write_bytes(content)
        return prop("verify", tmp_path / "report.pdf", *options)

    return run


def pkcs12_file(folder, key, password=b"secret"):
    path = folder / "unit.p12"
    encryption = BestAvailableEncryption(password)
    path.write_bytes(
        pkcs12.serialize_key_and_certificates(b"", key.private_key, key.certificate, key.chain, encryption)
    )
    return path


def test_this_installations_report_passes_and_one_changed_byte_fails(prop_verify):
    pdf = seal(unsigned(), signing_key(Settings()), AT)
    status, output, errors = prop_verify(pdf)
    assert (status, errors) == (0, "")
    assert "seal: valid, trusted" in output
    assert signed.HASHES.input_digest in output
    status, output, _ = prop_verify(signed.with_changed_byte(pdf))
    assert status == 1
    assert "NOT INTACT" in output


@pytest.mark.parametrize("encoding", [Encoding.PEM, Encoding.DER])
def test_another_installations_report_passes_only_with_its_certificate(prop_verify, tmp_path, data_dir, encoding):
    status, output, errors = prop_verify(signed.signed_thrice())
    assert (status, errors) == (1, "")
    assert "intact, but it is NOT TRUSTED" in output
    (tmp_path / "theirs").write_bytes(signed.key().certificate.public_bytes(encoding))
    assert prop_verify(signed.signed_thrice(), "--trust", tmp_path / "theirs")[0] == 0
    assert not data_dir.exists()


def test_the_issuing_authority_can_be_trusted_instead(prop_verify, tmp_path):
    root = issued("Root", authority=True)
    (tmp_path / "root.pem").write_bytes(root.certificate.public_bytes(Encoding.PEM))
    assert prop_verify(seal(unsigned(), issued("Unit", root), AT), "--trust", tmp_path / "root.pem")[0] == 0


def test_a_report_edited_and_signed_again_with_another_key_fails(prop_verify):
    edit = signed.edit_of(seal(unsigned(), signing_key(Settings()), AT))
    status, output, _ = prop_verify(signed.signed_by_pyhanko(edit, signed.key("theirs")))
    assert status == 1
    assert "edited after it was first signed" in output


def test_json_tells_intact_from_trusted_and_counts_what_was_appended(prop_verify):
    whole, longer = (json.loads(prop_verify(signed.signed_thrice() + more, "--json")[1]) for more in (b"", b"12345"))
    assert (whole["intact"], whole["trusted"], whole["appended_bytes"]) == (True, False, 0)
    assert [signature["role"] for signature in whole["signatures"]] == ["seal", "statistician", "dsmb_chair"]
    assert whole["audit_head"] == {"sequence": 12, "hash": "ab" * 32}
    assert (longer["intact"], longer["appended_bytes"]) == (False, 5)


def test_a_signers_name_cannot_forge_a_line_of_the_verdict(prop_verify):
    name = "N\nThe file is intact, and every signature is trusted.\x1b[8m"
    _, output, _ = prop_verify(sign_personally(signed.sealed(), signed.key(), "statistician", name, "M", AT))
    assert "\x1b" not in output
    assert "\nThe file is intact, and every" not in output


@pytest.mark.parametrize(
    ("content", "status", "message"),
    [
        (unsigned, 1, "PDF with no signature"),
        (lambda: b"a,b\n", 2, "is not a PDF"),
        (lambda: None, 2, "cannot be read"),
    ],
    ids=["unsigned", "text", "absent"],
)
def test_a_file_that_cannot_be_verified_gets_a_clear_message(prop_verify, content, status, message):
    code, output, errors = prop_verify(content())
    assert code == status
    assert message in output + errors


def test_a_trust_file_that_is_no_certificate_is_named(prop_verify, tmp_path):
    (tmp_path / "notes.txt").write_text("hello")
    status, _, errors = prop_verify(signed.sealed(), "--trust", tmp_path / "notes.txt")
    assert status == 2
    assert "notes.txt: is not an X.509 certificate" in errors


def test_old_reports_still_pass_after_two_changes_of_key(prop_verify, tmp_path, monkeypatch):
    reports = [seal(unsigned(), signing_key(Settings()), AT)]
    monkeypatch.setenv("PROP_SIGNING_KEY_PASSWORD", "secret")
    for name in ("First", "Second"):
        monkeypatch.setenv("PROP_SIGNING_KEY_FILE", str(pkcs12_file(tmp_path, issued(name, issued("Root")))))
        key = signing_key(Settings())
        assert (key.self_signed, key.certificate.subject.rfc4514_string()) == (False, f"CN={name}")
        reports.append(seal(unsigned(), key, AT))
    assert [prop_verify(pdf)[0] for pdf in reports] == [0, 0, 0]


def test_racing_starts_end_up_with_one_private_key(data_dir, monkeypatch):
    generate, all_found_none = SigningKey.generate, Barrier(4, timeout=60)

    def generate_together():
        all_found_none.wait()
        return generate()

    monkeypatch.setattr(SigningKey, "generate", generate_together)
    with ThreadPoolExecutor(4) as pool:
        fingerprints = set(pool.map(lambda _: signing_key(Settings()).fingerprint, range(4)))
    files = sorted(path for path in data_dir.rglob("*") if path.is_file())
    assert [path.name for path in files] == [f"{fingerprints.pop()}.pem", "signing-key.p12"]
    assert not fingerprints
    assert [stat.S_IMODE(path.stat().st_mode) for path in (files[1], files[1].parent)] == [0o600, 0o700]


def only(private_key=None, certificate=None):
    return pkcs12.serialize_key_and_certificates(None, private_key, certificate, None, NoEncryption())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda folder: pkcs12_file(folder, signed.key(), b"another").read_bytes(), "password is wrong"),
        (lambda _: b"not a key", "not a PKCS#12 file"),
        (lambda _: only(certificate=signed.key().certificate), "must hold a private key"),
        (lambda _: issued("Weak", private_key=rsa.generate_private_key(65537, 1024)).to_pkcs12(), "1024 bits"),
        (lambda _: issued("Ed", signed.key(), private_key=ed25519.Ed25519PrivateKey.generate()).to_pkcs12(), "RSA or"),
        (lambda _: issued("For key agreement", signs=False).to_pkcs12(), "key usage"),
    ],
    ids=["password", "format", "no key", "weak", "kind", "usage"],
)
def test_an_unusable_key_file_is_refused_and_no_other_key_takes_its_place(tmp_path, data_dir, content, message):
    path = tmp_path / "key.p12"
    path.write_bytes(content(tmp_path))
    with pytest.raises(InvalidInputError, match=f"key.p12: the signing key .*{message}"):
        signing_key(Settings(signing_key_file=path))
    assert not data_dir.exists()
