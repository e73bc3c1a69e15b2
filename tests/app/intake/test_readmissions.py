import shutil
from datetime import timedelta

import pytest

from app.intake.folders import inspect_folder, load_folder, write_folder
from rules.cut import at_cut
from rules.records import Readmission
from tests.support.intake.uploads import NOW, TOXIC_ARMS

TRIAL = load_folder(TOXIC_ARMS, NOW)
LEFT = next(outcome for outcome in TRIAL.data.outcomes if outcome.discharged_at and not outcome.died_at)


def after(hours):
    return LEFT.discharged_at + timedelta(hours=hours)


def folder_with(tmp_path, *stays):
    folder = shutil.copytree(TOXIC_ARMS, tmp_path / "trial")
    rows = [f"{LEFT.patient_id},{after(start)},{after(end) if end else ''}" for start, end in stays]
    (folder / "readmissions.csv").write_text("\n".join(["patient_id,readmitted_at,discharged_at", *rows]))
    return folder


def test_an_empty_table_changes_no_digest(tmp_path):
    data = load_folder(folder_with(tmp_path), NOW).data
    assert at_cut(data, NOW).digest() == at_cut(TRIAL.data, NOW).digest()
    assert "readmissions" not in at_cut(data, NOW).to_json()


def test_a_cut_knows_only_the_stays_and_ends_before_it(tmp_path):
    data = load_folder(folder_with(tmp_path, (50, None), (10, 30)), NOW).data
    first = Readmission(LEFT.patient_id, after(10), after(30))
    assert at_cut(data, after(9)).data.readmissions == ()
    assert at_cut(data, after(29)).data.readmissions == (Readmission(LEFT.patient_id, after(10)),)
    assert at_cut(data, after(50)).data.readmissions == (first, Readmission(LEFT.patient_id, after(50)))


def test_a_folder_is_written_with_the_table_only_if_it_has_rows(tmp_path):
    folder = folder_with(tmp_path, (10, 30))
    data = load_folder(folder, NOW).data
    write_folder(folder, TRIAL.protocol, data)
    assert load_folder(folder, NOW).data == data
    write_folder(folder, TRIAL.protocol, TRIAL.data)
    assert not (folder / "readmissions.csv").exists()


@pytest.mark.parametrize(
    ("stays", "cause"),
    [([(-1, 5)], "left the ICU"), ([(5, 20), (10, 30)], "left the ICU"), ([(10, 5)], "before this readmission")],
)
def test_stays_that_overlap_are_refused(tmp_path, stays, cause):
    (error,) = inspect_folder(folder_with(tmp_path, *stays), NOW)[1]
    assert cause in error.message
