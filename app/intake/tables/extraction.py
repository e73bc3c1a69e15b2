"""Collects what one upload's sources give, and passes every frame through the same screening on any route."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from difflib import get_close_matches

from app.intake import limits
from app.intake.files.frames import Frame, Layout
from app.intake.files.sheets import Sheet
from app.intake.tables.cells import translate
from app.intake.tables.mapping_language import NO_MAPPING, ImportMapping, lines_to_add
from app.intake.tables.placeholders import without_placeholders
from app.intake.tables.row_flags.refusal import refuse_flagged_rows
from app.intake.text import simplified
from app.problems import Problem
from rules.protocol import Protocol
from rules.records import Table

_MOST_NAMED_SINGLY = 5


@dataclass
class Extraction:
    """Holds the frames for `read_frames`, and the problems found while extracting them.

    `sheets` are all those of the upload. `spare_sheets` opens any others that a refusal may suggest joining. With
    `keep_stored`, a column that the upload lacks keeps its stored values. `not_randomised` are screening failures.
    """

    protocol: Protocol
    now: datetime
    mapping: ImportMapping = NO_MAPPING
    keep_stored: bool = False
    sheets: Sequence[Sheet] = ()
    spare_sheets: Callable[[], Sequence[Sheet]] = tuple
    frames: list[tuple[Table, Frame]] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    not_randomised: set[str] = field(default_factory=set)
    _rows: int = 0

    def count_rows(self, count: int, file: str) -> None:
        """Refuse more rows than an upload may have, before a wide sheet or a run of doses is written out long."""
        self._rows += count
        if self._rows > limits.MAX_ROWS:
            raise limits.too_many_rows(file)

    def screened(self, table: Table, frame: Frame, path: str | None) -> Frame:
        """Translate the mapping's codes, check the unread columns, and leave out the rows that stand for no record.

        `path` is the frame's place in the mapping. JSON records have none, and each of them must be a record.
        """
        translate(frame, self.mapping)
        refuse_flagged_rows(table, frame, self.protocol, path)
        frame.unread = {}
        # A REDCap patient is spread over rows, so nobody is a screening failure until those are put together.
        if path in (None, "redcap.patients"):
            return frame
        return without_placeholders(table, frame, self.protocol, self.not_randomised)

    def name_unread(self, frame: Frame, headings: Sequence[str], usual: Layout | None = None) -> None:
        """Name the columns that are not read. No value is quoted, since they may hold people's names."""
        if not headings:
            return
        if self.protocol.data.unread_columns == "block":
            cause = "would not be read, and the protocol blocks unread columns; name any that matters under fields, and"
            lines = lines_to_add("ignore", list(headings))
            self.problems.append(Problem(f"{cause} {lines}", frame.file, column=", ".join(headings)))
            return
        free = [name for name, column in (usual.names if usual else {}).items() if column not in frame.cells]
        others = []
        for heading in headings:
            close = get_close_matches(simplified(heading), free, 1, 0.8) if usual and len(headings) < 100 else []
            hint = f"; if it is meant as {usual.names[close[0]]}, rename it" if usual and close else ""
            if hint or len(headings) <= _MOST_NAMED_SINGLY:
                cause = f"is not a column that the trial uses, so it is not stored{hint}"
                self.problems.append(Problem(cause, frame.file, column=heading, severity="warning"))
            else:
                others.append(heading)
        if others:
            cause = f"has columns that the trial does not use, so they are not stored: {', '.join(others)}"
            self.problems.append(Problem(cause, frame.file, severity="warning"))
