import struct
import tracemalloc
import zipfile
from io import BytesIO

import pytest

from app.intake import limits
from app.intake.checks.errors import check_trial
from app.intake.tables.batches import SourceFile, read_files
from tests.support.intake.forms import workbook, zipped
from tests.support.intake.oversized import OVERSIZED, with_sheet_xml
from tests.support.intake.uploads import HEADERS, NOW, PROTOCOL, errors, upload

DOSES = f"{HEADERS['doses']}\n1,2026-01-05T08:00Z,100\n"


def refusals(content):
    return errors(read_files([SourceFile("doses", content, "doses")], PROTOCOL, NOW).problems)


@pytest.mark.parametrize("name", [name for name in OVERSIZED if name != "1,000,001 rows"])
def test_oversized_input_is_refused_without_being_expanded(name):
    make, cause = OVERSIZED[name]
    content = make()
    tracemalloc.start()
    (error,) = refusals(content)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert cause in error
    assert peak_bytes < 20 * limits.MB


def test_the_row_limit_counts_rows_of_data_across_files(monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 4)
    rows = "".join(f"\n{number},2026-01-05T08:00Z,100\n,," for number in range(4))
    assert errors(upload(doses=rows).problems) == []
    assert "limit of 4 rows" in errors(upload(doses=rows, outcomes="\n1,,,,").problems)[0]


def test_a_zip_that_understates_its_size_is_not_believed():
    content = bytearray(zipped({"doses.csv": DOSES + "\n" * 10**6}))
    struct.pack_into("<I", content, content.rindex(b"PK\x01\x02") + 24, len(DOSES))
    assert refusals(bytes(content)) == ["doses/doses.csv: is damaged in the zip"]


def test_a_workbook_that_only_declares_a_huge_range_is_read():
    content = workbook({"doses": [line.split(",") for line in DOSES.split()]})
    sheet = zipfile.ZipFile(BytesIO(content)).read("xl/worksheets/sheet1.xml")
    assert refusals(with_sheet_xml(sheet.replace(b'ref="A1:C2"', b'ref="A1:XFD1048576"'))) == []


def test_a_trial_takes_5000_patients_and_no_more():
    batch = upload(patients="".join(f"\n{number},control,2026-11-30T08:00Z" for number in range(5001)))
    assert "past the limit of 5,000" in errors(check_trial(batch, {}, PROTOCOL, NOW))[0]
    batch.rows["patients"].pop()
    assert check_trial(batch, {}, PROTOCOL, NOW) == []


def test_a_list_of_problems_that_is_cut_short_says_so_and_still_blocks(monkeypatch):
    monkeypatch.setattr(limits, "MAX_LISTED_PROBLEMS", 3)
    problems = upload(doses="\n# a note" * 5 + "\n1,soon,1" * 5).problems
    assert "the list stops here" in errors(problems)[-1]
