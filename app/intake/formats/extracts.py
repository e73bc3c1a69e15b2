"""Provides what the SDTM and REDCap importers share to turn an export into frames with the tables' own columns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from app.intake.files.frames import Frame
from app.intake.tables.readers import read_past_times
from app.intake.text import shown
from app.problems import Problem
from rules.protocol import Protocol
from rules.records import Table


@dataclass
class Extraction:
    """Collects the frames for `read_frames`, and the problems found while extracting them."""

    protocol: Protocol
    now: datetime
    frames: list[tuple[Table, Frame]] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)

    def moments(self, frame: Frame, column: str, *, dates: bool) -> dict[int, "Moment"]:
        """Parse a column of times before its table is read, and return the valid ones by index."""
        times = read_past_times(frame, column, self.protocol, self.now, dates=dates)
        return {
            index: Moment(time, index in times.hour_assumed)
            for index, time in enumerate(times.values)
            if time and (index, column) not in frame.reported
        }

    def left_out(self, source: Frame, count: int, reason: str) -> None:
        if count:
            cause = f"{count:,} {'row was' if count == 1 else 'rows were'} left out: {reason}"
            self.problems.append(Problem(cause, source.file, severity="warning"))


@dataclass(frozen=True, order=True)
class Moment:
    at: datetime
    hour_assumed: bool


def list_codes(codes: Iterable[str]) -> str:
    """List the first 20 of an export's codes, for a message."""
    return ", ".join(shown(code) or "(empty)" for code in sorted(codes)[:20])


def select_as_table(source: Frame, indices: Sequence[int], columns: Mapping[str, str]) -> Frame:
    """Select rows of a source under a table's column names. Problems still name the source's rows and headings."""
    present = {column: name for column, name in columns.items() if name in source.cells}
    return Frame(
        source.file,
        [source.rows[index] for index in indices],
        {column: [source.cells[name][index] for index in indices] for column, name in present.items()},
        {column: source.headings[name] for column, name in present.items()},
        separator=source.separator,
        origin=source.origin,
    )


def set_times(frame: Frame, columns: Mapping[str, Iterable[Moment | None]]) -> None:
    """Write times that were gathered from other rows into a frame."""
    assumed = [False] * len(frame.rows)
    for column, moments in columns.items():
        frame.cells[column] = []
        for index, moment in enumerate(moments):
            frame.cells[column].append(moment.at.isoformat() if moment else "")
            assumed[index] |= bool(moment and moment.hour_assumed)
    frame.cells["hour_assumed"] = ["yes" if flag else "no" for flag in assumed]
