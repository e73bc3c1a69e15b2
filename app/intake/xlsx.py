"""What an .xlsx file says about its cells beyond their values, found before the sheets are laid out in memory."""

import re
import zipfile
from functools import lru_cache
from xml.etree import ElementTree

from app.intake import limits
from app.intake.text import shown

Cell = tuple[int, int]

_CELL = re.compile(
    rb"<(?:\w+:)?c\s([^<>]*[^<>/])>\s*(<(?:\w+:)?f\b[^<>]*>(?:[^<]*</(?:\w+:)?f>)?)?\s*"
    rb"(?:<(?:\w+:)?v\b[^<>/]*>([^<]*)|(<(?:\w+:)?is\b))?"
)
_PLACE = re.compile(rb"\br=.([A-Z]{1,3})(\d{1,9})")
_STYLE = re.compile(rb"\bs=.(\d{1,9})")
_TYPE = re.compile(rb"\bt=.(\w+)")
_BUILT_IN = {"9": "%", "10": "%"} | dict.fromkeys(("18", "19", "20", "21", "22"), "clock")
_NOT_SHOWN = re.compile(r'"[^"]*"|\[[^\]]*\]|\\.')


class FarCellError(ValueError):
    def __init__(self, sheet: str, rows: int, columns: int) -> None:
        super().__init__(
            f"has a sheet, {shown(sheet)}, that reaches row {rows:,} and column {columns:,}, past the limit of "
            f"{limits.MAX_WORKBOOK_CELLS:,} cells in a workbook; delete stray cells, or save it as CSV"
        )


def formatted_cells(archive: zipfile.ZipFile) -> dict[str, dict[Cell, str]] | None:
    """By sheet, the cells that show an error (`#REF!`), a `clock`, a `%` or zeros (`000`). None unless .xlsx."""
    # Reading every part to its declared size shows up one that lies about it, which the native reader would expand.
    if archive.testzip():
        raise zipfile.BadZipFile
    if "xl/workbook.xml" not in archive.namelist():
        return None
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
        code = _NOT_SHOWN.sub("", custom.get("formatCode", "")).split(";")[0].lower()
        kind = "clock" if "h" in code else "%" if "%" in code else code if re.fullmatch("0{2,20}", code) else ""
        kinds[custom.get("numFmtId", "")] = kind
    styles = enumerate(tree.iterfind("{*}cellXfs/{*}xf"))
    return {b"%d" % index: kind for index, style in styles if (kind := kinds.get(style.get("numFmtId", "0"), ""))}


def _scan(name: str, xml: bytes, styles: dict[bytes, str]) -> dict[Cell, str]:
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
            found[row - 1, column - 1] = "#UNCALCULATED!"
        elif kind in (b"n", b"d") and (style := _STYLE.search(attributes)) and style[1] in styles:
            found[row - 1, column - 1] = styles[style[1]]
    return found


@lru_cache(maxsize=1024)
def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number
