"""Reads cell formats from an .xlsx or .xlsm workbook."""

import re
import zipfile
from functools import lru_cache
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
_BUILT_IN = {"9": PERCENT, "10": PERCENT} | dict.fromkeys(("18", "19", "20", "21", "22"), CLOCK)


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


def _styles(archive: zipfile.ZipFile) -> dict[bytes, str]:
    if "xl/styles.xml" not in archive.namelist():
        return {}
    tree = _tree(archive, "xl/styles.xml")
    kinds = dict(_BUILT_IN)
    for custom in tree.iterfind("{*}numFmts/{*}numFmt"):
        kinds[custom.get("numFmtId", "")] = format_mark(custom.get("formatCode", ""))
    styles = enumerate(tree.iterfind("{*}cellXfs/{*}xf"))
    return {b"%d" % index: kind for index, style in styles if (kind := kinds.get(style.get("numFmtId", "0"), ""))}


def _scan(name: str, xml: bytes, styles: dict[bytes, str]) -> Marks:
    found = {}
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
        if kind == b"e":
            found[row - 1, column - 1] = "#" + (value or b"VALUE!").decode(errors="replace").lstrip("#")[:20]
        elif formula and not value and not inline and kind != b"str":
            found[row - 1, column - 1] = UNCALCULATED
        elif kind in (b"n", b"d") and (style := _STYLE.search(attributes)) and style[1] in styles:
            found[row - 1, column - 1] = styles[style[1]]
    return found


@lru_cache(maxsize=1024)
def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number
