"""Finds a sheet's header, and reads the wanted columns into a frame that remembers each row's number."""

import re
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from app.intake import limits
from app.intake.files.data_rows import DataRows, UnreadCells, tidy, top_rows
from app.intake.files.safe_csv import unprotected
from app.intake.files.sheets import SPACES, TYPED, Sheet
from app.intake.limits import refusal
from app.intake.text import WINDOWS, shown, simplified, trimmed
from app.problems import InvalidInputError, Problem

_NOTE = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]\W*")
# No Western word has this many accented letters in a row.
_OTHER_SCRIPT = re.compile(r"[^\x00-\x7f]{4}")
MISSING_COLUMN = "is a required column, and is missing"
_LONGEST_HEADING = 200
_WIDEST_HEADER = 20_000


@dataclass(frozen=True)
class Layout:
    """Describes the columns wanted from a sheet. `names` maps each accepted heading, simplified, to its column.

    `with_unit` are headings that count only with a unit in brackets. With `whole_rows`, no row may stop short.
    `guess` names the column of a heading that is not in `names`, to find the header by. With `warn_of_unused`, the
    frame keeps the other columns as `unread`.
    """

    names: Mapping[str, str]
    required: Sequence[str]
    warn_of_unused: bool = True
    whole_rows: bool = False
    with_unit: Mapping[str, str] = field(default_factory=dict)
    guess: Callable[[str], str | None] = lambda heading: None

    def match(self, heading: str) -> tuple[str, str] | None:
        """Return the column that a heading names, and any note in brackets, such as a unit."""
        if len(heading) > _LONGEST_HEADING:
            return None
        noted = _NOTE.fullmatch(heading)
        if column := self.names.get(simplified(heading)):
            return column, ""
        if noted and (column := self.names.get(stem := simplified(noted[1])) or self.with_unit.get(stem)):
            return column, noted[2].strip()
        return None


def split_note(heading: str) -> tuple[str, str]:
    """Split a heading such as `Dose (mg)` into its name and its note."""
    noted = _NOTE.fullmatch(heading) if len(heading) <= _LONGEST_HEADING else None
    return (noted[1], noted[2].strip()) if noted else (heading, "")


@dataclass(frozen=True)
class Header:
    separator: str
    row: int
    headings: list[str]
    columns: frozenset[str]


@dataclass
class Frame:
    """Holds a sheet's trimmed cells by column, and the problems found in them.

    An index counts the rows kept, and `rows` gives each one's number in a spreadsheet. `incomplete` says that some rows
    could not be split into cells. Frames cut from one sheet share an `origin`. A column in `named_by_mapping` is in
    the unit that its name gives, whatever its heading. `unread` has the other columns by heading, and `remarks` is the
    text of the titles and footnotes. `form` has the keys that tell the frame's form from the mapping's others.
    """

    file: str
    rows: list[int]
    cells: dict[str, list[str]]
    headings: dict[str, str] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)
    separator: str = TYPED
    problems: list[Problem] = field(default_factory=list)
    failed: set[int] = field(default_factory=set)
    reported: set[tuple[int, str]] = field(default_factory=set)
    incomplete: bool = False
    named_by_mapping: set[str] = field(default_factory=set)
    origin: object = field(default_factory=object)
    unread: dict[str, UnreadCells] = field(default_factory=dict)
    remarks: str = ""
    form: Mapping[str, Any] = field(default_factory=dict)

    def only(self, indices: Sequence[int]) -> "Frame":
        """Return a frame of these rows only, which keeps the problems found so far."""
        faulty = {column for _, column in self.reported}
        return replace(
            self,
            rows=[self.rows[index] for index in indices],
            cells={column: [cells[index] for index in indices] for column, cells in self.cells.items()},
            failed={new for new, old in enumerate(indices) if old in self.failed},
            reported={(new, c) for new, old in enumerate(indices) for c in faulty if (old, c) in self.reported},
        )

    def without(self, indices: Collection[int], reason: str) -> "Frame":
        """Return a frame that lacks these rows, and warn of how many were left out."""
        if not indices:
            return self
        self.add(left_out(self.file, [self.rows[index] for index in indices], reason))
        gone = set(indices)
        return self.only([index for index in range(len(self.rows)) if index not in gone])

    def column(self, name: str) -> list[str]:
        return self.cells.get(name) or [""] * len(self.rows)

    def typed(self, row: int, column: str) -> str | None:
        """Return a cell as it was typed, given its row's number."""
        return shown(self.cells[column][bisect_left(self.rows, row)]) if column in self.cells else None

    def error(self, index: int, column: str, cause: str) -> None:
        """Reject a row, and report the cell's first error.

        In the message, `cause` follows the quoted cell, or the column's name if the cell is empty.
        """
        self.failed.add(index)
        if (index, column) not in self.reported and len(self.problems) <= limits.MAX_LISTED_PROBLEMS:
            self.reported.add((index, column))
            self._report(index, column, cause, "error")

    def warn(self, index: int, column: str, cause: str) -> None:
        self._report(index, column, cause, "warning")

    def column_error(self, column: str, cause: str) -> None:
        self.failed.update(range(len(self.rows)))
        self.add(Problem(cause, self.file, column=self.headings.get(column, column)))

    def column_warning(self, column: str, cause: str) -> None:
        self.add(Problem(cause, self.file, column=self.headings.get(column, column), severity="warning"))

    def add(self, problem: Problem) -> None:
        """Record a problem. The first error past the limit says that the list is cut short."""
        if len(self.problems) < limits.MAX_LISTED_PROBLEMS:
            self.problems.append(problem)
        elif len(self.problems) == limits.MAX_LISTED_PROBLEMS and problem.severity == "error":
            self.problems.append(limits.last_listed(problem))

    def _report(self, index: int, column: str, cause: str, severity: Literal["error", "warning"]) -> None:
        if len(self.problems) <= limits.MAX_LISTED_PROBLEMS:
            value, patient = (
                shown(self.cells[name][index]) or None if name in self.cells else None
                for name in (column, "patient_id")
            )
            heading = self.headings.get(column, column)
            self.add(Problem(cause, self.file, self.rows[index], heading, value, patient, severity))


def left_out(file: str, rows: Sequence[int], reason: str) -> Problem:
    """Return the warning that counts rows which give no record. It stands at the first of them."""
    count = "1 row was" if len(rows) == 1 else f"{len(rows):,} rows were"
    return Problem(f"{count} left out: {reason}", file, min(rows), severity="warning")


def find_headers(sheet: Sheet, layouts: Sequence[Layout]) -> list[Header | None]:
    """Find each layout's header: the row that names most of its columns. The search ends at a complete header."""
    best: list[Header | None] = [None] * len(layouts)
    for separator, reading in sheet.readings.items():
        for row, cells in enumerate(top_rows(reading()), 1):
            if not 2 <= len(cells) <= _WIDEST_HEADER:
                continue
            headings = [unprotected(trimmed(cell)) for cell in cells]
            for place, layout in enumerate(layouts):
                named = (match[0] if (match := layout.match(h)) else layout.guess(h[:200]) for h in headings)
                columns = frozenset(filter(None, named))
                if len(columns) > (len(found.columns) if (found := best[place]) else 1):
                    best[place] = Header(separator, row, headings, columns)
            if any(h and h.columns >= set(layout.required) for h, layout in zip(best, layouts, strict=True)):
                return best
    return best


def no_header(sheet: Sheet, wanted: Iterable[str], remedy: str = "") -> InvalidInputError:
    reading = sheet.readings.get(TYPED) or sheet.readings["lines"]
    state = "has no header row" if any("".join(cells).strip() for cells in top_rows(reading())) else "is empty"
    return refusal(
        f"{state}; expected a header with the columns {', '.join(wanted)}{remedy * (state != 'is empty')}", sheet.file
    )


def read_frame(sheet: Sheet, layout: Layout, header: Header | None = None) -> Frame:
    """Read a sheet's columns. An unusable header raises InvalidInputError; faulty rows go to the frame's problems."""
    header = header or find_headers(sheet, [layout])[0]
    if header is None:
        raise no_header(sheet, layout.required)
    found = place_columns(layout, header.headings, sheet.file, header.row)
    if lacking := [column for column in layout.required if column not in found]:
        raise InvalidInputError(Problem(MISSING_COLUMN, sheet.file, header.row, column) for column in lacking)
    places = {column: place for column, (place, _) in found.items()}
    needed = len(header.headings) if layout.whole_rows else max(places[column] + 1 for column in layout.required)
    frame = read_places(sheet, header, places, needed, keep_unread=layout.warn_of_unused)
    frame.notes = {column: note for column, (_, note) in found.items() if note}
    return frame


def read_places(sheet: Sheet, header: Header, places: Mapping[str, int], needed: int, *, keep_unread: bool) -> Frame:
    """Read the columns at `places`, under those names. A row must have at least `needed` cells."""
    separators = [header.separator] if header.separator not in SPACES else SPACES
    used = list(places.values())
    attempts = (DataRows(sheet, way, header.row, header.headings, used, needed, keep_unread) for way in separators)
    data_rows = next(attempts)
    if data_rows.problems:
        data_rows = next((other for other in attempts if not other.problems), data_rows)
    frame = Frame(sheet.file, data_rows.rows, {}, separator=header.separator, incomplete=bool(data_rows.problems))
    frame.cells = {column: tidy(cells) for column, cells in zip(places, data_rows.cells, strict=True)}
    frame.headings = {column: shown(header.headings[place]) for column, place in places.items()}
    frame.remarks = " ".join([*(cell for title in data_rows.titles for cell in title), *data_rows.notes])
    for place, unread in data_rows.unread.items():
        heading = shown(header.headings[place])
        if heading or unread.cells:
            frame.unread[heading if heading and heading not in frame.unread else f"column {place + 1}"] = unread
    for problem in (*data_rows.problems, *data_rows.warnings):
        frame.add(problem)
    _report_looks(frame, sheet, set(used))
    if sheet.encoding == WINDOWS:
        _check_code_page(frame)
    return frame


def place_columns(layout: Layout, headings: Sequence[str], file: str, row: int | None) -> dict[str, tuple[int, str]]:
    """Return each column's position and note. A column's own name wins over an alias."""
    rivals: dict[str, list[tuple[int, str]]] = {}
    for place, heading in enumerate(headings):
        if match := layout.match(heading):
            rivals.setdefault(match[0], []).append((place, match[1]))
    places, problems = {}, []
    for column, found in rivals.items():
        own = [rival for rival in found if _bare(headings[rival[0]], column) == simplified(column)]
        places[column], *others = own or found
        if others:
            names = " and ".join(f'"{shown(headings[place])}"' for place, _ in own or found)
            problems.append(Problem(f"is given twice, as {names}; keep one", file, row, column))
    if problems:
        raise InvalidInputError(problems)
    return places


def _bare(heading: str, column: str) -> str:
    return simplified(heading if simplified(heading) == simplified(column) else split_note(heading)[0])


def _report_looks(frame: Frame, sheet: Sheet, places: set[int]) -> None:
    """Refuse the rows that are struck through, and warn of those that are hidden."""
    struck, hidden = {row for row, place in sheet.struck if place in places}, set(sheet.hidden_rows)
    for index, row in enumerate(frame.rows if struck or hidden else ()):
        if row in struck:
            frame.failed.add(index)
            frame.add(Problem("is struck through; delete the row, or else remove the line", frame.file, row))
        elif row in hidden:
            cause = "is hidden, and is read like any other row; delete it if it does not hold"
            frame.add(Problem(cause, frame.file, row, severity="warning"))


def _check_code_page(frame: Frame) -> None:
    accented = [(i, c) for c, cells in frame.cells.items() for i, cell in enumerate(cells) if not cell.isascii()]
    accented = [
        (index, column) for index, column in accented if not frame.cells[column][index].replace("µ", "").isascii()
    ]
    foreign = [(index, column) for index, column in accented if _OTHER_SCRIPT.search(frame.cells[column][index])]
    for index, column in foreign:
        frame.error(index, column, "seems to be in a code page other than Windows-1252; save the file as UTF-8")
    if accented and not foreign:
        frame.warn(*accented[0], "was read as Windows-1252; if its letters look wrong, save the file as UTF-8")
