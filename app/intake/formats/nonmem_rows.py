"""Holds the rows of a NONMEM or Monolix style file as numbers, and the options that say how to read them."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from app.intake.files.frames import Frame
from app.intake.tables.readers import split_censored
from app.intake.text import is_missing, shown
from app.intake.values import units
from app.intake.values.numbers import read_numbers
from app.problems import Problem

_NUMERIC = ("TIME", "AMT", "EVID", "MDV", "RATE", "DUR", "ADDL", "II", "SS", "CENS", "LIMIT", "BLQ", "LLOQ")
_UNIT_ENDING = re.compile(r"(?i)(?:.+[_. -]|time|dur|duration|tinf|ii|tau)(min|mins|minutes|d|day|days)")
_PRINTED_WHOLE = re.compile(r"[0-9]{1,15}\.0+|[0-9]\.[0-9]+[eE]\+0[0-9]")
_ABOVE_NUMBER = re.compile(r"(?:>=?|≥)\s*(-?[0-9.,].*)")


@dataclass(frozen=True)
class Conventions:
    """These say what a file cannot say for itself. Each is an option of `prop fit`."""

    time_unit: str | None = None
    dv_scale: Literal["linear", "log", "log10"] = "linear"
    row_order: bool = False
    steady_state: bool = False
    samples_on_dose_rows: bool = False
    truncate: bool = False


def code(cell: str) -> str:
    """Read 7.0000E+00 and 7.0, as NONMEM and pandas print them, as 7. Other spellings, such as 007, stay as typed."""
    return f"{float(cell):.0f}" if _PRINTED_WHOLE.fullmatch(cell) and float(cell).is_integer() else cell


def _more(rows: int) -> str:
    return f" (the first of {rows:,} such rows)" if rows > 1 else ""


def _without_comments(frame: Frame) -> Frame:
    """Drop the rows that are commented out, with a # in front or with a C in a column named C."""
    marks = zip(frame.column("ID"), frame.column("C"), strict=True)
    keep = [not (subject.startswith("#") or mark.upper().startswith(("C", "#"))) for subject, mark in marks]
    if all(keep):
        return frame
    cause = f"is marked as a comment, and was passed over{_more(keep.count(False))}"
    frame.add(Problem(cause, frame.file, frame.rows[keep.index(False)], severity="warning"))
    return frame.only([index for index, kept in enumerate(keep) if kept])


class Rows:
    """`numbers` has each numeric column by its role, with times in hours.

    `below` and `above` are the rows whose DV is written as beyond a limit, such as `<0.05` or `>100`.
    """

    def __init__(self, frame: Frame, conventions: Conventions) -> None:
        self.frame = frame = _without_comments(frame)
        self.conventions = conventions
        blank = [None] * len(frame.rows)
        self.numbers: dict[str, Sequence[float | None]] = {
            role: read_numbers(frame, role, None) if role in frame.cells else blank for role in _NUMERIC
        }
        texts, self.below = split_censored(frame.column("DV"))
        above = {
            i: found[1] for i, text in enumerate(texts) if text[:1] in ">≥" and (found := _ABOVE_NUMBER.match(text))
        }
        texts, self.above = [above.get(index, text) for index, text in enumerate(texts)], set(above)
        self.numbers["DV"] = read_numbers(frame, "DV", None, texts, "a number, BLQ, or a limit such as <0.05")
        self._noted: dict[tuple[str, str, bool], list[int]] = defaultdict(list)
        for role in ("TIME", "DUR", "II"):
            self._to_hours(role)

    def time_h(self, index: int) -> float:
        return self.numbers["TIME"][index] or 0.0

    def _unit_of(self, role: str) -> str | None:
        """Return the unit of time in a heading such as `Time (min)` or `TIME_MIN`."""
        ending = _UNIT_ENDING.fullmatch(self.frame.headings.get(role, ""))
        return self.frame.notes.get(role) or (ending[1] if ending else None)

    def _to_hours(self, role: str) -> None:
        stated = self.conventions.time_unit
        unit = self._unit_of(role) or self._unit_of("TIME") or stated or "h"
        try:
            factor = units.factor(unit, "h")
            if role == "TIME" and stated and units.factor(stated, "h") != factor:
                self.frame.column_error(role, f"is in {shown(unit)} by its heading, but --time-unit is {stated}")
        except units.UnitError as error:
            self.frame.column_error(role, f"is in {shown(unit)}, which {error}")
            return
        if role == "TIME":
            self.numbers["RATE"] = [rate and (rate / factor if rate > 0 else rate) for rate in self.numbers["RATE"]]
        self.numbers[role] = [value and units.scaled(value, factor) for value in self.numbers[role]]

    def note(self, index: int, role: str, cause: str, *, error: bool = False) -> None:
        """Note a problem that may recur on many rows. It is reported once, at its first row, with a count."""
        self._noted[role, cause, error].append(index)

    def refuse(self, index: int, role: str, feature: str) -> None:
        remedy = f"; if the column only labels rows, read the file with --ignore {self.frame.headings[role]}"
        self.note(index, role, f"asks for {feature}, which is not modelled{remedy * (role != 'EVID')}", error=True)

    def report_notes(self) -> None:
        for (role, cause, error), indices in self._noted.items():
            (self.frame.error if error else self.frame.warn)(indices[0], role, cause + _more(len(indices)))

    def second_value(self, role: str, indices: Sequence[int]) -> int | None:
        """Find the first of these rows whose cell differs from the earlier ones, ignoring NONMEM's default of 0."""
        cells = self.frame.cells.get(role)
        named = [(i, text) for i in indices if not is_missing(text := code(cells[i])) and text != "0"] if cells else []
        return next((index for index, cell in named if cell != named[0][1]), None)
