import pytest

from app.intake.folders import load_folder
from app.intake.formats.nonmem_export import write_nonmem
from app.intake.tables.batches import SourceFile, read_files
from rules.cut import at_cut
from tests.support.intake.forms import FORMS, parse, typed, workbook, write, zipped
from tests.support.intake.outcomes_of_forms import NAMED, SAME, nonmem_verdicts, table_verdicts
from tests.support.intake.uploads import HEADERS, NOW, PROTOCOL, TOXIC_ARMS, errors, warnings

TABLES = {table: parse((TOXIC_ARMS / f"{table}.csv").read_text()) for table in HEADERS}


def faults(verdicts):
    return {form: verdict for form, verdict in verdicts.items() if verdict not in (SAME, NAMED)}


@pytest.mark.parametrize("table", HEADERS)
def test_every_form_of_a_table_gives_the_clean_records_or_names_the_cause(table):
    verdicts = table_verdicts(table)
    assert faults(verdicts) == {}
    assert len(verdicts) > len(FORMS) / 2


def test_every_form_of_a_nonmem_file_gives_the_clean_subjects_or_names_the_cause():
    text = write_nonmem(PROTOCOL, at_cut(load_folder(TOXIC_ARMS, NOW).data, NOW))
    assert faults(nonmem_verdicts(text)) == {}


@pytest.mark.parametrize("bundle", ["workbook", "zip", "zip of unnamed files"])
def test_one_bundle_holds_every_table(bundle):
    if bundle == "workbook":
        content = workbook(
            {t.replace("_", " ").title(): typed(rows) for t, rows in TABLES.items()} | {"Read me": [["x"]]}
        )
    else:
        names = TABLES if bundle == "zip" else "abcde"
        files = {f"trial/{name}.csv": write(rows) for name, rows in zip(names, TABLES.values(), strict=True)}
        content = zipped(files | {"Read me.pdf": "x"})
    batch = read_files([SourceFile("upload", content)], PROTOCOL, NOW)
    assert errors(batch.problems) == []
    assert ["Read me" in warning for warning in warnings(batch.problems)] == [True]
    assert batch.data == load_folder(TOXIC_ARMS, NOW).data


def test_a_second_sheet_like_a_named_table_is_neither_merged_nor_dropped():
    content = zipped({"doses.csv": write(TABLES["doses"]), "doses old.csv": write(TABLES["doses"][:3])})
    (error,) = errors(read_files([SourceFile("a.zip", content)], PROTOCOL, NOW).problems)
    assert error.startswith("a.zip/doses old.csv: has the columns of doses")
