"""Finds times of day and time zones that stand apart from the dates that were read."""

import re
from collections.abc import Iterator
from zoneinfo import ZoneInfo

from app.intake.files.frames import Frame
from app.intake.tables.layouts import TIME_COLUMNS
from app.intake.tables.mapping_language import lines_for_form
from app.intake.tables.row_flags.column import (
    Fault,
    UnreadColumn,
)
from app.intake.text import is_missing
from app.intake.values.times import named_zone
from rules.protocol import Protocol
from rules.records import Table

CLOCK = re.compile(r"(?i)\d\d?[:h]\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?")
# These could as well be a code or an amount, so they count only under a heading that speaks of a time.
_LOOSE_CLOCK = re.compile(r"([01]\d|2[0-3])[0-5]\d|\d\d?\.[0-5]\d")
_CLOCK_HEADING = re.compile(r"tim$|time|heure|hora|^ora|zeit|tijd")
_REAL_TIME = re.compile(r"(?!00:00(?!:\d[1-9]))(?<![\d:])\d\d?[:h.]\d\d(?![.\d])|\d{8}T?\d{4}|[ T]\d{4}$")
_LOCAL_TIME = re.compile(r"(?<![+-])\d\d:\d\d$")
_ZONE_OF_TIMES = re.compile(r"\b[Tt]imes\b[^.\d]{0,30}?\b(UTC|GMT|[A-Z][a-z]+/[A-Z]\w+)\b(?![+-])")


def find_times(unread: UnreadColumn) -> Iterator[Fault]:
    frame, columns = unread.frame, [c for c in TIME_COLUMNS[unread.table] if c in unread.frame.cells]
    if unread.holds(CLOCK.fullmatch) or (_CLOCK_HEADING.search(unread.name) and unread.holds(_LOOSE_CLOCK.fullmatch)):
        rows = unread.rows()
        for column in columns:
            dates = {i: cell for i, cell in enumerate(frame.cells[column]) if not is_missing(cell)}
            alone = [i for i in rows if i in dates and not _REAL_TIME.search(dates[i])]
            # Among several times, a time of day belongs to the one that is filled wherever it is.
            if alone and len(alone) == len(rows):
                lines = {"fields": {column: [unread.read_as(column), unread.heading]}}
                yield alone, column, "has no time of day, while there is one under", lines
                break
    elif (
        "time_zone" not in frame.cells
        and unread.holds(named_zone)
        and ("zone" in unread.name or unread.holds(_is_zone))
    ):
        other = [cell for cell in unread.cells if named_zone(cell) != ZoneInfo(unread.protocol.time_zone)]
        other = [cell for cell in other if cell.upper() != unread.protocol.time_zone]
        for column in columns:
            local = [i for i in unread.rows(other) if _LOCAL_TIME.search(frame.cells[column][i])]
            yield local, column, "has its time zone under", {"fields": {"time_zone": unread.heading}}


def refuse_zone_in_remarks(table: Table, frame: Frame, protocol: Protocol, path: str) -> None:
    """Refuse local times if a title or a footnote says that they are in another zone than the protocol's."""
    said = _ZONE_OF_TIMES.search(frame.remarks)
    if not said or "time_zone" in frame.cells or not named_zone(said[1]):
        return
    if said[1].replace("GMT", "UTC") != protocol.time_zone:
        unzoned = (c for c in TIME_COLUMNS[table] if not named_zone(frame.notes.get(c, "")))
        columns = [column for column in unzoned if any(map(_LOCAL_TIME.search, frame.column(column)))]
        lines = lines_for_form(frame.form, path, {"units": dict.fromkeys(columns, said[1])})
        for column in columns:
            frame.column_error(column, f"has no time zone, while a title names {said[1]}; if that holds, {lines}")


def _is_zone(cell: str) -> bool:
    return "/" in cell or ":" in cell or cell.upper() in ("UTC", "GMT")
