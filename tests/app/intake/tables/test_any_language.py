"""The shape of an unread column blocks a row in any language, and the lines of a refusal work when they are pasted."""

import pytest

from app.intake.protocols import read_document
from app.intake.tables.mapping_language import ImportMapping
from app.problems import InvalidInputError
from tests.app.intake.tables.test_mappings import AT, DOSES, LATER, OUTCOMES, SAMPLES, TWO, read, results
from tests.support.intake.cases import LEAD
from tests.support.intake.uploads import HEADERS, errors, utc

LAST = "2026-01-05 20:00"
EVENT = "A,2026-01-05,Rash,1,no,yes"


def mended(mapping="", **files):
    """Read files that must be refused, and again with the refusal's lines at the end of the mapping."""
    lines = errors(read(mapping or "{}", **files).problems)[0].partition(LEAD)[2]
    batch = read(f"{mapping}\n{lines}", **files)
    assert errors(batch.problems) == []
    return batch


@pytest.mark.parametrize(
    ("heading", "given", "missed"),
    [
        ("Administrée", "Oui", "Non"),
        ("Toegediend", "Ja", "Nee"),
        ("Podano", "tak", "nie"),
        ("Ausgelassen", "nein", "ja"),
        ("gabe_erfolgt", "1", "0"),
        ("given", "1", "2"),
        ("Gegeben", "x", ""),
        ("Somministrazione", "Eseguita", "Non eseguita"),
        ("Statut", "Administré", "Annulé"),
        ("Planned dose given", "Yes", "No"),
        ("Action", "New Bag", "Canceled Entry"),
        ("Reason not given", "", "In theatre"),
        ("Medication", "Study drug", "Paracetamol"),
    ],
)
def test_a_dose_that_was_not_given_is_not_stored(heading, given, missed):
    text = f"{DOSES},{heading}\nA,{AT},5,{given}\nA,{LATER},6,{missed}\nA,{LAST},7,{given}"
    assert [dose.amount_mg for dose in mended(doses=text).data.doses] == [5, 7]


@pytest.mark.parametrize(
    ("heading", "usual", "other"),
    [("Given with food", "yes", "no"), ("Day", "1", "0"), ("Sex", "M", "F"), ("Drug", "X 100 mg", "X 200 mg")],
)
def test_a_harmless_question_blocks_nothing(heading, usual, other):
    doses = f"{DOSES},{heading}\nA,{AT},5,{usual}\nA,{LATER},6,{other}"
    batch = read(doses=doses, samples=f"{SAMPLES},Sex\nA,{AT},pk,2,M\nA,{LATER},pk,3,M")
    assert (results(batch), len(batch.data.doses)) == (TWO, 2)


def test_a_question_about_the_patient_blocks_no_sample():
    rows = (f"{p},{at},pk,5,{'ja' if p in 'AB' else 'nein'}" for p in "ABCD" for at in (AT, LATER))
    assert len(results(read(samples="\n".join((f"{SAMPLES},Beatmet", *rows))))) == 8


def test_no_code_is_suggested_where_either_answer_may_be_the_sound_one():
    rows = (f"{p},{AT},5,{'ja' if p in 'AB' else 'nein'}" for p in "ABCDE")
    assert "[CODE OF THE ROWS" in errors(read(doses="\n".join((f"{DOSES},Erhalten", *rows))).problems)[0]


@pytest.mark.parametrize(
    ("heading", "usual", "other"), [("Gültig", "ja", "nein"), ("QC", "Pass", "Fail"), ("Muestra", "Plasma", "LCR")]
)
def test_a_sample_that_is_set_apart_is_not_stored(heading, usual, other):
    text = f"{SAMPLES},{heading}\nA,{AT},pk,2,{usual}\nA,{LATER},pk,3,{usual}\nA,{LAST},pk,9,{other}"
    assert results(mended(samples=text)) == TWO


@pytest.mark.parametrize(("usual", "below"), [("EQ", "LT"), ("", "nicht nachweisbar"), ("0", "1")])
def test_a_code_that_stands_only_beside_the_limit_censors_it(usual, below):
    text = f"{SAMPLES},Befund\nA,{AT},pk,2,{usual}\nA,{LATER},pk,3,{usual}\nA,{LAST},pk,0.050,{below}"
    assert [value for *_, value in results(mended(samples=text))] == [2, 3, None]


def test_a_unit_in_the_name_of_a_test_counts():
    rows = f"A,{AT},{{0}},2000{{1}}\nA,{LATER},{{0}},3000{{1}}"
    assert (
        results(read("codes: {analyte: {X (ng/mL): pk}}", samples=f"{SAMPLES}\n{rows.format('X (ng/mL)', '')}")) == TWO
    )
    assert results(mended(samples=f"{SAMPLES},Method\n{rows.format('pk', ',Drug X in ng/mL')}")) == TWO


@pytest.mark.parametrize(
    ("table", "text", "column", "expected"),
    [
        ("doses", f"{DOSES},Actual dose (mg)\nA,{AT},200,100", "amount_mg", 100),
        ("adverse_events", f"{HEADERS['adverse_events']},Worst grade\n{EVENT},3", "grade", 3),
        ("adverse_events", f"{HEADERS['adverse_events']},Hora\n{EVENT},0800", "onset_at", utc(2026, 1, 5, 8)),
        ("outcomes", f"{OUTCOMES},Withdrawal type\nA,,,{AT},{LAST},Treatment only", "withdrawn_at", None),
        ("outcomes", f"{OUTCOMES},Ziel\nA,{AT},,,,Intensivstation\nB,{AT},,,,Station 4", "discharged_at", None),
        ("outcomes", f"{OUTCOMES},Entrée\nA,{AT},,,,2026-01-02 08:00\nA,,{LAST},,,{AT}", "discharged_at", None),
    ],
)
def test_a_column_that_corrects_another_blocks_until_it_is_mapped(table, text, column, expected):
    (record,) = (row for row in getattr(mended(**{table: text}).data, table) if row.patient_id == "A")
    assert getattr(record, column) == expected


def test_a_stay_that_ends_in_a_death_in_french_is_no_discharge():
    text = f"{OUTCOMES},Mode de sortie\nA,{AT},,,,Décès\nB,,,,{AT},"
    assert "the stay ended in death" in errors(read(outcomes=text).problems)[0]


@pytest.mark.parametrize(
    "text",
    [
        f"{SAMPLES}\nA,{AT},pk,2\n\n{SAMPLES}\nA,{LATER},pk,3",
        f"{SAMPLES}\n1,{AT},pk,\nA,{AT},pk,2\nA,{LATER},pk,3\n\nLegend:\nReleased by:,Dr Weber,2026-03-01",
        f"{SAMPLES}\n---+---\nA,{AT},pk,2\nA,{LATER},pk,3\n(2 rows)",
        "SUBJID,PCDAT,PCTIM,Test,Result\nA,05JAN2026,08:00,pk,2\nA,05JAN2026,10:30,pk,3",
        f"Subject,analyte,Sample 1 time,Result 1,Sample 2 time,Result 2\nA,pk,{AT},2,{LATER},3",
    ],
)
def test_an_ordinary_shape_needs_no_mapping(text):
    assert results(read(samples=text)) == TWO


def test_a_wide_sheet_gives_each_dose_its_own_status():
    text = f"patient_id,d1_at,d1_mg,d1_adm,d2_at,d2_mg,d2_adm\nA,{AT},5,Oui,{LATER},6,Non\nB,{AT},7,Oui,{LATER},8,Oui"
    batch = mended("files: {doses: {fields: {dosed_at: d*_at, amount_mg: d*_mg}}}", doses=text)
    assert sorted(dose.amount_mg for dose in batch.data.doses) == [5, 7, 8]


def test_pasted_lines_reach_only_the_form_of_the_file_that_was_refused():
    files = {"north": f"Results in ng/mL\n{SAMPLES}\nA,{AT},pk,2000", "south": f"{SAMPLES}\nA,{LATER},pk,3"}
    assert results(mended("files: {samples: [{file: north}, {file: south}]}", **files)) == TWO


def test_a_key_that_is_given_again_adds_up_unless_it_contradicts():
    mapping = read_document("ignore: a\ncodes: {arm: {A: r1}}\nignore: [b]\ncodes: {arm: {B: r2}}", "m", ImportMapping)
    assert (mapping.ignore, mapping.codes) == (("a", "b"), {"arm": {"A": "r1", "B": "r2"}})
    with pytest.raises(InvalidInputError, match="codes: is given twice"):
        read_document("codes: {arm: {A: r1}}\ncodes: {arm: {A: r2}}", "m", ImportMapping)
