"""Reads cell formats from an OpenDocument spreadsheet, which stores each cell's displayed text beside its value."""

import re
import zipfile
from collections.abc import Iterator
from itertools import product
from xml.etree.ElementTree import Element, fromstring, iterparse

from app.intake import limits
from app.intake.files.cell_formats.marks import CLOCK, DAY, PERCENT, UNCALCULATED, FarCellError, Marks, pattern_mark

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "style", "table", "text")
)
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
_WIDEST_SHEET = 16_384
_MIDNIGHT = re.compile(r"[^T]*(T00:00(:00(\.0*)?)?)?")


def marked_cells(archive: zipfile.ZipFile) -> dict[str, Marks]:
    found: dict[str, Marks] = {}
    struck: set[str | None] = set()
    if "styles.xml" in archive.namelist():
        for style in fromstring(archive.read("styles.xml")).iterfind(f"{_OFFICE}styles/{_STYLE}style"):
            _note_if_struck(style, struck)
    name, top = "", 0
    column_styles: list[str | None] = []
    for event, element in iterparse(archive.open("content.xml"), ("start", "end")):
        if event == "start" and element.tag == f"{_TABLE}table":
            name, top, column_styles = element.get(f"{_TABLE}name", ""), 0, []
            found[name] = Marks()
        elif event == "start":
            continue
        elif element.tag == f"{_STYLE}style":
            _note_if_struck(element, struck)
        elif element.tag == f"{_TABLE}table-column":
            repeats = min(_repeats(element, "columns"), _WIDEST_SHEET - len(column_styles))
            column_styles += [element.get(f"{_TABLE}default-cell-style-name")] * repeats
        elif element.tag == f"{_TABLE}table-row":
            rows = range(top, top + _repeats(element, "rows"))
            for columns, cell in _filled_cells(element):
                if rows.stop * columns.stop > limits.MAX_WORKBOOK_CELLS:
                    raise FarCellError(name, rows.stop, columns.stop)
                if mark := _mark(cell):
                    found[name].cells |= dict.fromkeys(product(rows, columns), mark)
                usual = column_styles[columns.start] if columns.start < len(column_styles) else None
                spans = (span.get(f"{_TEXT}style-name") for span in cell.iterfind(f"{_TEXT}p//{_TEXT}span"))
                if struck and not struck.isdisjoint((cell.get(f"{_TABLE}style-name", usual), *spans)):
                    found[name].struck += product(rows, columns)
                if spanned := cell.get(f"{_TABLE}number-rows-spanned"):
                    found[name].merged[top, columns.start] = top + int(spanned) - 1
            if element.get(f"{_TABLE}visibility", "visible") != "visible" and any(_filled_cells(element)):
                found[name].hidden_rows += rows
            top = rows.stop
            element.clear()
    return found


def _note_if_struck(style: Element, struck: set[str | None]) -> None:
    """Add a style's name if it strikes text through, or inherits that."""
    line = next(filter(None, (part.get(f"{_STYLE}text-line-through-style") for part in style)), None)
    if line != "none" and (line or style.get(f"{_STYLE}parent-style-name", "") in struck):
        struck.add(style.get(f"{_STYLE}name"))


def _repeats(element: Element, direction: str) -> int:
    return int(element.get(f"{_TABLE}number-{direction}-repeated", 1))


def _filled_cells(row: Element) -> Iterator[tuple[range, Element]]:
    columns = range(0)
    for cell in row:
        columns = range(columns.stop, columns.stop + _repeats(cell, "columns"))
        if len(cell) or cell.get(f"{_OFFICE}value-type") or cell.get(f"{_TABLE}formula"):
            yield columns, cell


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
