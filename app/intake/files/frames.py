"""Finds a sheet's header, and reads the wanted columns into a frame that remembers each row's number."""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from typing import Literal

from app.intake import limits
from app.intake.files.data_rows import DataRows, tidy, top_rows
from app.intake.files.safe_csv import unprotected
from app.intake.files.sheets import SPACES, TYPED, Sheet
from app.intake.limits import refusal
from app.intake.text import WINDOWS, shown, simplified, trimmed
from app.problems import InvalidInputError, Problem

_NOTE = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]\W*")
_UNIT_CELL = re.compile(r"(?i)([kmµμunp]|mc)?(g|mol)(/\w+)?")
_CONCENTRATION_UNIT = re.compile(r"(?i)(?<![a-z])(?:[mµμunp]|mc)?(?:g|mol) ?/ ?[md]?l\b")
_DATE_CELL = re.compile(r"\d{4}-\d\d-\d\d")
# No Western word has this many accented letters in a row.
_OTHER_SCRIPT = re.compile(r"[^\x00-\x7f]{4}")
_LONGEST_HEADING = 200
_WIDEST_HEADER = 20_000


@dataclass(frozen=True)
class Layout:
    """Describes the columns wanted from a sheet. `names` maps each accepted heading, simplified, to its column.

    `with_unit` are headings that count only with a unit in brackets. With `whole_rows`, no row may stop short.
    `flag_words` gives, for an unused column's heading, the words that would change a row's meaning, such as "deleted".
    """

    names: Mapping[str, str]
    required: Sequence[str]
    warn_of_unused: bool = True
    whole_rows: bool = False
    with_unit: Mapping[str, str] = field(default_factory=dict)
    flag_words: Callable[[str], frozenset[str]] = lambda heading: frozenset()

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
    could not be split into cells. Frames cut from one sheet share an `origin`. With `named_by_mapping`, a column's name
    gives its unit, whatever its heading. `row_flags` has the row, heading and text of each flag, such as "deleted", in
    an unused column. `title_units` are the units of concentration that the title rows name.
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
    named_by_mapping: bool = False
    origin: object = field(default_factory=object)
    row_flags: list[tuple[int, str, str]] = field(default_factory=list)
    title_units: list[str] = field(default_factory=list)

    def only(self, indices: Sequence[int]) -> "Frame":
        """Return a frame of these rows only, which keeps the problems found so far."""
        moved = {old: new for new, old in enumerate(indices)}
        return replace(
            self,
            rows=[self.rows[index] for index in indices],
            cells={column: [cells[index] for index in indices] for column, cells in self.cells.items()},
            failed={moved[index] for index in self.failed if index in moved},
            reported={(moved[index], column) for index, column in self.reported if index in moved},
        )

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


def find_headers(sheet: Sheet, layouts: Sequence[Layout]) -> list[Header | None]:
    """Find each layout's header: the row that names most of its columns. The search ends at a complete header."""
    best: list[Header | None] = [None] * len(layouts)
    for separator, reading in sheet.readings.items():
        for row, cells in enumerate(top_rows(reading()), 1):
            if not 2 <= len(cells) <= _WIDEST_HEADER:
                continue
            headings = [unprotected(trimmed(cell)) for cell in cells]
            for place, layout in enumerate(layouts):
                columns = frozenset(match[0] for heading in headings if (match := layout.match(heading)))
                if len(columns) > (len(found.columns) if (found := best[place]) else 1):
                    best[place] = Header(separator, row, headings, columns)
            if any(h and h.columns >= set(layout.required) for h, layout in zip(best, layouts, strict=True)):
                return best
    return best


def no_header(sheet: Sheet, wanted: Iterable[str]) -> InvalidInputError:
    reading = sheet.readings.get(TYPED) or sheet.readings["lines"]
    state = "has no header row" if any("".join(cells).strip() for cells in top_rows(reading())) else "is empty"
    return refusal(f"{state}; expected a header with the columns {', '.join(wanted)}", sheet.file)


def read_frame(sheet: Sheet, layout: Layout, header: Header | None = None) -> Frame:
    """Read a sheet's columns. An unusable header raises InvalidInputError; faulty rows go to the frame's problems."""
    header = header or find_headers(sheet, [layout])[0]
    if header is None:
        raise no_header(sheet, layout.required)
    frame = Frame(sheet.file, [], {}, separator=header.separator)
    places = place_columns(frame, layout, header.headings, header.row)
    separators = [header.separator] if header.separator not in SPACES else SPACES
    needed = len(header.headings) if layout.whole_rows else max(places[column] + 1 for column in layout.required)
    used = list(places.values())
    attempts = (
        DataRows(sheet, way, header.row, header.headings, used, needed, layout.flag_words) for way in separators
    )
    data_rows = next(attempts)
    if data_rows.problems:
        data_rows = next((other for other in attempts if not other.problems), data_rows)
    frame.rows, frame.incomplete = data_rows.rows, bool(data_rows.problems)
    frame.cells = {column: tidy(cells) for column, cells in zip(places, data_rows.cells, strict=True)}
    frame.row_flags = data_rows.row_flags
    frame.title_units = _CONCENTRATION_UNIT.findall(" ".join(cell for title in data_rows.titles for cell in title))
    for problem in (*data_rows.problems, *data_rows.warnings):
        frame.add(problem)
    if layout.warn_of_unused:
        unused = {place: heading for place, heading in enumerate(header.headings) if place not in places.values()}
        for place, heading in unused.items():
            if heading or place in data_rows.first_cells:
                report_unused(frame, layout, heading or f"column {place + 1}", data_rows.first_cells.get(place, ""))
    if sheet.encoding == WINDOWS:
        _check_code_page(frame)
    return frame


def place_columns(frame: Frame, layout: Layout, headings: Sequence[str], row: int | None) -> dict[str, int]:
    """Return each column's position. A column's own name wins over an alias, such as `id` or `time`."""
    rivals: dict[str, list[tuple[int, str]]] = {}
    for place, heading in enumerate(headings):
        if match := layout.match(heading):
            rivals.setdefault(match[0], []).append((place, match[1]))
    places, problems = {}, []
    for column, found in rivals.items():
        own = [rival for rival in found if _bare(headings[rival[0]], column) == simplified(column)]
        (place, note), *others = own or found
        places[column], frame.headings[column] = place, shown(headings[place])
        if note:
            frame.notes[column] = note
        if others:
            names = " and ".join(f'"{shown(headings[place])}"' for place, _ in own or found)
            problems.append(Problem(f"is given twice, as {names}; keep one", frame.file, row, column))
    spare = [heading for place, heading in enumerate(headings) if place not in places.values()]
    for column in layout.required:
        if column not in places:
            cause = f"is a required column, and is missing{_hint(column, spare)}"
            problems.append(Problem(cause, frame.file, row, column))
    if problems:
        raise InvalidInputError(problems)
    return places


def _hint(column: str, spare: Sequence[str]) -> str:
    """Suggest how to supply a missing column, given the headings that were not used."""
    names = [heading.lower()[:80] for heading in spare]
    if column.endswith("_at") and all(
        any(word in name and other not in name for name in names)
        for word, other in (("date", "time"), ("time", "date"))
    ):
        return "; if its date and time are in two columns, join them in one"
    if longer := next((name for name in names if name.startswith(column)), None):
        return f'; if "{shown(longer)}" is meant, rename it, with any unit in brackets'
    close = get_close_matches(column, names, n=1, cutoff=0.7)
    return f'; if "{shown(close[0])}" is meant, rename it' if close else ""


def _bare(heading: str, column: str) -> str:
    noted = _NOTE.fullmatch(heading)
    return simplified(noted[1] if noted and simplified(heading) != simplified(column) else heading)


def report_unused(frame: Frame, layout: Layout, heading: str, first_cell: str) -> None:
    """Report a column that is not read. No value is quoted, since the column may hold people's names."""
    name = simplified(heading)
    if "unit" in layout.names and "unit" not in frame.cells and _UNIT_CELL.fullmatch(first_cell) and len(name) > 1:
        frame.column_error(shown(heading), "seems to hold units, and would not be read; name it unit")
        return
    close = get_close_matches(name[:80], [key for key, c in layout.names.items() if c not in frame.cells], 1, 0.8)
    if close and layout.names[close[0]] in layout.required:
        frame.column_error(shown(heading), f"is not a column; if it is meant as {layout.names[close[0]]}, rename it")
        return
    # Only JSON records may leave out a required column.
    absent = [column for column in layout.required if column.endswith("_at") and column not in frame.cells]
    if absent and _DATE_CELL.match(first_cell):
        remedy = f"rename it if it is {' or '.join(absent)}, or else leave it out"
        frame.column_error(shown(heading), f"holds a time, and would not be read; {remedy}")
        return
    hint = f"; if it is meant as {layout.names[close[0]]}, rename it" if close else ""
    frame.column_warning(shown(heading), f"is not a column that the trial uses, so it is not stored{hint}")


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
