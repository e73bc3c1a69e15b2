"""What a heading, a title or an unread column says about a row counts, and a harmless one blocks nothing."""

import pytest

from app.intake.tables.batches import read_json_records
from tests.app.intake.tables.test_mappings import AT, DOSES, LATER, OUTCOMES, PROTOCOL, SAMPLES, TWO, read, results
from tests.support.intake.cases import LEAD
from tests.support.intake.uploads import HEADERS, NOW, amended, errors, utc, warnings


@pytest.mark.parametrize(
    ("table", "column", "heading", "cell", "expected"),
    [
        ("doses", "amount_mg", "dose_g", 0.1, 100),
        ("doses", "amount_mg", "Dose given mg", 100, 100),
        ("doses", "duration_h", "inf_mins", 30, 0.5),
        ("doses", "duration_h", "duration_day_1", 2, 2),
        ("samples", "value", "conc_ng_ml_1", 2000, 2),
        ("samples", "value", "Conc µg/L plasma", 2000, 2),
    ],
)
def test_a_unit_in_a_mapped_heading_is_read(table, column, heading, cell, expected):
    start = {"doses": f"{DOSES},{heading}\nA,{AT},5", "samples": f"{SAMPLES},{heading}\nA,{AT},pk,"}[table]
    batch = read({"files": {table: {"fields": {column: heading}}}}, **{table: f"{start},{cell}"})
    assert [getattr(record, column) for record in getattr(batch.data, table)] == [expected]


@pytest.mark.parametrize("units", [{}, {"weight_kg": "lb"}])
def test_a_weight_in_pounds_is_converted_once(units):
    form = {"fields": {"weight_kg": "Weight lbs"}, "units": units}
    batch = read({"files": {"patients": form}}, patients=f"{HEADERS['patients']},Weight lbs\nA,r2,{AT},100")
    assert batch.data.patients[0].covariates == {"weight_kg": 45.359237}


def test_a_dose_per_kilogram_is_no_amount():
    batch = read("files: {doses: {fields: {amount_mg: dose_mg_kg}}}", doses=f"patient_id,dosed_at,dose_mg_kg\nA,{AT},2")
    assert "is in mg/kg" in errors(batch.problems)[0]


@pytest.mark.parametrize(
    ("table", "text", "column", "expected"),
    [
        (
            "samples",
            f"patient_id,analyte,Time 1,Result 1 (ng/mL),Time 2,Result 2\nA,pk,{AT},2000,{LATER},3000",
            "value",
            [2, 3],
        ),
        (
            "samples",
            f"All times are in Europe/Paris\n{SAMPLES}\nA,{AT},pk,2",
            "sampled_at",
            [utc(2026, 1, 5, 7)],
        ),
        (
            "doses",
            f"patient_id,Dose (mg),Dose time 1,Given 1,Dose time 2,Given 2\nA,5,{AT},Y,{LATER},N",
            "dosed_at",
            [utc(2026, 1, 5, 8)],
        ),
        ("doses", f"{DOSES},Status\nA,{AT},5,Given\nA,{LATER},6,C", "amount_mg", [5]),
        ("doses", f"{DOSES},dose_missed___1\nA,{AT},5,0\nA,{LATER},6,1", "amount_mg", [5]),
        (
            "adverse_events",
            f"USUBJID,AETERM,AESTDTC,AESEV,AESER,AEREL,AESLIFE\nA,Rash,{AT},MILD,N,Y,N\nA,Shock,{AT},SEVERE,Y,Y,Y",
            "grade",
            [1, 4],
        ),
        ("outcomes", f"{OUTCOMES},record_id,Discharged to\nA,{AT},,,,o1,ICU (other hospital)", "discharged_at", [None]),
    ],
)
def test_a_row_that_would_be_misread_is_refused_and_the_lines_shown_mend_it(table, text, column, expected):
    batch = read(errors(read(**{table: text}).problems)[0].partition(LEAD)[2], **{table: text})
    assert errors(batch.problems) == []
    assert [getattr(record, column) for record in getattr(batch.data, table)] == expected


@pytest.mark.parametrize(("heading", "cause"), [("pk_unit", "a code for its unit"), ("pk_matrix", "another specimen")])
def test_numbered_choices_beside_a_result_block_it(heading, cause):
    text = f"patient_id,sampled_at,analyte,pk_conc,{heading}\nA,{AT},pk,2,1\nA,{LATER},pk,3000,2"
    assert cause in errors(read("files: {samples: {fields: {value: pk_conc}}}", samples=text).problems)[0]


def test_a_molar_unit_in_a_title_is_not_passed_over():
    assert "a title names nM" in errors(read(samples=f"Levels (nM)\n{SAMPLES}\nA,{AT},pk,2").problems)[0]


@pytest.mark.parametrize(
    ("headings", "first", "second"),
    [
        ("Sample type", "Trough", "Peak"),
        ("Status", "Authorised", "F"),
        ("patient_status", "Ventilated", "Extubated"),
        ("Specimen", "Arterial", "Venous"),
        ("icu_unit", "1", "2"),
        ("last_dose_at,dose_level", f"{AT},100", f"{AT},100"),
    ],
)
def test_a_harmless_column_blocks_nothing(headings, first, second):
    assert results(read(samples=f"{SAMPLES},{headings}\nA,{AT},pk,2,{first}\nA,{LATER},pk,3,{second}")) == TWO


def test_a_nasogastric_route_is_no_unit():
    assert [dose.amount_mg for dose in read(doses=f"{DOSES},Route\nA,{AT},5,NG").data.doses] == [5]


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("Discharged from", "MICU"),
        ("Discharging unit", "General ICU"),
        ("Discharged to", "Step-down ICU"),
        ("Discharge reason", "No longer needs intensive care"),
        ("Drug withdrawn date", "2026-01-04"),
    ],
)
def test_a_harmless_column_beside_a_discharge_blocks_nothing(heading, cell):
    batch = read(outcomes=f"{OUTCOMES},{heading}\nA,{AT},,,,{cell}")
    assert [outcome.discharged_at for outcome in batch.data.outcomes] == [utc(2026, 1, 5, 8)]


def test_a_discharge_as_dead_needs_its_death():
    batch = read(outcomes=f"{OUTCOMES},Discharge destination\nA,{AT},,,,Deceased")
    assert "the stay ended in death" in errors(batch.problems)[0]


@pytest.mark.parametrize(
    ("left", "died"),
    [("2026-01-07 09:40", "2026-01-07"), ("2026-01-07 19:40", "2026-01-07"), ("2026-01-07", "2026-01-07 09:40")],
)
def test_a_stay_that_ends_on_the_day_of_a_death_ends_in_it_in_a_file_and_in_json(left, died):
    record = {"patient_id": "A", "discharged_at": left, "died_at": died}
    for batch in (
        read(outcomes=f"{OUTCOMES}\nA,{left},{died},,"),
        read_json_records("outcomes", [record], PROTOCOL, NOW),
    ):
        (outcome,) = batch.data.outcomes
        assert (outcome.discharged_at, f"{outcome.died_at:%F %H:%M}") == (None, max(left, died, key=len))
        assert "is read as that death" in warnings(batch.problems)[0]


def test_a_stay_that_was_over_before_randomisation_gives_no_discharge():
    stays = f"{OUTCOMES},admitted_at\nA,2025-12-20 10:00,,,,2025-12-18 10:00\nA,2026-01-08 10:00,,,,2026-01-04 10:00"
    batch = read(patients=f"{HEADERS['patients']}\nA,r2,{AT}", outcomes=stays)
    assert [outcome.discharged_at for outcome in batch.data.outcomes] == [utc(2026, 1, 8, 10)]


@pytest.mark.parametrize(("mapping", "day"), [("{}", 6), ("transfer_within_h: 6", 8)])
def test_a_gap_of_a_few_hours_is_queried_and_only_a_mapping_makes_it_a_transfer(mapping, day):
    stays = f"{OUTCOMES},admitted_at\nA,2026-01-06 10:00,,,,2026-01-04 10:00\nA,2026-01-08 10:00,,,,2026-01-06 14:00"
    batch = read(mapping, amended(), outcomes=stays)
    assert [outcome.discharged_at for outcome in batch.data.outcomes] == [utc(2026, 1, day, 10)]
    assert "starts 4.0 h after the last one ends" in warnings(batch.problems)[0]
