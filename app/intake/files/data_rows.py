"""Separates a sheet's data rows from its titles, footnotes and blank rows, and reports rows that do not fit."""

import csv
import re
import sys
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import compress, islice
from operator import itemgetter

from app.intake import limits
from app.intake.files.safe_csv import unprotected
from app.intake.files.sheets import SPACES, TYPED, Sheet, StoredNumber
from app.intake.text import trimmed
from app.problems import Problem

_BLOCK_ROWS = 1000
_PROSE = re.compile(r"[*†‡]|\(\d+ \w+\)|\S+ *[=:] *[^\W\d]|[^\W\d]\S*\s+\S+\s+\S|\S+\s+[^\W\d]{2,}\s+[^\W\d]")


@dataclass
class UnreadCells:
    """The filled cells of a column that is not read, and their rows. They are checked, and never stored."""

    rows: "array[int]" = field(default_factory=lambda: array("L"))
    cells: list[str] = field(default_factory=list)

    def extend(self, rows: Sequence[int], cells: Sequence[str]) -> None:
        self.rows.extend(compress(rows, cells))
        self.cells += map(sys.intern, map(str.strip, filter(None, cells)))


def top_rows(rows: Iterator[list[str]]) -> Iterator[list[str]]:
    for _ in range(limits.MAX_TITLE_ROWS + 1):
        try:
            yield next(rows)
        except csv.Error:
            yield []
        except StopIteration:
            return


def tidy(cells: list[str]) -> list[str]:
    """Trim the cells, and remove the marks that protect text from a spreadsheet."""
    text = "".join(cells)
    if text.isascii() and not any(mark in text for mark in "'=\x1a") and list(map(str.strip, cells)) == cells:
        return cells
    return [cell if type(cell) is StoredNumber else unprotected(trimmed(cell)) for cell in cells]


def _shape(cells: Sequence[str]) -> list[str]:
    """Return each cell's pattern, in which a run of letters is written as a, and a number as 9."""
    return [re.sub(r"\d[\d.,]*", "9", re.sub(r"[^\W\d]+", "a", cell[:40].strip())) for cell in cells[:50]]


class DataRows:
    """Reads the rows under a header. A row whose cells may have shifted to the wrong columns is an error.

    `cells` holds the columns at `places`, and a row must have at least `needed` cells. With `keep_unread`,
    `unread` holds the other columns by place. `titles` has the rows above the header, and `notes` the text of comments
    and footnotes.
    """

    def __init__(
        self,
        sheet: Sheet,
        separator: str,
        row: int,
        headings: list[str],
        places: Sequence[int],
        needed: int,
        keep_unread: bool,
    ) -> None:
        self.rows: list[int] = []
        self.cells: list[list[str]] = [[] for _ in places]
        self.unread = {place: UnreadCells() for place in range(len(headings)) if keep_unread and place not in places}
        self.notes: list[str] = []
        self.titles: list[list[str]] = []
        self.problems: list[Problem] = []
        self.warnings: list[Problem] = []
        self._file, self._separator, self._headings = sheet.file, separator, headings
        self._named = max(place for place, heading in enumerate(headings, 1) if heading)
        self._needed = min(needed, self._named)
        self._lengths: Counter[int] = Counter()
        self._overlong: list[tuple[int, int]] = []
        self._places = places
        self._footnotes: list[int] = []
        self._last: list[str] = []
        self._after_gap = False
        self._read(sheet.readings[separator](), row)
        for number in self._footnotes[: limits.MAX_LISTED_PROBLEMS]:
            if self.rows and number < self.rows[-1]:
                cause = "is a note among the data, which could change what the rows under it mean; remove it"
                self.problems.append(Problem(cause, self._file, number))
            else:
                self.warnings.append(Problem("was passed over as a footnote", self._file, number, severity="warning"))
        usual = max(self._lengths, key=lambda length: (self._lengths[length], -length), default=0)
        for number, length in self._overlong:
            if length > usual:
                self._refuse_length(number, length)

    def _read(self, rows: Iterator[list[str]], row: int) -> None:
        self.titles = list(islice(top_rows(rows), row))[:-1]
        cause = None
        while not cause:
            block: list[list[str]] = []
            lines_before = getattr(rows, "line_num", 0)
            try:
                block.extend(islice(rows, _BLOCK_ROWS))
            except csv.Error as error:
                cause = "has a cell that is too long" if "limit" in str(error) else 'has a stray or unclosed quote (")'
            if not (block or cause):
                return
            numbers: Sequence[int] = range(row + 1, row + 1 + len(block))
            row += len(block)
            if getattr(rows, "line_num", 0) - lines_before > len(block):
                self._refuse_merged_rows(numbers, block)
            if self._is_regular(block):
                self._lengths[len(self._headings)] += len(block)
                self._last, self._after_gap = block[-1], False
            else:
                kept = [
                    (number, cells)
                    for number, cells in zip(numbers, block, strict=True)
                    if self._is_data(number, cells)
                ]
                numbers, block = [number for number, _ in kept], [cells for _, cells in kept]
            for cells in block[: limits.MAX_TITLE_ROWS] if self.titles and not self.rows else ():
                self._refuse_titles_like(cells)
            for place, unread in self.unread.items():
                unread.extend(numbers, list(map(itemgetter(place), block)))
            self.rows += numbers
            for column, place in zip(self.cells, self._places, strict=True):
                column += map(itemgetter(place), block)
        self.problems.append(Problem(f"{cause}, so the file cannot be read from here on", self._file, row + 1))

    def _refuse_merged_rows(self, numbers: Sequence[int], block: list[list[str]]) -> None:
        """Report rows that two stray quotes in one column, such as ditto marks, have merged into one cell."""
        separator = " " if self._separator in SPACES else self._separator
        for row, cells in zip(numbers, block, strict=True):
            for cell in cells:
                if cell.count(separator) < len(self._headings) - 1 or len(lines := cell.splitlines()) < 2:
                    continue
                numeric = {shape for shape in _shape(cells) if "9" in shape}
                if sum(shape in numeric for shape in _shape(separator.join(lines).split(separator))) > 1:
                    cause = "has a stray quote (\") that makes one cell of the next row's data; remove it"
                    self.problems.append(Problem(cause, self._file, row))

    def _is_regular(self, block: list[list[str]]) -> bool:
        """True if every row is plainly data, so that none needs looking at alone."""
        if set(map(len, block)) != {len(self._headings)}:
            return False
        leading = list(map(itemgetter(self._places[0]), block))
        marks = "".join(map(itemgetter(0), block))
        if " " in marks and any(map(_PROSE.match, map(itemgetter(0), block))):
            return False
        return (
            all(tidy(leading))
            and self._headings[self._places[0]] not in "".join(leading)
            and not re.search("#|---", marks)
        )

    def _is_data(self, row: int, cells: list[str]) -> bool:
        """Say whether the row holds data. If it does, pad it to the header's width."""
        width = len(self._headings)
        # A database's console draws a line under the header.
        if not (text := trimmed("".join(cells))) or ("---" in cells[0] and not text.strip("-+ ")):
            self._after_gap = True
            return False
        if cells[0].startswith("# " if len(cells) > 1 else "#") and not "".join(cells[1:]).strip():
            self.warnings.append(Problem("was passed over as a comment", self._file, row, severity="warning"))
            self.notes.append(cells[0])
            return False
        if cells[0].strip() != self._headings[0] and self._is_footnote(cells):
            self._footnotes.append(row)
            self.notes.append(" ".join(cells))
            return False
        self._last, self._after_gap = cells, False
        if len(cells) != width and not self._fits(row, cells):
            return False
        self._lengths[len(cells)] += 1
        cells += [""] * (width - len(cells))
        return list(map(trimmed, cells[:width])) != self._headings

    def _is_footnote(self, cells: list[str]) -> bool:
        """A footnote follows data, and is a sentence in the first column, though its commas may have split it.

        Under an empty row, so is a label with its value, or any row without a digit.
        """
        if not self._last or _shape(cells[:1]) == _shape(self._last[:1]):
            return False
        first, rest = cells[0].strip(), [cell for cell in cells[1:] if cell.strip()]
        if self._after_gap and first and (first[-1] == ":" or not re.search(r"\d", first + "".join(rest))):
            return True
        if not _PROSE.match(first):
            return False
        return not rest or (len(cells) != len(self._headings) and not any(cell.strip()[0].isdigit() for cell in rest))

    def _refuse_titles_like(self, cells: list[str]) -> None:
        """Report a title row that looks like data, as happens when a sheet is sorted together with its header."""
        shape = _shape(cells)
        for row, title in enumerate(self.titles, 1):
            if len(title) == len(cells) and _shape(title) == shape and sum("9" in part for part in shape) > 1:
                self.problems.append(Problem("looks like data, but stands above the header", self._file, row))
                title.clear()

    def _fits(self, row: int, cells: list[str]) -> bool:
        too_long = len(cells) > len(self._headings)
        if self._separator == TYPED:
            if too_long and not self.warnings and "".join(cells[len(self._headings) :]).strip():
                cause = "has cells with no heading, which are not stored"
                self.warnings.append(Problem(cause, self._file, row, severity="warning"))
            return True
        if (
            self._separator in SPACES
            or len(cells) < self._needed
            or (too_long and "".join(cells[self._named :]).strip())
        ):
            self._refuse_length(row, len(cells))
            return False
        if too_long:
            self._overlong.append((row, len(cells)))
        return True

    def _refuse_length(self, row: int, length: int) -> None:
        width = len(self._headings)
        if self._separator in SPACES:
            hint = "between spaces, a cell that holds a space needs quotes, and an empty one needs NA"
        elif length > width:
            hint = "a cell that holds the separator, such as a number with a decimal comma, needs quotes"
        else:
            hint = "complete the row, or remove it if it is a note or a total"
        if len(self.problems) <= limits.MAX_LISTED_PROBLEMS:
            cause = f"has {length} cell{'s' * (length > 1)} where the header has {width}; {hint}"
            self.problems.append(Problem(cause, self._file, row))
