import csv
import io
import shutil
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.intake.checks.queries import queries_csv
from app.intake.files.safe_csv import unprotected, write_csv
from app.intake.folders import load_folder, write_folder
from app.problems import InvalidInputError, Problem
from rules.arms import Arm, ArmHistory, Decision
from rules.records import AdverseEvent, Dose, Outcome, Patient, Sample, TrialData
from tests.support.intake.forms import parse, workbook
from tests.support.intake.uploads import HEADERS, NOW, PROTOCOL, TOXIC_ARMS, amended, utc

ARMS = "arm,opened_at,closed_at,decision\n"
NAMES = st.sampled_from(["007", "NA", "=1+1", "-5", "@a", "'=a", "'a", '="7"', 'a,"b";c', "+1", "#1", "é ß"])
NUMBERS = st.floats(1e-9, 1e9) | st.just(1.234)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(TOXIC_ARMS, tmp_path / "trial")


def refusal(folder):
    with pytest.raises(InvalidInputError) as caught:
        load_folder(folder, NOW)
    return str(caught.value)


@pytest.mark.parametrize("name", ["toxic-arms", "saturable", "weak-effect", "warfarin-icu"])
def test_the_reference_folders_load_with_every_row(shared, name):
    path = shared / "data/trials" / name
    data = load_folder(path, NOW).data
    for table in HEADERS:
        assert len(getattr(data, table)) == len((path / f"{table}.csv").read_text().splitlines()) - 1


@given(
    st.lists(NAMES, min_size=1, max_size=3, unique=True),
    NAMES.filter(lambda name: name != "NA"),
    st.datetimes(datetime.fromisoformat("2020-01-01"), datetime.fromisoformat("2026-01-01"), timezones=st.just(UTC)),
    NUMBERS,
    st.sampled_from([None, ".", ","]),
)
def test_a_written_folder_loads_back_exactly(tmp_path_factory, ids, text, at, number, mark):
    protocol = amended(time_zone="Asia/Tokyo", data={"decimal_mark": mark})
    data = TrialData(
        tuple(Patient(i, "r2", at, text, {"weight_kg": number} if i == ids[0] else {}) for i in ids),
        (Dose(ids[0], at, number, deviation=True, record_id=text),),
        (Sample(ids[0], at, "pk", None, number), Sample(ids[0], at, "pk", number), Sample(ids[0], at, "pd", 0.0)),
        (AdverseEvent(ids[0], at, text, 3, True, False, hour_assumed=True),),
        tuple(Outcome(i, withdrawn_at=at if i == ids[0] else None) for i in ids),
    )
    history = ArmHistory((Arm("r2"), Arm("r6", None, at, Decision.GRADUATE), Arm("r8"), Arm("r9", at)))
    path = tmp_path_factory.mktemp("trial")
    write_folder(path, protocol, data, history)
    loaded = load_folder(path, NOW)
    assert (loaded.protocol, loaded.data, loaded.history) == (protocol, data, history)


@given(st.text("=+-@'\t\r ;,\"a", max_size=5))
def test_no_exported_text_starts_a_formula_and_all_of_it_reads_back(text):
    written = write_csv(["a", "b"], [[text, -1.5]])
    _, (cell, number) = csv.reader(io.StringIO(written, newline=""))
    assert not cell.lstrip(" ").startswith(("=", "+", "-", "@")) and not cell.startswith(("\t", "\r"))
    assert (unprotected(cell), number) == (text, "-1.5")


def test_queries_are_sorted_by_site_and_safe():
    patients = [Patient("=A1", "r2", NOW, "Lyon"), Patient("2", "r2", NOW, "Bern")]
    problems = [Problem("is odd", "doses.csv", 2, "amount_mg", "=1+1", "=A1"), Problem("is late", patient_id="2")]
    assert parse(queries_csv(problems, patients))[1:] == [
        ["Bern", "2", "error", "", "", "", "", "is late", ""],
        ["Lyon", "'=A1", "error", "doses.csv", "2", "amount_mg", "'=1+1", "is odd", ""],
    ]


def test_a_starting_regimen_that_the_arms_table_leaves_out_is_open(folder):
    (folder / "arms.csv").write_text(f"{ARMS}r8,,2026-03-01 10:00,Stop safety\nr3,2026-03-01 10:00,,\n")
    at = utc(2026, 3, 1, 10)
    loaded = load_folder(folder, NOW)
    assert loaded.history.arms == (Arm("r2"), Arm("r6"), Arm("r8", None, at, Decision.STOP_SAFETY), Arm("r3", at))
    assert all("was not open when" in warning.message for warning in loaded.warnings)
    assert loaded.warnings


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("r0,,,", "is not an arm"),
        ("r3,,,", "when r3 was added"),
        ("r2,,2026-03-01 10:00,", "must say why"),
        ("r2,,,graduate", "expected the time"),
        ("r2,2026-03-02 10:00,2026-03-01 10:00,closed", "before the arm opened"),
        ("r2,,,\nr2,,,", "second row"),
    ],
)
def test_an_impossible_arms_table_is_refused(folder, row, cause):
    (folder / "arms.csv").write_text(ARMS + row)
    assert cause in refusal(folder)


def test_one_workbook_can_stand_for_the_tables_and_the_arms(folder):
    sheets = {table: parse((folder / f"{table}.csv").read_text()) for table in HEADERS}
    for table in HEADERS:
        (folder / f"{table}.csv").unlink()
    (folder / "data.xlsx").write_bytes(workbook(sheets | {"Arms": parse(ARMS + "r3,2026-03-01 10:00,,")}))
    loaded = load_folder(folder, NOW)
    assert (loaded.data, loaded.warnings) == (load_folder(TOXIC_ARMS, NOW).data, ())
    assert loaded.history.added_arms(PROTOCOL) == ("r3",)


def test_a_missing_table_is_not_an_empty_one(folder):
    (folder / "adverse_events.csv").rename(folder / "adverse_events_old.csv")
    assert refusal(folder).startswith("adverse_events.csv: is missing")


def test_two_files_for_one_table_are_refused(folder):
    shutil.copy(folder / "samples.csv", folder / "Samples.txt")
    assert "second file for the samples table" in refusal(folder)
