"""Reads cell formats from an OpenDocument spreadsheet, which stores each cell's displayed text beside its value."""

import re
import zipfile
from collections.abc import Iterator
from itertools import product
from xml.etree.ElementTree import Element, iterparse

from app.intake import limits
from app.intake.files.cell_formats.marks import CLOCK, DAY, PERCENT, UNCALCULATED, FarCellError, Marks, pattern_mark

_OFFICE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "table", "text")
)
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
_MIDNIGHT = re.compile(r"[^T]*(T00:00(:00(\.0*)?)?)?")


def marked_cells(archive: zipfile.ZipFile) -> dict[str, Marks]:
    found: dict[str, Marks] = {}
    name, top = "", 0
    for event, element in iterparse(archive.open("content.xml"), ("start", "end")):
        if event == "start" and element.tag == f"{_TABLE}table":
            name, top = element.get(f"{_TABLE}name", ""), 0
            found[name] = {}
        elif event == "end" and element.tag == f"{_TABLE}table-row":
            rows = range(top, top + int(element.get(f"{_TABLE}number-rows-repeated", 1)))
            for columns, mark in _row_marks(element):
                if rows.stop * columns.stop > limits.MAX_WORKBOOK_CELLS:
                    raise FarCellError(name, rows.stop, columns.stop)
                found[name] |= dict.fromkeys(product(rows, columns), mark)
            top = rows.stop
            element.clear()
    return found


def _row_marks(row: Element) -> Iterator[tuple[range, str]]:
    columns = range(0)
    for cell in row:
        columns = range(columns.stop, columns.stop + int(cell.get(f"{_TABLE}number-columns-repeated", 1)))
        if mark := _mark(cell):
            yield columns, mark


def _mark(cell: Element) -> str:
    kind, formula = cell.get(f"{_OFFICE}value-type"), cell.get(f"{_TABLE}formula")
    paragraphs = cell.findall(f"{_TEXT}p")
    text = "".join(paragraphs[0].itertext()) if paragraphs else ""
    # LibreOffice flags an error, and Excel gives it a type of its own.
    if "error" in (kind, cell.get(f"{_CALC}value-type")) or (formula and text.startswith("#")):
        return text[:20] if text.startswith("#") else "#VALUE!"
    if formula and not (kind or paragraphs):
        return UNCALCULATED
    if kind == "date" and text and _MIDNIGHT.fullmatch(cell.get(f"{_OFFICE}date-value", "")):
        return CLOCK if ":" in text else DAY
    if kind == "float" and re.fullmatch("0[0-9]{1,19}", text):
        return "0" * len(text)
    return PERCENT if kind == "percentage" else pattern_mark(text) if kind == "float" else ""
