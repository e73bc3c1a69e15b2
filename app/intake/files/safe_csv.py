"""Writes CSV that a spreadsheet shows as data and never runs as a formula, which prevents CSV injection."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

# Apostrophes already in front count too, so that taking one off gives back exactly what was written.
_FORMULA = re.compile(r"'*[\s]*[=+\-@＝＋－＠]|'*[\t\r]")
_TEXT_FORMULA = re.compile(r'="([^"]*)"')


def write_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return CSV, with an apostrophe before text that could start a formula. Numbers and times keep every digit."""
    lines = []
    for row in (header, *rows):
        cells = list(map(_cell, row))
        # Where the list separator is a semicolon, an unquoted one would start a new cell, which could be a formula.
        risky = any(";" in cell or "\t" in cell or "\r" in cell for cell in cells)
        line = io.StringIO()
        csv.writer(line, lineterminator="\n", quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL).writerow(cells)
        lines.append(line.getvalue())
    return "".join(lines)


def unprotected(cell: str) -> str:
    """Undo `write_csv`'s apostrophe, or the ="007" by which other programs keep a spreadsheet off leading zeros."""
    if cell.startswith("'") and _FORMULA.match(cell):
        return cell[1:]
    if cell.startswith('="') and (match := _TEXT_FORMULA.fullmatch(cell)):
        return match[1]
    return cell


def _cell(value: object) -> str:
    if isinstance(value, str):
        return f"'{value}" if _FORMULA.match(value) else value
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat().replace("+00:00", "Z")
    return "" if value is None else str(value)
