"""The two documents that blinded people read: the open report and the chair's letter."""

from dataclasses import replace

import pytest

from reports import tallies
from reports.letter import chair_letter
from reports.open import open_report
from reports.signing import SigningKey, seal, sign_personally, stated_hashes, verify
from rules.cut import at_cut
from rules.records import TrialData
from rules.schedule import Kind, final_cut
from tests.reports import cases, pdfs


def test_the_open_report_is_the_same_whoever_was_on_which_arm_and_whatever_doses_and_samples_are_missing():
    protocol, _ = cases.toxic_arms_data()
    protocol = cases.amended(protocol, title=cases.AWKWARD_TITLE)
    records = cases.simulated(protocol, 40)
    undosed = next(patient.patient_id for patient in records.patients if patient.arm != "control")
    records = replace(records, doses=tuple(dose for dose in records.doses if dose.patient_id != undosed), samples=())
    cut = final_cut(protocol, records)
    data = at_cut(records, cut)
    on_control = replace(records, patients=tuple(replace(p, arm="control") for p in records.patients))
    other = at_cut(replace(on_control, doses=(), samples=()), cut)
    unblinded = replace(
        cases.toxic_arms().context, previous=[cases.toxic_arms().analysis], amended_reason="r6 is toxic"
    )
    words = pdfs.text(open_report(protocol, data, Kind.INTERIM, unblinded))
    blank = replace(cases.SERVICE_CONTEXT, amended_reason="")
    assert words.replace(data.digest(), other.digest()) == pdfs.text(open_report(protocol, other, Kind.INTERIM, blank))
    for said in ("40 patients had been randomised", "4 patients had died", "6 patients had a serious", "queries 3"):
        assert said in words
    for typed in (cases.AWKWARD_TITLE, cases.AWKWARD_TERM, "東京"):
        assert pdfs.squeezed(typed) in pdfs.squeezed(words)


def test_the_open_report_does_not_count_the_doses_whose_times_were_assumed():
    protocol, _ = cases.toxic_arms_data()
    records = cases.simulated(protocol, 8)
    records = replace(records, doses=tuple(replace(dose, hour_assumed=True) for dose in records.doses))
    data = at_cut(records, final_cut(protocol, records))
    assert tallies.assumed_hours(data)["doses"] > 0
    words = pdfs.text(open_report(protocol, data, Kind.SAFETY, cases.FOLDER_CONTEXT))
    assert "Gaps in doses and samples are not listed" in words
    assert "from a frequency" not in words


def test_an_open_report_of_no_patients_is_marked_and_can_be_sealed():
    protocol, data = cases.toxic_arms_data()
    nobody = at_cut(TrialData(), data.cut)
    pdf = seal(open_report(protocol, nobody, Kind.SAFETY, cases.FOLDER_CONTEXT), SigningKey.generate(), cases.NOW)
    assert all("TOXIC-ARMS Data cut 15 May 2026, 17:00 UTC OPEN" in page for page in pdfs.pages(pdf))
    assert "Nobody had been randomised" in pdfs.text(pdf)
    assert stated_hashes(pdf).input_digest == nobody.digest()


def test_the_letter_names_arms_but_gives_no_result_and_the_chair_alone_signs_it():
    case, key = cases.toxic_arms(), SigningKey.generate()
    context = replace(case.context, previous=[case.analysis], amended_reason="r6 is toxic")
    letter = chair_letter(case.protocol, context, case.data.cut, "Ζωή", ["r8", "r6"], ["r3"], ["r2"], False)
    (page,) = pdfs.pages(letter)
    assert "Closes r6 200 mg every 24 h, 6 doses Closes r8 300 mg every 24 h, 4 doses Opens r3" in page
    assert "does not end enrolment" in page
    assert not [word for word in ("%", "toxic", "futil", "raduat", "101-040") if word in page]
    signed = sign_personally(seal(letter, key, cases.NOW), key, "dsmb_chair", "Ζωή", "Issued", cases.NOW)
    assert verify(signed, [key.certificate]).trusted


def test_the_letter_asks_for_activation_even_where_adoption_is_otherwise_automatic():
    protocol, data = cases.toxic_arms_data()
    protocol = cases.amended(protocol, adoption="automatic")
    letter = chair_letter(protocol, cases.FOLDER_CONTEXT, data.cut, "C", ["r8"], ["r3"], ["r2", "r6"], False)
    assert "once you have activated it" in pdfs.text(letter)


def test_the_letter_says_when_enrolment_ends_and_refuses_an_unknown_arm():
    protocol, data = cases.toxic_arms_data()
    assert "Enrolment ends" in pdfs.text(chair_letter(protocol, cases.FOLDER_CONTEXT, data.cut, "C", [], [], [], True))
    with pytest.raises(ValueError, match="r10"):
        chair_letter(protocol, cases.FOLDER_CONTEXT, data.cut, "C", ["r10"], [], [], True)
