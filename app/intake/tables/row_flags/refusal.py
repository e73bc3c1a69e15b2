"""Refuses a row if a column that is not read shows that it would be misread.

Such a column holds a time, a unit, a sign, a status, a specimen or a second value. Each refusal shows the lines of a
mapping that would read the column, and naming it under `ignore` lifts the refusal. Only codes that are recognised here
are quoted, since an unread column may hold people's names.
"""

from collections import defaultdict
from collections.abc import Iterator

from app.intake.files.frames import Frame
from app.intake.tables.mapping_language import lines_for_form, lines_to_add
from app.intake.tables.row_flags.column import DATE, Fault, UnreadColumn
from app.intake.tables.row_flags.statuses import find_statuses
from app.intake.tables.row_flags.stays import find_ends_of_stay
from app.intake.tables.row_flags.times import CLOCK, find_times, refuse_zone_in_remarks
from app.intake.tables.row_flags.units import find_coded_units, find_units
from app.intake.tables.row_flags.values import (
    find_higher_grades,
    find_other_kinds,
    find_second_values,
    find_signs,
    find_truer_values,
)
from app.intake.text import is_missing
from rules.protocol import Protocol
from rules.records import Table


def refuse_flagged_rows(table: Table, frame: Frame, protocol: Protocol, path: str | None) -> None:
    """Report each row that an unread column would change. `path` is the frame's place in the mapping, if it has one."""
    if path and "sdtm" not in path:
        refuse_zone_in_remarks(table, frame, protocol, path)
    if not frame.unread:
        return
    indices: dict[int, list[int]] = defaultdict(list)
    for index, row in enumerate(frame.rows):
        indices[row].append(index)
    after_a_time = False
    for heading, unread in frame.unread.items():
        cells: dict[str, list[int]] = defaultdict(list)
        for row, cell in zip(unread.rows, unread.cells, strict=True):
            if row in indices and not is_missing(cell):
                cells[cell] += indices[row]
        column = UnreadColumn(table, frame, protocol, heading, cells, after_a_time, path or "")
        for rows, misread, says, lines in _faults(column) if cells else ():
            remedy = "correct the row, or leave it out if it does not hold"
            if path and lines and "sdtm" in path:
                remedy = lines_to_add(path, lines) if "where" in lines or "unless" in lines else "correct the file"
            elif path and lines:
                remedy = lines_for_form(frame.form, path, lines)
            cause = (
                f'{says} "{heading}", which is not read; if that is harmless, list it under ignore; if not, {remedy}'
            )
            for index in rows:
                frame.error(index, misread, cause)
        after_a_time = column.holds(DATE.match) or column.holds(CLOCK.fullmatch)


def _faults(unread: UnreadColumn) -> Iterator[Fault]:
    if unread.table == "samples":
        yield from find_signs(unread)
    yield from find_statuses(unread)
    yield from find_times(unread)
    yield from find_units(unread)
    yield from find_truer_values(unread)
    if unread.table == "adverse_events":
        yield from find_higher_grades(unread)
    if unread.table in ("doses", "samples"):
        yield from find_other_kinds(unread)
        yield from find_second_values(unread)
        yield from find_coded_units(unread)
    if unread.table == "outcomes":
        yield from find_ends_of_stay(unread)
