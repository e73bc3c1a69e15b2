"""Joins a second file to a sheet on a key, as when a laboratory sends results and the sites send their times."""

from collections.abc import Sequence

from app.intake.files.data_rows import UnreadCells
from app.intake.files.frames import Frame, left_out
from app.intake.text import is_missing


def join(frame: Frame, other: Frame, keys: Sequence[tuple[str, str]], common: Sequence[tuple[str, str]]) -> None:
    """Give each row of `frame` the cells of the one row of `other` with its key, so that no row is ever multiplied.

    `keys` and `common` pair a column of `frame` with one of `other`. Common columns must agree where both are filled.
    """
    index_of: dict[tuple[str, ...], int] = {}
    for index, key in enumerate(zip(*(other.cells[theirs] for _, theirs in keys), strict=True)):
        first = index if any(map(is_missing, key)) else index_of.setdefault(key, index)
        if first != index and any(cells[first] != cells[index] for cells in other.cells.values()):
            other.error(index, keys[0][1], f"is also the key of row {other.rows[first]}, which differs; keep one")
    found = list(map(index_of.get, zip(*(frame.cells[ours] for ours, _ in keys), strict=True)))
    for column, cells in other.cells.items():
        frame.cells[column] = ["" if index is None else cells[index] for index in found]
        frame.headings[column] = f"{other.headings[column]} (in {other.file})"
    for index, partner in enumerate(found):
        if partner is None:
            frame.error(index, keys[0][0], f"is on no row of {other.file}")
    for ours, theirs in common:
        for index, (one, two) in enumerate(zip(frame.cells[ours], frame.cells[theirs], strict=True)):
            if is_missing(one):
                frame.cells[ours][index] = two
            elif one != two and not is_missing(two):
                frame.error(index, ours, f"differs from the row of {other.file} that has this key")
    partner_rows = [None if index is None else other.rows[index] for index in found]
    for heading, unread in other.unread.items():
        by_row = dict(zip(unread.rows, unread.cells, strict=True))
        moved = frame.unread[f"{heading} in {other.file}" if heading in frame.unread else heading] = UnreadCells()
        moved.extend(frame.rows, [by_row.get(row, "") if row else "" for row in partner_rows])
    if unused := sorted(set(other.rows) - set(partner_rows)):
        other.add(left_out(other.file, unused, f"no row of {frame.file} has their key"))
    frame.problems += other.problems
    frame.remarks += f" {other.remarks}"
