"""A mark records how a workbook displays a cell, where that differs from the stored value.

It is an error such as `#REF!`, zero padding such as `000`, a pattern such as `<{} g`, or one of the constants below.
"""

import re
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Any

from app.intake import limits
from app.intake.text import shown

Place = tuple[int, int]

CLOCK = "shows a time of day"
DAY = "shows a date alone"
PERCENT = "shows a percentage"
UNCALCULATED = "#UNCALCULATED!"

_NOT_SHOWN = re.compile(r'"[^"]*"|\[[^\]]*\]|\\.')
_SIGN = re.compile(r"\s*([<>≤≥]=?)")
_UNIT = re.compile(r"(?i)[0-9#]\s*((?:[kmµμunp]|mc)?(?:g|mol)(?:/[md]?l)?|min|lb)\s*$")


@dataclass
class Marks:
    """How one sheet looks. `merged` has the top cell and the last row of each merge. Rows and columns count from 0."""

    cells: dict[Place, str] = field(default_factory=dict)
    struck: list[Place] = field(default_factory=list)
    hidden_rows: list[int] = field(default_factory=list)
    merged: dict[Place, int] = field(default_factory=dict)


class WorkbookError(ValueError):
    """The workbook cannot be read. The message is worded to follow the file's name."""


class FarCellError(WorkbookError):
    def __init__(self, sheet: str, rows: int, columns: int) -> None:
        super().__init__(
            f"has a sheet, {shown(sheet)}, that reaches row {rows:,} and column {columns:,}, past the limit of "
            f"{limits.MAX_WORKBOOK_CELLS:,} cells in a workbook; delete stray cells, or save it as CSV"
        )


def format_mark(number_format: str) -> str:
    """Return the mark for one of Excel's number formats, or an empty string if it needs none."""
    code = _NOT_SHOWN.sub("", number_format).split(";")[0].lower()
    if "h" in code or "%" in code:
        return CLOCK if "h" in code else PERCENT
    pattern = pattern_mark(re.sub(r'["\\]', "", number_format.split(";")[0]))
    return pattern or (code if re.fullmatch("0{2,20}", code) else "")


def pattern_mark(text: str) -> str:
    """Return a pattern with the sign and unit that a format adds to a number, or an empty string if it adds none."""
    sign, unit = _SIGN.match(text), _UNIT.search(text[-40:])
    return f"{sign[1] if sign else ''}{{}} {unit[1] if unit else ''}".strip() if sign or unit else ""


def restore(marks: Marks, values: list[list[Any]], rows: list[list[str | float]]) -> None:
    """Write each marked cell of `rows` as its sheet shows it, and a merged cell on every row that it covers."""
    for (row, column), mark in marks.cells.items():
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        value = values[row][column] if row < len(values) and column < len(values[row]) else None
        if mark.startswith("#"):
            rows[row][column] = mark
        elif mark == CLOCK and type(value) is date:
            rows[row][column] = f"{value}T00:00"
        elif mark == DAY and isinstance(value, datetime):
            rows[row][column] = value.date().isoformat()
        elif mark == PERCENT and isinstance(value, int | float):
            rows[row][column] = f"{value * 100:.15g}%"
        elif "{}" in mark and isinstance(value, int | float):
            rows[row][column] = mark.format(f"{value:.15g}")
        elif mark.startswith("0") and isinstance(value, int | float) and value == int(value) >= 0:
            rows[row][column] = str(int(value)).zfill(len(mark))
    for (top, column), last in marks.merged.items():
        if top < len(rows) and column < len(rows[top]):
            for cells in rows[top + 1 : last + 1]:
                if cells[column : column + 1] == [""]:
                    cells[column] = rows[top][column]
