"""An unread column, and the words in which its faults are sought."""

import re
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

from app.intake.files.frames import Frame, split_note
from app.intake.tables.headings import MAIN_COLUMNS, words_in
from app.intake.tables.layouts import analyte_names
from app.intake.tables.mapping_language import ANY
from app.intake.text import simplified
from app.intake.values.words import YES_NO, vocabulary
from rules.pkpd import Assay
from rules.protocol import Protocol
from rules.records import Table

MOST_SPELLINGS = 6
# These are enough to see that a column holds answers, but not to read a record by.
_OTHER_ANSWERS = vocabulary({True: "x, o, ok, pass, ano, igen, kyllä, evet, da", False: "ko, fail, ne, nem, ei, hayır"})
DATE = re.compile(r"(?i)\d{4}-\d\d-\d\d|\d\d?[-/. ]?(\d\d?[-/.]|[a-z]{3}[-/ ]?)\d{2,4}\b")
ASKS_IF_OUT_OF_RANGE = re.compile(r"\w*(blq|bql|below\w*(loq|limit)|above\w*(loq|limit)|alq|notdetected)\w*")
# A fault's rows by index, the column that it would misread, what the unread column says, and the mapping that reads it.
Fault = tuple[list[int], str, str, dict[str, Any]]


class UnreadColumn:
    """A column that was not read. `cells` gives the indices of the rows that have each of its values."""

    def __init__(
        self,
        table: Table,
        frame: Frame,
        protocol: Protocol,
        heading: str,
        cells: dict[str, list[int]],
        after_a_time: bool,
        path: str,
    ) -> None:
        self.table, self.frame, self.protocol, self.heading, self.cells = table, frame, protocol, heading, cells
        self.name, self.after_a_time = simplified(split_note(heading)[0]), after_a_time
        self.main, self.route = MAIN_COLUMNS.get(table, "patient_id"), path.partition(".")[0]

    def holds(self, test: Callable[[str], object]) -> bool:
        return bool(self.cells) and all(map(test, self.cells))

    def rows(self, cells: Any = None) -> list[int]:
        return sorted(index for cell in (self.cells if cells is None else cells) for index in self.cells[cell])

    def commonest(self, cells: Iterable[str]) -> str:
        return max(cells, key=lambda cell: len(self.cells[cell]))

    def read_as(self, column: str) -> str:
        return self.frame.headings.get(column, column)

    @cached_property
    def assays(self) -> dict[str, Assay]:
        return self.protocol.pkpd.assays

    @cached_property
    def analytes(self) -> list[str]:
        known = analyte_names(self.protocol)
        return [known.get(simplified(cell), "") for cell in self.frame.column("analyte")]

    def is_named(self, pattern: re.Pattern[str] | None, *, any_note: bool = False) -> bool:
        """Match the heading, but for a number at its end and a prefix that it shares with the record's own columns."""
        own = (heading for column, heading in self.frame.headings.items() if not column.endswith("_id"))
        prefixes = {word for heading in own for word in words_in(heading)[:1]}
        words = words_in(split_note(self.heading)[0] if any_note else self.heading)
        names = [words, words[1:]] if prefixes.intersection(words[:1]) else [words]
        return pattern is not None and any(pattern.fullmatch("".join(name).rstrip("0123456789")) for name in names)

    def is_filled(self) -> bool:
        return sum(map(len, self.cells.values())) == len(self.frame.rows)

    def starred(self, *columns: str, unless_mapped: bool = False) -> dict[str, Any]:
        """Return the fields that would repeat these columns for each number, where their headings have one."""
        named = self.frame.named_by_mapping if unless_mapped else ()
        headings = {column: self.read_as(column).split(" and ") for column in columns if column not in named}
        starred = {column: list(map(with_star, names)) for column, names in headings.items()}
        return {c: names if names[1:] else names[0] for c, names in starred.items() if names != headings[c]}


def question_pattern(subjects: str, states: str) -> re.Pattern[str]:
    """Build a pattern for a whole heading. `Was the dose given? (Y/N)` matches; `Given with food` does not."""
    return re.compile(f"(is|was|has)?(the)?({subjects})?(is|was)?({states.replace(' ', '')})(yn|yesno|flag|fl)?")


def answer_in(cell: str) -> bool | None:
    return cell in ("✓", "✔") or _OTHER_ANSWERS.get(cell.lower(), YES_NO.get(cell.lower()))


def with_star(heading: str) -> str:
    return re.sub(r"\d+", ANY, heading, count=1)
