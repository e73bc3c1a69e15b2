"""Parses numbers as people write them. The decimal mark comes from the column or the protocol, and is never guessed."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from app.intake.files.frames import Frame
from app.intake.files.sheets import StoredNumber
from app.intake.text import is_missing

_PLAIN = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_UNGROUPED = re.compile(r"[+-]?(?:[0-9]+([.,])?[0-9]*|([.,])[0-9]+)(?:[eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([., '’])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)([.,])[0-9]+)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_DECIMAL_COMMA = re.compile(r"<? ?-?[0-9]*,([0-9]{1,2}|[0-9]{4,})")
_WITH_UNIT = re.compile(r"([^A-Za-zµμ%]*[0-9](?:[eE][+-]?[0-9]+)?) ?((?![eE][+-]?[0-9]*$)[A-Za-zµμ%].{0,30})")
_MARK_NAMES = {".": "point", ",": "comma"}
_OTHER_MARK = {".": ",", ",": "."}
_WITHOUT_DIGITS = str.maketrans("", "", "0123456789.")
_LARGEST = 1e15


def could_be_thousands(text: str) -> bool:
    """True of `1,234` and `1.234`, which are read one way in England and the other in France."""
    return bool(_EITHER_WAY.fullmatch(text))


def _is_plain(cells: Sequence[str]) -> bool:
    """Say whether the cells hold only digits and points, as most columns do. They can then be read all at once."""
    return not "".join(cells).translate(_WITHOUT_DIGITS)


def split_units(cells: Sequence[str]) -> tuple[list[str], dict[int, str]]:
    """Take `300 mg` apart. Returns the numbers' text, and the units by index."""
    texts, units = list(cells), {}
    for index, cell in enumerate(() if _is_plain(cells) else cells):
        if not cell[-2:].replace(".", "").isdigit() and 1 < len(cell) < 60 and (match := _WITH_UNIT.fullmatch(cell)):
            texts[index], units[index] = match[1], match[2]
    return texts, units


def read_numbers(
    frame: Frame, column: str, declared_mark: str | None, texts: Sequence[str] | None = None, expected: str = "a number"
) -> list[float | None]:
    """Parse a column, or `texts` in its place. The result has None for a missing cell, or one reported as an error."""
    cells = frame.column(column) if texts is None else texts
    values: list[float | None] = [None] * len(cells)
    if not any(cells):
        return values
    if _is_plain(cells) and declared_mark != "," and not _suggests_commas(frame):
        with suppress(ValueError):
            if max(numbers := list(map(float, cells))) <= _LARGEST:
                return [*numbers]
    marked: dict[str, list[int]] = {".": [], ",": []}
    ambiguous: list[int] = []
    grouped = False
    for index, cell in enumerate(cells):
        mark = None
        if type(cell) is StoredNumber:
            value = float(cell)
        elif is_missing(cell):
            continue
        elif cell[-4:-3] in (".", ",") and _EITHER_WAY.fullmatch(cell.replace("−", "-")):
            ambiguous.append(index)
            continue
        elif _PLAIN.fullmatch(cell):
            value, mark = float(cell), "." if "." in cell else None
        elif parsed := _parse(cell.replace("−", "-")):
            value, mark, has_groups = parsed
            grouped |= has_groups
        else:
            frame.error(index, column, f"is not {expected}")
            continue
        if math.isnan(value) or abs(value) > _LARGEST:
            frame.error(index, column, f"is not {expected} of a usable size")
            continue
        values[index] = value + 0.0
        if mark:
            marked[mark].append(index)
    settled = _column_decimal_mark(frame, column, marked, values, declared_mark)
    _read_ambiguous(frame, column, cells, ambiguous, values, settled, declared_mark, grouped)
    return values


def _parse(text: str) -> tuple[float, str | None, bool] | None:
    """Return the value, the decimal mark that the text proves, and whether it has thousands separators."""
    if len(text) > 60:
        return None
    if match := _UNGROUPED.fullmatch(text):
        return float(text.replace(",", ".")), match[1] or match[2], False
    if match := _GROUPED.fullmatch(text):
        return float(text.replace(match[1], "").replace(",", ".")), match[2] or _OTHER_MARK.get(match[1]), True
    return None


def _column_decimal_mark(
    frame: Frame, column: str, marked: dict[str, list[int]], values: list[float | None], declared: str | None
) -> str | None:
    """Return the decimal mark that most of the column's cells use, and report the cells that use the other."""
    counts = Counter({mark: len(indices) for mark, indices in marked.items() if indices})
    if not counts:
        return None
    mark = max(counts, key=lambda mark: (counts[mark], mark == (declared or ".")))
    other = _OTHER_MARK[mark]
    for index in marked[other]:
        values[index] = None
        cause = f"has a decimal {_MARK_NAMES[other]}, but row {frame.rows[marked[mark][0]]} has a decimal"
        frame.error(index, column, f"{cause} {_MARK_NAMES[mark]}; use one mark throughout the column")
    return mark


def _read_ambiguous(
    frame: Frame,
    column: str,
    cells: Sequence[str],
    ambiguous: list[int],
    values: list[float | None],
    settled: str | None,
    declared: str | None,
    grouped: bool,
) -> None:
    """Read cells such as `1,234`, whose mark may be a decimal mark or a thousands separator, or report them."""
    if not ambiguous:
        return
    mark = settled or declared
    # A point is the product's own mark, so it stands unless something says that this file is of the other kind.
    point_stands = mark is None and not _suggests_commas(frame)
    # A mistyped mark would be read 1,000 times too high, so thousands need other large values in the column.
    large = grouped or any(value and abs(value) >= 100 for value in values)
    for index in ambiguous:
        text = cells[index].replace("−", "-")
        sign, decimal, thousands = text[-4], float(text.replace(",", ".")), float(text[:-4] + text[-3:])
        if sign == mark or (sign == "." and point_stands):
            values[index] = decimal
        elif mark and sign != declared and large:
            values[index] = thousands
            if not (grouped or declared):
                frame.warn(
                    index, column, f"is read as {thousands:.0f}, by the decimal mark of the column's other cells"
                )
                grouped = True
        else:
            remedy = "write it as one of those" + ", or set data.decimal_mark in a trial's protocol" * (not mark)
            spelt = f"{text}0 (a decimal) or {thousands:.0f}"
            frame.error(index, column, f"could be {spelt}, and the column does not settle the decimal mark; {remedy}")


def _suggests_commas(frame: Frame) -> bool:
    with_commas = (cells for cells in frame.cells.values() if "," in "".join(cells))
    return frame.separator == ";" or any(any(map(_DECIMAL_COMMA.fullmatch, cells)) for cells in with_commas)
