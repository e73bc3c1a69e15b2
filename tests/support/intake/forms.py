"""Rewrites a clean table as spreadsheets, lab systems and people write it."""

import csv
import io
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import openpyxl
import xlwt

NUMBER = re.compile(r"-?\d+(\.\d+)?")
TIME = re.compile(r"\d{4}-\d\d-\d\dT[\d:]+Z")


def parse(text):
    return list(csv.reader(io.StringIO(text)))


def write(rows, delimiter=",", end="\n", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=end, **options).writerows(rows)
    return text.getvalue()


def workbook(sheets, formats=None):
    """`formats` gives cells of the first sheet, such as B2, a number format."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for place, code in (formats or {}).items():
        book.worksheets[0][place].number_format = code
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def open_document(rows_xml, own_styles="", named_styles=""):
    files = {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "META-INF/manifest.xml": "<m/>"}
    table = f'<table:table table:name="a">{rows_xml}</table:table>'
    prefixes = ("office", "style", "table", "text")
    names = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in prefixes)
    styles = f"<office:styles>{named_styles}</office:styles>"
    files["styles.xml"] = f"<office:document-styles {names}>{styles}</office:document-styles>"
    files["content.xml"] = f"<office:document-content {names}>{own_styles}{table}</office:document-content>"
    return zipped(files)


def old_workbook(rows):
    book, content = xlwt.Workbook(), io.BytesIO()
    sheet, clock = book.add_sheet("a"), xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm:ss")
    for number, row in enumerate(typed(rows)):
        for column, value in enumerate(row):
            sheet.write(number, column, value, *[clock] * isinstance(value, datetime))
    book.save(content)
    return content.getvalue()


def typed_open_document(rows):
    def cell(value):
        if isinstance(value, datetime):
            return f'<table:table-cell office:value-type="date" office:date-value="{value.isoformat()}"/>'
        if isinstance(value, float):
            return f'<table:table-cell office:value-type="float" office:value="{value}"/>'
        return f'<table:table-cell office:value-type="string"><text:p>{value or ""}</text:p></table:table-cell>'

    return open_document(
        "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in typed(rows))
    )


def cells(rows, change, pattern=None):
    """Change the cells under the header that match a pattern. The first column holds identifiers."""
    body = [[row[0], *(change(c) if not pattern or pattern.fullmatch(c) else c for c in row[1:])] for row in rows[1:]]
    return [rows[0], *body]


def times(rows, change):
    return cells(rows, lambda cell: change(datetime.fromisoformat(cell)), TIME)


def typed(rows):
    """Convert numbers and times to the types in which a workbook stores them."""

    def store(cell):
        if TIME.fullmatch(cell):
            return datetime.fromisoformat(cell).replace(tzinfo=None)
        return float(cell) if NUMBER.fullmatch(cell) else cell or None

    return cells(rows, store)


def headings(rows, change):
    return [list(map(change, rows[0])), *rows[1:]]


def words(rows, changes):
    return cells(rows, lambda cell: changes.get(cell, cell))


def decimal_commas(rows):
    return cells(rows, lambda cell: cell.replace(".", ","), NUMBER)


def aligned(rows):
    widths = [max(len(row[place] or "NA") for row in rows) + 2 for place in range(len(rows[0]))]
    return "".join("".join((c or "NA").ljust(w) for c, w in zip(row, widths, strict=True)) + "\n" for row in rows)


def in_unit(rows, unit, factor, spelling="{:f}"):
    """Convert concentrations or doses to another unit, with a unit column."""
    place = next((rows[0].index(name) for name in ("value", "amount_mg") if name in rows[0]), None)
    if place is None or ("value" in rows[0]) != ("/" in unit):
        return None
    changed = [[*(name.removesuffix("_mg") for name in rows[0]), "unit"]]
    for row in rows[1:]:
        value = row[place] if "pd" in row else spelling.format(Decimal(row[place]) * Decimal(factor))
        changed.append([*row[:place], value, *row[place + 1 :], "" if "pd" in row else unit])
    return changed


@dataclass(frozen=True)
class Form:
    """`make` gives text, bytes or rows, or None where the form does not apply. `cause` is in the error it may get."""

    make: Callable
    cause: str | None = None
    suffix: str = ".csv"

    def content(self, rows):
        made = self.make(rows)
        if made is None or made == rows:
            return None
        made = write(made) if isinstance(made, list) else made
        return made.encode() if isinstance(made, str) else made


def spelt(pattern, cause=None):
    return Form(lambda rows: times(rows, lambda time: time.strftime(pattern)), cause)


def with_notes(rows):
    return [[*rows[0], "Name", "Remarks"], *([*row, "Zoë Müller", 'said "fine", then;\nleft'] for row in rows[1:])]


ORDER = "day or the month first"
FORMS = {
    "semicolons": Form(lambda rows: write(rows, ";")),
    "tabs": Form(lambda rows: write(rows, "\t"), suffix=".tsv"),
    "bars": Form(lambda rows: write(rows, "|"), suffix=".txt"),
    "spaces": Form(lambda rows: write(rows, " "), suffix=".txt"),
    "spaces, quoted, with NA": Form(lambda rows: write(words(rows, {"": "NA"}), " ", quoting=csv.QUOTE_ALL)),
    "aligned columns": Form(aligned, suffix=".txt"),
    "all quoted": Form(lambda rows: write(rows, quoting=csv.QUOTE_ALL)),
    "padded cells": Form(lambda rows: write(rows, quoting=csv.QUOTE_ALL).replace('","', '" , "')),
    "no-break spaces": Form(lambda rows: [[f"\u00a0{cell} " for cell in row] for row in rows]),
    "sep= line": Form(lambda rows: "sep=;\n" + write(rows, ";")),
    "UTF-8 with BOM": Form(lambda rows: write(with_notes(rows)).encode("utf-8-sig")),
    "UTF-16 with tabs": Form(lambda rows: write(with_notes(rows), "\t", "\r\n").encode("utf-16")),
    "UTF-16 big-endian": Form(lambda rows: ("\ufeff" + write(rows)).encode("utf-16-be")),
    "UTF-16 with no BOM": Form(lambda rows: write(rows).encode("utf-16-le")),
    "Windows-1252": Form(lambda rows: write(with_notes(rows), ";", "\r\n").encode("cp1252")),
    "CRLF": Form(lambda rows: write(rows, end="\r\n")),
    "CR": Form(lambda rows: write(rows, end="\r")),
    "CRCRLF": Form(lambda rows: write(rows, end="\r\r\n")),
    "no last line end": Form(lambda rows: write(rows).rstrip("\n")),
    "decimal commas, semicolons": Form(lambda rows: write(decimal_commas(rows), ";")),
    "decimal commas, quoted": Form(decimal_commas),
    "decimal commas, unquoted": Form(lambda rows: write(decimal_commas(rows)).replace('"', ""), "needs quotes"),
    "exponents": Form(lambda rows: cells(rows, lambda cell: f"{Decimal(cell):E}", NUMBER)),
    "upper-case headers": Form(lambda rows: headings(rows, str.upper)),
    "headers as words": Form(lambda rows: headings(rows, lambda name: f" {name.replace('_', ' ').title()} ")),
    "units in headers": Form(lambda rows: headings(rows, lambda name: name.replace("_mg", " (mg)"))),
    "title rows": Form(lambda rows: [["Export of 3 May, page 1"], ["Study", "FLU-2"], [], *rows]),
    "empty rows": Form(lambda rows: [*rows[:3], [], [""] * len(rows[0]), *rows[3:], [""] * len(rows[0]), []]),
    "header repeated": Form(lambda rows: [*rows[:5], rows[0], *rows[5:]]),
    "extra columns": Form(with_notes),
    "index column": Form(lambda rows: [[number or "", *row] for number, row in enumerate(rows)]),
    "trailing separators": Form(lambda rows: [rows[0], *([*row, ""] for row in rows[1:])]),
    "columns reversed": Form(lambda rows: [row[::-1] for row in rows]),
    "rows reversed": Form(lambda rows: [rows[0], *rows[:0:-1]]),
    "totals row": Form(lambda rows: [*rows, ["Total"]], "a note or a total"),
    "header sorted into the data": Form(lambda rows: [*rows[1:4], rows[0], *rows[4:]], "above the header"),
    "no header": Form(lambda rows: rows[1:], "no header"),
    "unclosed quote": Form(lambda rows: write(rows[:3]) + '"' + write(rows[3:]), "unclosed quote"),
    **{f"missing as {word}": Form(lambda rows, w=word: words(rows, {"": w})) for word in ("NA", ".", "n/a", "NULL")},
    **{
        f"yes and no as {yes}/{no}": Form(lambda rows, y=yes, n=no: words(rows, {"yes": y, "no": n}))
        for yes, no in (("Y", "N"), ("TRUE", "FALSE"), ("1", "0"), ("Oui", "Non"))
    },
    "upper-case codes": Form(lambda rows: words(rows, {"pk": "PK", "pd": "PD", "control": "Control", "r2": "R2"})),
    "times with a space": spelt("%Y-%m-%d %H:%M:%S"),
    "times with milliseconds": spelt("%Y-%m-%dT%H:%M:%S.000+0000"),
    "times marked UTC": spelt("%Y/%m/%d %H:%M:%S UTC"),
    "compact times": spelt("%Y%m%dT%H%M%SZ"),
    "times in New York": Form(
        lambda rows: times(rows, lambda t: t.astimezone(ZoneInfo("America/New_York")).isoformat())
    ),
    "day first": spelt("%d/%m/%Y %H:%M:%S", ORDER),
    "day first, dotted": spelt("%d.%m.%Y %H:%M:%S", ORDER),
    "month first, AM and PM": spelt("%m/%d/%Y %I:%M:%S %p", ORDER),
    "two-digit years": spelt("%d/%m/%y %H:%M:%S", "year"),
    "two-digit years first": spelt("%y-%m-%d %H:%M:%S", "year"),
    "month names": spelt("%d-%b-%Y %H:%M:%S"),
    "times in words": spelt("%A, %B %d, %Y %I:%M:%S %p"),
    "SAS times": Form(lambda rows: times(rows, lambda time: time.strftime("%d%b%Y:%H:%M:%S").upper())),
    "dates alone": spelt("%Y-%m-%d", "no time of day"),
    "day counts": Form(lambda rows: times(rows, lambda t: f"{t.timestamp() / 86400 + 25569:.5f}"), "count of days"),
    "ng/mL": Form(lambda rows: in_unit(rows, "ng/mL", 1000)),
    "µg/L with thousands marks": Form(lambda rows: in_unit(rows, "µg/L", 1000, "{:,f}")),
    "mcg/mL": Form(lambda rows: in_unit(rows, "mcg/mL", 1)),
    "g": Form(lambda rows: in_unit(rows, "g", "0.001")),
    "molar with no mass": Form(lambda rows: in_unit(rows, "µmol/L", 4), "molar mass"),
    "workbook of text": Form(lambda rows: workbook({"Sheet1": rows}), suffix=".xlsx"),
    "workbook of numbers and dates": Form(
        lambda rows: workbook({"Notes": [["See over"]], "Data": [["Export"], [], *typed(rows)]}), suffix=".xlsx"
    ),
    "Excel 97 workbook": Form(old_workbook, suffix=".xls"),
    "OpenDocument sheet": Form(typed_open_document, suffix=".ods"),
    "zip": Form(lambda rows: zipped({"a/data.csv": write(rows), "__MACOSX/a/._data.csv": "\0"}), suffix=".zip"),
}
