"""Files in the shapes that sites send are read as their clean form is, with or without a mapping."""

import csv
import io
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.intake import limits
from app.intake.formats.mappings import read_mapped
from app.intake.protocols import read_document
from app.intake.tables.batches import SourceFile
from app.intake.tables.extraction import Extraction
from app.intake.tables.mapping_language import ImportMapping
from app.problems import InvalidInputError, Problem, grouped
from tests.support.intake.cases import LEAD, MAPPED, PLAIN, REFUSED, verdicts
from tests.support.intake.uploads import HEADERS, NOW, amended, errors, utc, warnings

PROTOCOL = amended(
    pkpd={"pk_lloq": 0.05, "pd_lloq": 200, "biomarker": {"name": "Viral load", "unit": "copies/mL"}},
    data={"assumed_hour": 12},
)
AT, LATER = "2026-01-05 08:00", "2026-01-05 10:30"
TWO = [("A", utc(2026, 1, 5, 8), "pk", 2), ("A", utc(2026, 1, 5, 10, 30), "pk", 3)]
SAMPLES, DOSES, OUTCOMES = HEADERS["samples"], HEADERS["doses"], HEADERS["outcomes"]


def read(mapping="{}", protocol=PROTOCOL, **files):
    found = Extraction(protocol, NOW, read_document(mapping, "mapping", ImportMapping))
    return read_mapped([SourceFile(f"{name}.csv", text.encode()) for name, text in files.items()], found)


def results(batch):
    assert errors(batch.problems) == []
    return sorted((s.patient_id, s.sampled_at, s.analyte, s.value) for s in batch.data.samples)


def written(rows):
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()


def test_every_shared_case_gives_its_right_result(shared, tmp_path):
    found = verdicts(shared, tmp_path)
    assert {case: way for case, way in found.items() if way not in (PLAIN, MAPPED, REFUSED)} == {}


@pytest.mark.parametrize(
    "text",
    [
        "Subject,Collection Date,Collection Time,analyte,Result\nA,05-Jan-2026,08:00,PK,2\nA,05-Jan-2026,1030,pk,3",
        "patient_id,Date,Time (UTC),analyte,value\nA,2026-01-05 00:00:00,8:00 AM,pk,2\nA,2026-01-05 00:00,10:30,pk,3",
        f"patient_id,analyte,Time 1,Result 1,Time 2,Result 2\nA,pk,{AT},2,{LATER},3",
        f"patient_id,analyte,sampled_at,value,sampled_at.1,value.1\nA,pk,{AT},2,{LATER},3",
        "patient_id,analyte,date_1,time_1,value_1,date_2,time_2,value_2\nA,pk,2026-01-05,08:00,2,2026-01-05,10:30,3",
        "patient_id,analyte,date,time_1,value_1,time_2,value_2\nA,pk,2026-01-05,08:00,2,10:30,3",
        f"patient_id,sampled_at,PK (ng/mL),Viral load\nA,{AT},2000,\nA,{LATER},3000,",
        f"{SAMPLES}\nSubject ID,Time of draw,Test,Result (ng/mL)\nA,{AT},pk,2000\nA,{LATER},pk,3000",
        f"{SAMPLES}\n,,,[µg/L]\nA,{AT},pk,2000\nA,{LATER},pk,3000",
        f"{SAMPLES}\nA,{AT},pk,2\nA,{LATER},pk,3\n,,,\n* Repeated, as a tube broke\nSigned by the laboratory,,,",
        f"{SAMPLES}\nA,2026-01-05 07:59:59.997,pk,2\nA,{LATER},pk,3\nA,,pk,Insufficient sample",
        f"{SAMPLES},specimen,Received time,status\nA,{AT},pk,2,Plasma,09:00,Final\nA,{LATER},pk,3,Serum,11:00,Final",
    ],
)
def test_an_ordinary_shape_needs_no_mapping(text):
    assert results(read(samples=text)) == TWO


@pytest.mark.parametrize(
    "text",
    [
        f"{SAMPLES},Statut\nA,{AT},pk,2,\nA,{LATER},pk,3,\nB,{AT},pk,9,Annulé",
        f"{SAMPLES},Comment\nA,{AT},pk,2,\nA,{LATER},pk,3,fine\nB,{AT},pk,9,Rejected - clotted",
        f"{SAMPLES},Exclude\nA,{AT},pk,2,N\nA,{LATER},pk,3,N\nB,{AT},pk,9,Y",
        f"{SAMPLES},Matrix\nA,{AT},pk,2,Plasma\nA,{LATER},pk,3,Plasma\nB,{AT},pk,9,LCR",
        f"{SAMPLES},Einheit\nA,{AT},pk,2000,ng/mL\nA,{LATER},pk,3,mg/L",
        f"{SAMPLES},Uhrzeit\nA,2026-01-05 00:00,pk,2,08:00\nA,2026-01-05 00:00,pk,3,10:30",
        f"{SAMPLES},Zone\nA,2026-01-05 09:00,pk,2,Europe/Paris\nA,2026-01-05 11:30,pk,3,Europe/Paris",
        f"{SAMPLES}\nA,{AT},pk,2000\nA,{LATER},pk,3000\nAll results are in ng/mL",
        f"patient_id,sampled_at,analyte,value ng/mL\nA,{AT},pk,2000\nA,{LATER},pk,3000",
    ],
)
def test_a_file_that_would_be_misread_is_refused_and_the_lines_shown_mend_it(text):
    refusal = errors(read(samples=text).problems)[0]
    assert results(read(refusal.partition(LEAD)[2], samples=text)) == TWO


@pytest.mark.parametrize(
    ("table", "text", "cause"),
    [
        ("samples", f"{SAMPLES},value_2\nA,{AT},pk,2,3", "second value"),
        ("samples", f"{SAMPLES},Viral load\nA,{AT},pk,2,3000", "second value"),
        ("samples", f"{SAMPLES},trough_at,trough_conc\nA,{AT},pk,2,{LATER},3", "second value"),
        ("samples", f"{SAMPLES},flag\nA,{AT},pk,,BLQ", 'marked "BLQ"'),
        ("samples", f"{SAMPLES},sign\nA,{AT},pk,50,>", 'marked ">"'),
        ("samples", f"{SAMPLES}\nA,{AT},pk,2\nUrine samples follow\nA,{LATER},pk,3", "note among the data"),
        ("samples", f"{SAMPLES}\nA,{AT},Zanamivir,2\nA,{AT},pd,300", "codes: {analyte: {Zanamivir"),
        ("samples", f"{SAMPLES},unit\nA,{AT},pd,3000,log10 copies/mL", "too large to be a log10"),
        ("doses", f"{DOSES},Dose unit\nA,{AT},0.3,g", "seems to hold units"),
        ("patients", f"{HEADERS['patients']},weight_kg,Weight unit\nA,r2,{AT},154,lb", "seems to hold units"),
        ("outcomes", f"{OUTCOMES},Destination\nA,{AT},,,,Cardiac ICU", "transfer"),
        ("outcomes", f"{OUTCOMES},Date of death\nA,,,,,2026-01-09", "there is a time under"),
        ("outcomes", f"{OUTCOMES},heure\nA,2026-01-05,,,,08:00", "no time of day"),
    ],
)
def test_an_unread_cell_that_changes_a_row_blocks_it(table, text, cause):
    assert cause in errors(read(**{table: text}).problems)[0]


def test_a_column_that_is_ignored_by_name_blocks_nothing_even_under_block():
    text, strict = f"{DOSES},status,nurse\nA,{AT},5,Missed,Zoë", amended(data={"unread_columns": "block"})
    assert errors(read("ignore: status", doses=text).problems) == []
    (refusal,) = errors(read("ignore: status", strict, doses=text).problems)
    assert refusal.endswith(f"{LEAD}ignore: [nurse]")
    assert read("ignore: [status, nurse]", strict, doses=text).problems == []


def test_a_code_that_a_filter_does_not_list_yet_is_still_checked():
    batch = read("files: {doses: {unless: {status: Missed}}}", doses=f"{DOSES},status\nA,{AT},5,missed\nB,{AT},5,Held")
    assert 'row 3, amount_mg: "5" is marked "Held"' in errors(batch.problems)[0]
    assert "1 row was left out: doses where status is missed" in warnings(batch.problems)[0]


def test_a_code_for_no_value_never_erases_a_death():
    batch = read("missing: UNK", outcomes=f"{OUTCOMES}\nA,,UNK,,UNK")
    assert [problem.column for problem in batch.problems] == ["died_at"]


@pytest.mark.parametrize("cell", ["Not detected", "TND", "undetectable", "<LOD", "Detected, <200", "BLQ (<200)"])
def test_a_result_that_was_not_detected_is_censored(cell):
    assert results(read(samples=f'{SAMPLES}\nA,{AT},pd,"{cell}"'))[0][3] is None


def test_a_result_above_the_range_keeps_its_limit():
    batch = read(samples=f"{SAMPLES},unit,uloq\nA,{AT},pk,>5000,ng/mL,\nB,{AT},pk,ALQ,mg/L,8\nC,{AT},pk,5,mg/L,8")
    assert [(s.value, s.above_limit) for s in batch.data.samples] == [(5, True), (8, True), (5, False)]


STAYS = (
    f"{OUTCOMES},admitted_at\nA,2026-01-06 10:00,,,,2026-01-04 10:00\nA,2026-01-08 10:00,,,,2026-01-06 10:30\n"
    "A,2026-01-12 10:00,2026-01-12 10:00,,,2026-01-10 10:00"
)


def test_a_row_for_each_stay_gives_one_discharge_and_the_readmissions():
    batch = read(protocol=amended(efficacy={"sustained_h": 72}), outcomes=STAYS)
    assert [(o.discharged_at, o.died_at) for o in batch.data.outcomes] == [(utc(2026, 1, 8, 10), utc(2026, 1, 12, 10))]
    assert [(r.readmitted_at, r.discharged_at) for r in batch.data.readmissions] == [(utc(2026, 1, 10, 10), None)]
    unused = read(outcomes=STAYS)
    assert (unused.data.outcomes, unused.data.readmissions) == (batch.data.outcomes, ())
    assert "row 4: this ICU stay of patient A is a readmission" in warnings(unused.problems)[0]


JOIN = "files: {samples: {file: lab*, join: {file: draws, key: tube}}}"


@pytest.mark.parametrize(
    ("draws", "cause"),
    [
        (f"T1,A,{AT}\nT1,A,{LATER}", "is also the key of row 2"),
        (f"T2,A,{AT}", "is on no row of draws.csv"),
        (f"T1,B,{AT}", "differs from the row of draws.csv"),
    ],
)
def test_a_join_never_guesses_a_partner(draws, cause):
    lab = "tube,patient_id,analyte,value\nT1,A,pk,2"
    assert cause in errors(read(JOIN, lab_may=lab, draws=f"tube,patient_id,sampled_at\n{draws}").problems)[0]


def test_a_wide_sheet_keeps_to_the_row_limit_once_it_is_long(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 3)
    text = "patient_id,analyte,sampled_at_1,value_1,sampled_at_2,value_2" + f"\nA,pk,{AT},2,{LATER},3" * 2
    assert "limit of 3 rows" in errors(read(samples=text).problems)[0]


SERIES = st.dictionaries(
    st.sampled_from(["007", "NA", "a b", "é"]), st.lists(st.integers(1, 999), min_size=1, max_size=4), min_size=1
)
HEADINGS = st.lists(st.text("bcfgjk é/?[", min_size=1, max_size=6).map(lambda t: f"q{t}z"), min_size=3, max_size=3)


@settings(derandomize=True, max_examples=40)
@given(SERIES, HEADINGS, st.randoms(use_true_random=False))
def test_long_wide_and_joined_files_under_any_headings_give_the_same_records(series, headings, rng):
    who, when, what = (f"{heading}{mark}" for heading, mark in zip(headings, "xyw", strict=True))
    draws = [(p, f"2026-01-0{day} 08:00", value) for p, values in series.items() for day, value in enumerate(values, 1)]
    expected = results(read(samples=written([SAMPLES.split(","), *([p, at, "pk", v] for p, at, v in draws)])))
    assert len(expected) == len(draws)

    def mapped(form, **files):
        form |= {"file": "lab", "constants": {"analyte": "pk"}}
        return results(read({"files": {"samples": form}}, **{name: written(rows) for name, rows in files.items()}))

    wide = [[who, *(f"{name}_{day}" for day in range(4) for name in (when, what))]]
    for patient in series:
        cells = [cell for p, at, value in draws if p == patient for cell in (at, value)]
        wide.append([patient, *cells, *[""] * (8 - len(cells))])
    assert (
        mapped({"fields": {"patient_id": who, "sampled_at": f"{when}_*", "value": f"{what}_*"}}, lab=wide) == expected
    )

    times = [[f"T{tube}", p, at] for tube, (p, at, _) in enumerate(draws)]
    rng.shuffle(times)
    lab = [["tube", what, "kind"], *([f"T{tube}", v, "blood"] for tube, (*_, v) in enumerate(draws)), ["T0", 1, "QC"]]
    form = {"fields": {"patient_id": who, "sampled_at": when, "value": what}, "where": {"kind": "Blood"}}
    form["join"] = {"file": "times", "key": "tube"}
    assert mapped(form, lab=lab, times=[["tube", who, when], *times]) == expected


WORDS = st.sampled_from([*SAMPLES.split(","), "tube", "*", "v*", "", "samples", "draws", "pk", "unit", "ng/mL"])
LISTS = WORDS | st.lists(WORDS, max_size=3)
FORMS = st.fixed_dictionaries(
    {},
    optional={
        **dict.fromkeys(("file", "ignore", "missing"), LISTS),
        **dict.fromkeys(("fields", "where", "unless"), st.dictionaries(WORDS, LISTS, max_size=2)),
        **dict.fromkeys(("constants", "units"), st.dictionaries(WORDS, WORDS, max_size=1)),
        "codes": st.dictionaries(WORDS, st.dictionaries(WORDS, WORDS, max_size=2), max_size=1),
        "join": st.fixed_dictionaries({"file": WORDS, "key": LISTS}),
    },
)


@settings(derandomize=True, max_examples=200)
@given(st.lists(FORMS, min_size=1, max_size=2))
def test_under_any_mapping_a_row_is_a_record_or_is_accounted_for(forms):
    with suppress(InvalidInputError):
        batch = read({"files": {"samples": forms}}, samples=f"{SAMPLES},tube\nA,{AT},pk,2,T1", draws="tube,unit\nT1,")
        assert batch.data.samples or errors(batch.problems) or "left out" in "".join(warnings(batch.problems))


def test_a_repeated_error_stands_once_with_its_count():
    repeated = [Problem(f"is bad for patient P{row}", "a.csv", row, "b", "x", f"P{row}") for row in range(2, 102)]
    other = Problem("is empty", "a.csv", 9, "b")
    assert list(map(str, grouped([*repeated, other]))) == [
        'a.csv, row 2, b: "x" is bad for patient P2 [100 like this: also rows 3, 4, 5, 6, 7, ...]',
        str(other),
    ]
