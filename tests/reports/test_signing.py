import asyncio
import io
import random
import socket
from datetime import UTC, datetime, timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from pyhanko.pdf_utils.generic import ArrayObject, TextStringObject
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.pdf_utils.reader import PdfFileReader
from pyhanko.sign.validation import validate_pdf_signature
from pyhanko_certvalidator import ValidationContext

from reports.signing import SigningError, seal, sign_personally, stated_hashes, verify
from reports.signing.bridge import in_own_thread, to_asn1
from tests.reports import pdfs, signed
from tests.reports.signed import AT, issued, key, sealed, signed_thrice, unsigned


def ours(pdf):
    return verify(pdf, [key().certificate])


def by_pyhanko(pdf):
    context = {"trust_roots": [to_asn1(key().certificate)]}
    embedded = PdfFileReader(io.BytesIO(pdf)).embedded_signatures
    return in_own_thread(
        lambda: [validate_pdf_signature(s, ValidationContext(**context)).bottom_line for s in embedded]
    )


def test_three_signatures_carry_their_names_times_and_meanings():
    found = ours(signed_thrice())
    assert found.trusted
    assert [(s.role, s.name, s.meaning, s.signed_at) for s in found.signatures[1:]] == [
        ("statistician", signed.STATISTICIAN, "I made it.", AT + timedelta(hours=1)),
        ("dsmb_chair", signed.CHAIR, "I adopt it.", AT + timedelta(days=4000)),
    ]
    assert (found.signatures[0].role, found.signatures[0].self_signed) == ("seal", True)


def test_each_signature_is_visible_on_the_page():
    shown = pdfs.text(signed_thrice())
    for words in (signed.STATISTICIAN, "I made it.", "1 Jun 2024, 13:00 UTC", signed.CHAIR, "(self-signed)"):
        assert pdfs.squeezed(words) in pdfs.squeezed(shown)


def test_pyhanko_and_pdfsig_accept_all_three_and_notice_one_changed_byte():
    changed = signed.with_changed_byte(signed_thrice())
    assert by_pyhanko(signed_thrice()) == pdfs.signatures_by_pdfsig(signed_thrice()) == [True] * 3
    assert by_pyhanko(changed) == pdfs.signatures_by_pdfsig(changed) == [False] * 3
    assert [signature.unbroken for signature in ours(changed).signatures] == [False] * 3


def test_they_are_pades_signatures():
    assert pdfs.poppler("pdfsig", signed_thrice(), "-nocert", to_stdout=False).count("ETSI.CAdES.detached") == 3


def test_no_changed_byte_passes_wherever_it_falls():
    pdf = sealed()
    _, start, end, _ = PdfFileReader(io.BytesIO(pdf)).embedded_signatures[0].byte_range
    covered = [*range(start), *range(end, len(pdf))]
    in_the_padding = end - 5
    for position in (0, len(pdf) - 1, in_the_padding, *random.Random(1).sample(covered, 40), *range(end, end + 80, 4)):
        assert not ours(signed.with_changed_byte(pdf, position)).intact, position


def test_a_stranger_is_intact_but_not_trusted():
    found = verify(sealed(), [key("theirs").certificate])
    assert (found.intact, found.trusted) == (True, False)
    assert "is not a trusted one" in found.verdict


def test_a_certificate_that_only_copies_our_name_is_not_trusted():
    namesake = issued(ours(sealed()).signatures[0].certificate_name)
    assert ours(seal(unsigned(), namesake, AT)).status == "untrusted"


@pytest.mark.parametrize("junk", [b"\n", b"% a comment\n", b"x" * 5000])
def test_bytes_after_the_last_signature_are_counted(junk):
    found = ours(signed_thrice() + junk)
    assert (found.intact, found.appended_bytes) == (False, len(junk))
    assert [signature.unbroken for signature in found.signatures] == [True] * 3


def test_an_edit_after_the_last_signature_is_reported():
    edited = signed.written(signed.edit_of(sealed()))
    assert (ours(edited).intact, ours(edited).appended_bytes) == (False, len(edited) - len(sealed()))


@pytest.mark.parametrize("editor", ["ours", "theirs"])
@pytest.mark.parametrize("own_update", [True, False])
def test_an_edit_between_signatures_fails_whoever_signs_next(editor, own_update):
    edit = signed.edit_of(sealed())
    if own_update:
        edit = IncrementalPdfFileWriter(io.BytesIO(signed.written(edit)))
    found = verify(signed.signed_by_pyhanko(edit, key(editor)), [key().certificate, key("theirs").certificate])
    assert [signature.unbroken for signature in found.signatures] == [True, True]
    assert found.problems == ("It was edited after it was first signed.",)


def test_an_edit_that_also_removes_the_seal_fails():
    edit = signed.edit_of(sealed())
    edit.root["/AcroForm"]["/Fields"] = ArrayObject()
    edit.update_container(edit.root["/AcroForm"])
    assert ours(signed.signed_by_pyhanko(edit, key("theirs"))).status == "altered"


def test_a_rewritten_report_sealed_with_another_key_is_not_trusted():
    assert ours(seal(unsigned("Continue the arm."), key("theirs"), AT)).status == "untrusted"


def test_one_signature_by_another_key_spoils_the_trust_in_all():
    assert ours(sign_personally(sealed(), key("theirs"), "statistician", "N", "M", AT)).status == "untrusted"


def test_unsigned_truncated_and_other_files_are_told_apart():
    files = (unsigned(), sealed()[:-200], b"patient_id,arm\n", b"")
    assert [ours(content).status for content in files] == ["unsigned", "altered", "not_pdf", "not_pdf"]


def test_an_authority_vouches_through_its_chain_even_after_the_certificate_has_expired():
    root = issued("Root", authority=True)
    signer = issued("Unit", issued("Branch", root, authority=True), private_key=rsa.generate_private_key(65537, 2048))
    pdf = seal(unsigned(), signer, AT)
    assert signer.certificate.not_valid_after_utc < datetime.now(UTC)
    assert not signer.self_signed
    assert verify(pdf, [root.certificate]).trusted
    assert verify(pdf, [signer.certificate]).trusted
    assert not verify(pdf, [issued("Root", authority=True).certificate]).trusted
    assert pdfs.signatures_by_pdfsig(pdf) == [True]


def test_an_authority_does_not_vouch_for_a_signature_made_out_of_date(monkeypatch):
    root = issued("Root", authority=True)
    signer = issued("Unit", root, years=(2020, 2021))
    with pytest.raises(SigningError, match="expired on 1 Jan 2021"):
        seal(unsigned(), signer, AT)
    monkeypatch.setattr(type(signer), "has_expired", lambda *_: False)  # stored reports may hold such a signature
    pdf = seal(unsigned(), signer, AT)
    assert "was not in date" in verify(pdf, [root.certificate]).verdict
    assert [(s.trusted, s.certificate_in_date) for s in verify(pdf, [signer.certificate]).signatures] == [(True, False)]


def test_a_trusted_signer_cannot_vouch_for_another():
    assert ours(seal(unsigned(), issued("Friend", key()), AT)).status == "untrusted"


def test_verifying_opens_no_connection(monkeypatch):
    pdf, attempts = signed_thrice(), []
    monkeypatch.setattr(socket.socket, "connect", lambda _, address: attempts.append(address))
    assert ours(pdf).trusted
    assert not attempts


def test_it_works_inside_a_running_event_loop():
    async def handler():
        return ours(seal(unsigned(), key(), AT)).trusted

    assert in_own_thread(lambda: asyncio.run(handler()))


@pytest.mark.parametrize(
    ("document", "role", "name", "message"),
    [
        (unsigned, "statistician", "N", "no signature"),
        (sealed, "dsmb_chair", "N", "statistician signature must come before"),
        (signed.signed_twice, "statistician", "N", "already has"),
        (sealed, "statistician", " ", "needs the signer's name"),
        (sealed, "statistician", "Long " * 2000, "too long"),
        (lambda: signed.written(signed.edit_of(sealed())), "statistician", "N", "NOT INTACT"),
        (lambda: seal(unsigned(roles=()), key(), AT), "statistician", "N", "no place"),
    ],
    ids=["unsealed", "out of order", "twice", "nameless", "long name", "edited", "no place"],
)
def test_a_signature_that_makes_no_sense_is_refused(document, role, name, message):
    with pytest.raises(SigningError, match=message):
        sign_personally(document(), key(), role, name, "Meaning", AT)


def test_a_report_is_sealed_only_once():
    with pytest.raises(SigningError, match="no signature yet"):
        seal(sealed(), key(), AT)


def test_a_long_meaning_is_set_smaller_and_shown_whole():
    meaning = " ".join(f"word{n}" for n in range(90))
    assert meaning in pdfs.text(sign_personally(sealed(), key(), "statistician", "N", meaning, AT))


def test_stated_hashes_are_those_under_the_seal():
    edit = IncrementalPdfFileWriter(io.BytesIO(signed_thrice()))
    edit.trailer["/Info"]["/AuditHash"] = TextStringObject("00")
    edit.update_container(edit.trailer["/Info"])
    assert "00\n" in pdfs.poppler("pdfinfo", signed.written(edit), "-custom", to_stdout=False)
    assert stated_hashes(signed_thrice()) == stated_hashes(signed.written(edit)) == signed.HASHES
    for worthless in (unsigned(), signed.with_changed_byte(sealed())):
        with pytest.raises(SigningError, match="cannot be relied on"):
            stated_hashes(worthless)
