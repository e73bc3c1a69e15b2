import pytest

from app.intake.tables.batches import SourceFile, read_files, read_json_records
from tests.support.intake.uploads import HEADERS, NOW, PROTOCOL, amended, errors, upload, warnings

AT = "2026-01-05T08:00Z"


def samples(*cells, columns="", analyte="pk", protocol=PROTOCOL, delimiter=","):
    rows = [[str(number), AT, analyte, *([c] if isinstance(c, str) else c)] for number, c in enumerate(cells)]
    header = f"{HEADERS['samples']}{columns}".replace(",", delimiter)
    batch = upload(protocol, samples="\n".join([header, *(delimiter.join(f'"{c}"' for c in row) for row in rows)]))
    return [(sample.value, sample.lloq) for sample in batch.data.samples], errors(batch.problems)


def values(*cells, **options):
    found, refused = samples(*cells, **options)
    assert refused == []
    return [value for value, _ in found]


def test_007_7_1e3_and_na_are_four_patients_and_print_as_typed():
    ids = ["007", "7", "1e3", "NA"]
    batch = upload(patients="".join(f"\n{patient_id},r2,{AT}" for patient_id in ids))
    assert [patient.patient_id for patient in batch.data.patients] == ids
    assert [row.key for row in batch.rows["patients"]] == ids


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "512.5"], [1234, 512.5]),
        (["1.234", "2.345,6"], [1234, 2345.6]),
        (["1.234", "7"], [1.234, 7]),
        (["0,123", "1 234,5", "1,5E-3"], [0.123, 1234.5, 0.0015]),
        (["1'234.5", ".5", "+2"], [1234.5, 0.5, 2]),
    ],
)
def test_the_column_settles_the_decimal_mark(cells, expected):
    assert values(*cells) == expected


@pytest.mark.parametrize(
    ("cells", "delimiter"),
    [(["1,234", "7"], ","), (["1,234", "1.837"], ","), (["1,234", "0.5"], ","), (["1.234"], ";")],
)
def test_1234_is_queried_where_the_column_does_not_settle_it(cells, delimiter):
    _, found = samples(*cells, delimiter=delimiter)
    assert found[0].startswith(f'samples.csv, row 2, value: "{cells[0]}" could be {cells[0]}0 (a decimal) or 1234')


def test_the_protocol_settles_the_decimal_mark_when_the_column_does_not():
    assert values("1,234", protocol=amended(data={"decimal_mark": ","})) == [1.234]
    assert values("1,234", "150", protocol=amended(data={"decimal_mark": "."})) == [1234, 150]


@pytest.mark.parametrize("cell", ["1_000", "inf", "1e999", "0x10", "1,2,3", "12 34", ">", "ND", "-1", "٣", "<", "<0"])
def test_what_is_not_a_concentration_is_refused(cell):
    found, refused = samples(cell)
    assert (found, len(refused)) == ([], 1)


def test_an_unquoted_decimal_comma_never_slides_into_the_next_column():
    batch = upload(samples=f",comment\n1,{AT},pk,2,\n2,{AT},pk,1,837,\n3,{AT},pk,3,ok")
    assert [error[:40] for error in errors(batch.problems)] == ["samples.csv, row 3: has 6 cells where th"]


def test_an_outcome_row_that_lost_a_comma_is_refused():
    assert "has 4 cells where the header has 5" in errors(upload(outcomes=f"\n1,,,{AT}").problems)[0]


def test_values_below_the_limit_are_censored():
    found = samples(["<0.05", ""], ["BLQ", "0.1"], ["<LLOQ", "0.2"], ["< 0.5", "0.5"], ["3", "0.1"], columns=",lloq")
    assert found == ([(None, 0.05), (None, 0.1), (None, 0.2), (None, 0.5), (3, 0.1)], [])


def test_the_protocols_limit_is_the_last_resort_and_is_not_converted():
    protocol = amended(pkpd={"pk_lloq": 0.02})
    found = samples(
        ["BLQ", "ng/mL"], ["<50", "ng/mL"], ["300", "ng/mL"], ["BLQ", ""], columns=",unit", protocol=protocol
    )
    assert found == ([(None, 0.02), (None, 0.05), (0.3, 0.02), (None, 0.02)], [])


def test_blq_with_no_limit_anywhere_is_queried():
    _, (error,) = samples("BLQ")
    assert 'row 2, value: "BLQ" is below a limit of quantification that is given nowhere' in error


def test_a_flag_column_censors_too():
    assert samples(["0", "0.1", "1"], ["4", "0.1", "0"], columns=",lloq,BLQ") == ([(None, 0.1), (4, 0.1)], [])


@pytest.mark.parametrize(
    ("unit", "mg_per_l"),
    [
        ("ng/mL", 0.25),
        ("NG/ML", 0.25),
        ("µg/L", 0.25),
        ("ug/ml", 250),
        ("MG/L", 250),
        ("ng.mL-1", 0.25),
        ("mg/dL", 2500),
        ("nmol/L", 0.1),
        ("µM", 100),
        ("nM", 0.1),
    ],
)
def test_concentrations_become_mg_per_litre(unit, mg_per_l):
    protocol = amended(pkpd={"molar_mass_g_mol": 400})
    assert values(["250", unit], columns=",unit", protocol=protocol) == [mg_per_l]
    assert values(f"250 {unit}", protocol=protocol) == [mg_per_l]
    assert (
        upload(protocol, samples=f"patient_id,sampled_at,analyte,Value ({unit})\n1,{AT},pk,250").data.samples[0].value
        == mg_per_l
    )


@pytest.mark.parametrize("unit", ["mg", "IU/mL", "furlong", "9**9**9", "mm", "nan/l"])
def test_a_unit_that_is_no_concentration_is_refused(unit):
    assert "is not a unit that converts to mg/L" in samples(["1", unit], columns=",unit")[1][0]


def test_a_unit_is_never_left_to_chance():
    assert "has no unit, while other pk rows are in ng/mL" in samples(["1", "ng/mL"], ["2", ""], columns=",unit")[1][0]
    assert "seems to hold units" in samples(["1", "ng/mL"], columns=",PCORRESU")[1][0]
    assert "disagrees with the unit of amount_mg" in errors(upload(doses=f",unit\n1,{AT},0.3,g").problems)[0]
    assert "has no unit" in errors(upload(doses=f"patient_id,dosed_at,dose\n1,{AT},0.3").problems)[0]


def test_the_biomarker_takes_the_protocols_unit():
    protocol = amended(pkpd={"biomarker": {"unit": "pg/mL"}})
    assert values(["2", "ng/mL"], ["5", "ng/L"], columns=",unit", analyte="pd", protocol=protocol) == [2000, 5]
    assert "set pkpd.biomarker.unit" in samples(["2", "ng/mL"], ["5", "ng/L"], columns=",unit", analyte="pd")[1][0]


def test_doses_durations_and_weights_are_converted():
    batch = upload(
        doses=f"patient_id,dosed_at,Dose (g),Duration (min)\n1,{AT},0.3,90", patients=f",Weight (lb)\n1,r2,{AT},100"
    )
    assert (batch.data.doses[0].amount_mg, batch.data.doses[0].duration_h) == (300, 1.5)
    assert batch.data.patients[0].covariates == {"weight_kg": 45.359237}


def test_an_unused_column_is_named_and_its_values_are_not():
    batch = upload(patients=f",weight_kg,surname,height_cm\n1,r2,{AT},70,Müller,180")
    assert batch.data.patients[0].covariates == {"weight_kg": 70}
    assert [problem.column for problem in batch.problems] == ["surname", "height_cm"]
    assert "Müller" not in repr((batch, batch.rows["patients"][0].frame))


def test_a_weight_with_no_unit_is_left_out_with_a_hint():
    batch = upload(patients=f",weight\n1,r2,{AT},154")
    assert batch.data.patients[0].covariates == {}
    assert "if it is meant as weight_kg" in warnings(batch.problems)[0]


def test_rows_above_a_second_wider_header_are_not_taken_for_titles():
    batch = upload(samples=f"\n1,{AT},pk,2\n{HEADERS['samples']},unit\n2,{AT},pk,2,ng/mL")
    assert [problem.row for problem in batch.problems] == [3, 4]


def test_every_error_is_listed_with_the_row_that_a_spreadsheet_shows():
    text = f'Export\n\n{HEADERS["doses"]},note\n1,{AT},5,"two\nlines"\n\n,soon,-5,\n'
    found = [(p.file, p.row, p.column, p.value) for p in upload(doses=text).problems if p.severity == "error"]
    assert sorted(found, key=str) == [
        ("doses.csv", 6, "amount_mg", "-5"),
        ("doses.csv", 6, "dosed_at", "soon"),
        ("doses.csv", 6, "patient_id", None),
    ]


def test_a_misspelt_outcome_column_is_an_error_and_not_a_trial_without_discharges():
    (error,) = errors(upload(outcomes=HEADERS["outcomes"].replace("discharged", "discharge")).problems)
    assert 'if "discharge_at" is meant' in error
    assert errors(read_json_records("outcomes", [{"patient_id": "1", "discharge_at": AT}], PROTOCOL, NOW).problems)


@pytest.mark.parametrize(
    ("cells", "column"),
    [
        ("6,no,no", "grade"),
        ("0.1,no,no", "grade"),
        ("1,-1,no", "serious"),
        ("1,no,unlikely", "related"),
        ("1,no,", "related"),
    ],
)
def test_a_doubtful_word_is_refused(cells, column):
    assert [problem.column for problem in upload(adverse_events=f"\n1,{AT},Rash,{cells}").problems] == [column]


def test_windows_1252_is_read_and_another_code_page_is_refused():
    def read(term, encoding):
        content = f"{HEADERS['adverse_events']}\n1,{AT},{term},1,no,no".encode(encoding)
        return read_files([SourceFile("adverse_events.csv", content)], PROTOCOL, NOW)

    assert read("Céphalée", "cp1252").data.adverse_events[0].term == "Céphalée"
    assert "other than Windows-1252" in errors(read("Тошнота", "cp1251").problems)[0]


def test_json_gives_the_records_that_a_file_does():
    rows = [
        {"patient_id": "007", "sampled_at": AT, "analyte": "pk", "value": v, "lloq": None} for v in (1.234, "<0.05")
    ]
    batch = read_json_records("samples", rows, amended(data={"decimal_mark": ","}), NOW)
    assert batch.problems == []
    assert batch.data == upload(samples=f"\n007,{AT},pk,1.234\n007,{AT},pk,<0.05").data


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"patient_id": 7}, "must be text"),
        ({"patient_id": "a\0"}, "NUL"),
        ({"patient_id": "a\ud800"}, "damaged letter"),
        ({"amount_mg": float("nan")}, "not a finite number"),
        ({"amount_mg": 10**5000}, "not a finite number"),
        ({"amount_mg": True}, "is not a number"),
        ({"amount_mg": {"value": 1}}, "expected one value"),
        ({"dosed_at": None}, "is empty"),
    ],
    ids=range(8),
)
def test_a_bad_json_value_gets_one_located_error(change, cause):
    good = {"patient_id": "1", "dosed_at": AT, "amount_mg": 5}
    (problem,) = read_json_records("doses", [good, good | change], PROTOCOL, NOW).problems
    assert (problem.file, problem.row, problem.column) == ("doses", 2, *change)
    assert cause in problem.message
    assert str(problem).isprintable()


def test_ditto_marks_do_not_swallow_a_row():
    text = f',note\n1,{AT},Rash,1,no,no,"\n2,{AT},Shock,4,yes,yes,"\n3,{AT},Rash,1,no,no,"a, b, c, d,\ne, f, 2 days"'
    (error,) = errors(upload(adverse_events=text).problems)
    assert error.startswith("adverse_events.csv, row 2: has a stray quote")


def test_a_sign_in_a_column_of_its_own_is_not_dropped():
    found, (error,) = samples(["3", "="], ["0.05", "<"], ["<0.05", "<"], columns=",Qualifier")
    assert found == [(3, None), (None, 0.05)]
    assert 'row 3, value: "0.05" is marked "<" under "Qualifier"' in error


def test_a_dose_that_is_marked_as_not_given_is_not_counted():
    rows = [{"patient_id": "1", "dosed_at": AT, "amount_mg": 5, "Status": "Held"}]
    for batch in (upload(doses=f",Status\n1,{AT},5,Held"), read_json_records("doses", rows, PROTOCOL, NOW)):
        assert 'is marked "Held" under "Status"' in errors(batch.problems)[0]


@pytest.mark.parametrize(
    ("heading", "answer", "is_refused"),
    [
        ("given", "no", True),
        ("given", "yes", False),
        ("given", "", False),
        ("Was the dose administered? (Y/N)", "N", True),
        ("dose_taken", 0, True),
        ("EXOCCUR", False, True),
        ("Dose missed", "x", True),
        ("not_given", True, True),
        ("not_given", False, False),
        ("Given with food", "no", False),
        ("Previous dose missed", "yes", False),
    ],
)
def test_an_answer_that_a_dose_was_not_given_is_not_dropped(heading, answer, is_refused):
    rows = [{"patient_id": "1", "dosed_at": AT, "amount_mg": 5, heading: answer}]
    for batch in (upload(doses=f",{heading}\n1,{AT},5,{answer}"), read_json_records("doses", rows, PROTOCOL, NOW)):
        assert [f'under "{heading}"' in error for error in errors(batch.problems)] == [True] * is_refused


@pytest.mark.parametrize(
    ("heading", "void", "sound"), [("Is deleted", "TRUE", "FALSE"), ("Status", "Entered in error", "Final")]
)
@pytest.mark.parametrize(
    ("table", "cells"),
    [
        ("patients", f"control,{AT}"),
        ("doses", f"{AT},5"),
        ("samples", f"{AT},pk,<0.05"),
        ("adverse_events", f"{AT},Shock,4,yes,yes"),
        ("outcomes", f",{AT},,"),
    ],
)
def test_a_row_that_is_marked_as_deleted_is_not_counted(table, cells, heading, void, sound):
    (error,) = errors(upload(**{table: f",{heading}\n1,{cells},{sound}\n2,{cells},{void}"}).problems)
    assert error.startswith(f"{table}.csv, row 3")
    assert f'is marked "{void}" under "{heading}"' in error


@pytest.mark.parametrize(
    ("unit", "heading", "is_refused"), [("ng/mL", "", True), ("mg/L", "", False), ("ng/mL", " (ng/mL)", False)]
)
def test_a_unit_that_only_a_title_gives_is_not_dropped(unit, heading, is_refused):
    found = errors(upload(samples=f"Results in {unit}\n{HEADERS['samples']}{heading}\n1,{AT},pk,250").problems)
    assert ["a title names ng/mL" in error for error in found] == [True] * is_refused


def test_a_flag_does_not_censor_a_value_above_the_limit():
    found, (error,) = samples(["0.1", "0.1", "1"], ["900", "0.1", "1"], columns=",lloq,censored")
    assert found == [(None, 0.1)]
    assert '"900" is above the limit' in error


@pytest.mark.parametrize("cell", ["III", "Grade III", "3 - Severe", "Grade 3 - severe"])
def test_a_grade_is_read_as_forms_spell_it(cell):
    assert upload(adverse_events=f"\n1,{AT},Rash,{cell},no,no").data.adverse_events[0].grade == 3


def test_a_missing_column_shows_the_lines_that_name_it():
    (error,) = errors(upload(samples="patient_id,sampled_at,analyte,value ng/mL").problems)
    assert error.endswith("add to the mapping: files: {samples: {fields: {value: value ng/mL}}}")


def test_a_json_death_under_another_name_is_not_dropped():
    (error,) = errors(read_json_records("outcomes", [{"patient_id": "1", "death": AT}], PROTOCOL, NOW).problems)
    assert "death: holds a time, and would not be read" in error


def test_a_patient_can_be_sent_back_as_the_service_lists_them():
    row = {"patient_id": "1", "arm": "r2", "randomised_at": AT, "covariates": {"weight_kg": 70}}
    batch = read_json_records("patients", [row], PROTOCOL, NOW)
    assert (batch.data.patients[0].covariates, batch.problems) == ({"weight_kg": 70}, [])
