"""`saved/doses.ods` and `saved/doses.xls` are what LibreOffice 7.4 made of `doses()`, with its formulas calculated."""

import io
from datetime import date, datetime
from pathlib import Path

import pytest
import xlwt

from app.intake.tables.batches import SourceFile, read_files
from tests.support.intake.forms import open_document, workbook, zipped
from tests.support.intake.uploads import NOW, PROTOCOL, errors, utc, warnings

MIDNIGHT = datetime.fromisoformat("2026-01-05")


def doses():
    rows = [
        ["patient_id", "dosed_at", "amount_mg", "duration_h"],
        [7, MIDNIGHT, 100, None],
        [10, MIDNIGHT.replace(hour=9), 100, None],
        [],
        [],
        ["A", date(2026, 1, 5), 100, None],
        ["B", MIDNIGHT, 100, "=1/0"],
        ["C", MIDNIGHT, 0.5, None],
        ["D", MIDNIGHT, 100, "#REF!"],
    ]
    return workbook({"a": rows}, {"A2": "000", "C8": "0%"})


def read(name, content):
    return read_files([SourceFile(name, content, "doses")], PROTOCOL, NOW)


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_a_workbook_is_read_as_it_shows(suffix):
    name = f"doses.{suffix}"
    batch = read(name, doses() if suffix == "xlsx" else (Path(__file__).parent / "saved" / name).read_bytes())
    assert [(dose.patient_id, dose.dosed_at) for dose in batch.data.doses] == [
        ("007", utc(2026, 1, 5)),
        ("10", utc(2026, 1, 5, 9)),
    ]
    assert [(problem.row, problem.value) for problem in batch.problems if problem.severity == "error"] == [
        (6, "2026-01-05"),
        (7, "#UNCALCULATED!" if suffix == "xlsx" else "#DIV/0!"),
        (8, "50%"),
        (9, "#REF!"),
    ]
    assert "lose leading zeros" in warnings(batch.problems)[0]


def test_a_date_that_excel_saved_with_a_midnight_is_still_a_date_alone():
    def row(*cells):
        return f"<table:table-row>{''.join(cells)}</table:table-row>"

    def cell(text, kind='"string"'):
        return f"<table:table-cell office:value-type={kind}><text:p>{text}</text:p></table:table-cell>"

    dated = cell("05/01/2026", '"date" office:date-value="2026-01-05T00:00:00"')
    content = open_document(row(*map(cell, ("patient_id", "dosed_at", "amount_mg"))) + row(cell("A"), dated, cell(1)))
    assert errors(read("doses.ods", content).problems) == [
        'doses.ods, row 2, dosed_at: "2026-01-05" has no time of day, which this column needs'
    ]


TIMES = [f"2026-01-0{day} 08:00" for day in range(1, 5)]


def marked_xls():
    book, content = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("a")
    for column, heading in enumerate(("patient_id", "dosed_at", "amount_mg")):
        sheet.write(0, column, heading)
    sheet.write_merge(1, 4, 0, 0, "A")
    for row, time in enumerate(TIMES, 1):
        sheet.write(row, 1, time)
    sheet.write(1, 2, 1)
    sheet.write(2, 2, 2)
    sheet.row(2).hidden = True
    sheet.write(3, 2, 3, xlwt.easyxf("font: struck_out on"))
    sheet.write_rich_text(4, 2, [("4", xlwt.easyfont("struck_out on")), "5"])
    book.save(content)
    return content.getvalue()


def marked_ods():
    def cell(text, more=""):
        return f'<table:table-cell office:value-type="string" {more}><text:p>{text}</text:p></table:table-cell>'

    covered = "<table:covered-table-cell/>"
    rows = [
        ("", cell("patient_id") + cell("dosed_at") + cell("amount_mg")),
        ("", cell("A", 'table:number-rows-spanned="4"') + cell(TIMES[0]) + cell(1)),
        ('table:visibility="collapse"', covered + cell(TIMES[1]) + cell(2)),
        ("", covered + cell(TIMES[2]) + cell(3, 'table:style-name="ce1"')),
        ("", covered + cell(TIMES[3]) + cell('<text:span text:style-name="T1">4</text:span>5')),
    ]
    line = '<style:text-properties style:text-line-through-style="solid"/></style:style>'
    return open_document(
        "".join(f"<table:table-row {more}>{cells}</table:table-row>" for more, cells in rows),
        f'<style:style style:name="ce1" style:parent-style-name="Void"/><style:style style:name="T1">{line}',
        f'<style:style style:name="Void">{line}',
    )


@pytest.mark.parametrize(("name", "make"), [("doses.xls", marked_xls), ("doses.ods", marked_ods)])
def test_merged_hidden_and_struck_cells_count_in_older_and_open_workbooks(name, make):
    batch = read(name, make())
    assert [(dose.patient_id, dose.amount_mg) for dose in batch.data.doses] == [("A", 1), ("A", 2)]
    assert [(problem.row, problem.message[:9]) for problem in batch.problems] == [
        (3, "is hidden"),
        (4, "is struck"),
        (5, "is struck"),
    ]


def test_a_binary_workbook_is_refused():
    (error,) = errors(read("doses.xlsb", zipped({"[Content_Types].xml": "", "xl/workbook.bin": ""})).problems)
    assert "save it as .xlsx" in error


def test_a_sign_or_unit_that_a_number_format_adds_is_read():
    rows = [["patient_id", "sampled_at", "analyte", "value"], *([name, MIDNIGHT, "pk", 50] for name in "ABC")]
    content = workbook({"a": rows}, {"D2": '"<"0" mg/L"', "D3": '0.0" ng/mL"', "D4": '\\<0\\ "ng/mL"'})
    found = read_files([SourceFile("a.xlsx", content, "samples")], PROTOCOL, NOW).data.samples
    assert [(sample.value, sample.lloq) for sample in found] == [(None, 50), (0.05, None), (None, 0.05)]


@pytest.mark.parametrize(("day", "is_refused"), [(4, True), (14, False)])
def test_dates_that_a_spreadsheet_converted_only_where_it_could_swap_them_are_refused(day, is_refused):
    rows = [["patient_id", "dosed_at", "amount_mg"], ["A", MIDNIGHT.replace(day=day), 1], ["B", "13/04/2026 08:00", 1]]
    found = errors(read("a.xlsx", workbook({"a": rows})).problems)
    assert ["day and month swapped" in error for error in found] == [True] * is_refused
