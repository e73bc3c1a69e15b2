"""Reads cell formats from an .xlsx or .xlsm workbook."""

import re
import zipfile
from functools import lru_cache
from typing import NamedTuple
from xml.etree import ElementTree

from app.intake import limits
from app.intake.files.cell_formats.marks import CLOCK, PERCENT, UNCALCULATED, FarCellError, Marks, format_mark

_CELL = re.compile(
    rb"<(?:\w+:)?c\s([^<>]*[^<>/])>\s*(<(?:\w+:)?f\b[^<>]*>(?:[^<]*</(?:\w+:)?f>)?)?\s*"
    rb"(?:<(?:\w+:)?v\b[^<>/]*>([^<]*)|(<(?:\w+:)?is\b))?"
)
_PLACE = re.compile(rb"\br=.([A-Z]{1,3})(\d{1,9})")
_STYLE = re.compile(rb"\bs=.(\d{1,9})")
_TYPE = re.compile(rb"\bt=.(\w+)")
_HIDDEN_ROW = re.compile(rb"<(?:\w+:)?row\s[^<>]*\bhidden=.(?:1|true)[^<>]*")
_ROW_NUMBER = re.compile(rb"\br=.(\d{1,9})")
_MERGE = re.compile(rb"mergeCell\s+ref=.([A-Z]{1,3})(\d{1,9}):[A-Z]{1,3}(\d{1,9})")
_BUILT_IN = {"9": PERCENT, "10": PERCENT} | dict.fromkeys(("18", "19", "20", "21", "22"), CLOCK)


class _Styles(NamedTuple):
    """By their indices: the styles' marks, the styles that strike a cell through, and the struck shared texts."""

    marks: dict[bytes, str]
    struck: set[bytes]
    struck_texts: set[bytes]


def marked_cells(archive: zipfile.ZipFile) -> dict[str, Marks]:
    styles = _styles(archive)
    targets = {link.get("Id"): link.get("Target", "") for link in _tree(archive, "xl/_rels/workbook.xml.rels")}
    found = {}
    for sheet in _tree(archive, "xl/workbook.xml").iterfind(".//{*}sheet"):
        target = targets[next(value for key, value in sheet.items() if key.endswith("}id"))]
        name = sheet.get("name", "")
        found[name] = _scan(name, archive.read(target[1:] if target.startswith("/") else f"xl/{target}"), styles)
    return found


def _tree(archive: zipfile.ZipFile, name: str) -> ElementTree.Element:
    return ElementTree.fromstring(archive.read(name))


def _styles(archive: zipfile.ZipFile) -> _Styles:
    styles = _Styles({}, set(), set())
    if "xl/sharedStrings.xml" in archive.namelist() and b"strike" in (texts := archive.read("xl/sharedStrings.xml")):
        items = enumerate(ElementTree.fromstring(texts))
        styles.struck_texts.update(b"%d" % index for index, item in items if _is_struck(item))
    if "xl/styles.xml" not in archive.namelist():
        return styles
    tree = _tree(archive, "xl/styles.xml")
    kinds = dict(_BUILT_IN)
    for custom in tree.iterfind("{*}numFmts/{*}numFmt"):
        kinds[custom.get("numFmtId", "")] = format_mark(custom.get("formatCode", ""))
    struck_fonts = {str(index) for index, font in enumerate(tree.iterfind("{*}fonts/{*}font")) if _is_struck(font)}
    for index, style in enumerate(tree.iterfind("{*}cellXfs/{*}xf")):
        if kind := kinds.get(style.get("numFmtId", "0"), ""):
            styles.marks[b"%d" % index] = kind
        if style.get("fontId") in struck_fonts:
            styles.struck.add(b"%d" % index)
    return styles


def _is_struck(element: ElementTree.Element) -> bool:
    return any(strike.get("val") not in ("0", "false") for strike in element.iterfind(".//{*}strike"))


def _scan(name: str, xml: bytes, styles: _Styles) -> Marks:
    found = Marks()
    rows = columns = 0
    for cell in _CELL.finditer(xml):
        attributes, formula, value, inline = cell.groups()
        if not (formula or value or inline) or not (place := _PLACE.search(attributes)):
            continue
        row, column = int(place[2]), _column_number(place[1])
        if row > rows or column > columns:
            rows, columns = max(row, rows), max(column, columns)
            if rows * columns > limits.MAX_WORKBOOK_CELLS:
                raise FarCellError(name, rows, columns)
        kind = typed[1] if (typed := _TYPE.search(attributes)) else b"n"
        style = styled[1] if (styled := _STYLE.search(attributes)) else b""
        if style in styles.struck or (kind == b"s" and value in styles.struck_texts):
            found.struck.append((row - 1, column - 1))
        if kind == b"e":
            found.cells[row - 1, column - 1] = "#" + (value or b"VALUE!").decode(errors="replace").lstrip("#")[:20]
        elif formula and not value and not inline and kind != b"str":
            found.cells[row - 1, column - 1] = UNCALCULATED
        elif kind in (b"n", b"d") and style in styles.marks:
            found.cells[row - 1, column - 1] = styles.marks[style]
    hidden = (_ROW_NUMBER.search(tag) for tag in _HIDDEN_ROW.findall(xml))
    found.hidden_rows = [int(number[1]) - 1 for number in hidden if number]
    found.merged = {(int(top) - 1, _column_number(left) - 1): int(last) - 1 for left, top, last in _MERGE.findall(xml)}
    return found


@lru_cache(maxsize=1024)
def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number
