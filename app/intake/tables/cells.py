"""Applies what a mapping says about cells, on any route: filters, codes, a row of units, and times in two columns."""

import re
from collections.abc import Callable, Container, Iterable, Mapping, Sequence

from app.intake.files.frames import Frame, split_note
from app.intake.files.sheets import StoredNumber
from app.intake.tables.mapping_language import ANY, Meanings, Selection, matches
from app.intake.text import is_missing, list_codes
from app.intake.values import units
from app.intake.values.times import is_time_note
from app.intake.values.words import UNKNOWN

# An empty cell here says that nothing happened, which is not the same as an event at an unknown time.
_NEVER_MISSING = ("patient_id", "record_id", "discharged_at", "died_at", "withdrawn_at")
_MIDNIGHT = re.compile(r"(?i)[T :]+(0?0:00(:00(\.0+)?)?|12:00(:00)? ?AM)$")
_HAS_CLOCK = re.compile(r"\d[:h]\d\d|T\d")
_CLOCK = re.compile(r"\d\d?[:h]\d\d")
# A spreadsheet or a database that stores a time of day by itself puts it on its first day.
_FIRST_DAY = re.compile(r"^(1899-12-3[01]|1900-01-01|1904-01-01|1970-01-01)[T ]")
_MOST_LABEL_ROWS = 2


def passing(rows: Iterable[int], selection: Selection, cells_of: Callable[[str], Sequence[str]]) -> list[int]:
    """Return the indices that pass a selection's `where` and `unless`. Case is ignored, and no code means empty."""
    kept = list(rows)
    for tests, wanted in ((selection.where, True), (selection.unless, False)):
        for heading, codes in tests.items():
            cells, folded = cells_of(heading), {code.casefold() for code in codes}
            patterns = [code for code in codes if ANY in code]
            listed = {cell for cell in set(cells) if cell.casefold() in folded or matches(cell, patterns)}
            listed.update(filter(is_missing, set(cells)) if "" in folded else ())
            kept = [index for index in kept if (cells[index] in listed) == wanted]
    return kept


def filtered_out(rows: Sequence[int], selection: Selection, cells_of: Callable[[str], Sequence[str]]) -> str:
    """Say which codes these rows have in the columns that a selection tests."""
    headings = dict.fromkeys((*selection.where, *selection.unless))
    return "; ".join(f"{name} is {list_codes(set(map(cells_of(name).__getitem__, rows)))}" for name in headings)


def translate(frame: Frame, meanings: Meanings, exhaustive: Container[str] = ()) -> None:
    """Replace codes by what they stand for. In an `exhaustive` column, a code that is not listed is an error."""
    missing = {code.casefold(): "" for code in meanings.missing}
    for column in [name for name in frame.cells if name in meanings.codes or missing]:
        cells, codes = frame.cells[column], meanings.codes.get(column, {})
        folded = ({} if column in _NEVER_MISSING else missing) | {code.casefold(): to for code, to in codes.items()}
        found = {cell: codes.get(cell, folded.get(cell.casefold())) for cell in set(cells)}
        found |= {cell: codes.get(ANY) for cell, to in found.items() if to is None and not is_missing(cell)}
        for index, cell in enumerate(cells if codes and column in exhaustive else ()):
            if found[cell] is None and not is_missing(cell):
                frame.error(index, column, f"is not one of the mapping's codes, {list_codes(codes)}")
        frame.cells[column] = [cell if (to := found[cell]) is None else to for cell in cells]


def with_clocks(dates: Sequence[str], clocks: Sequence[str]) -> list[str]:
    """Join each date to its time of day. A cell that has its own time of day is left as it is."""
    alone = [_MIDNIGHT.sub("", date) for date in dates]
    # Midnight on every row is how a workbook or a database holds dates. Among other times it is a real time.
    if any(map(_HAS_CLOCK.search, alone)) or not any(map(_CLOCK.match, (_FIRST_DAY.sub("", c) for c in clocks))):
        alone = list(dates)
    joined = []
    for date, clock in zip(alone, clocks, strict=True):
        if is_missing(clock) or clock.lower() in UNKNOWN or _HAS_CLOCK.search(date):
            joined.append(date)
        else:
            # A fraction of a day, such as 0.25, must not pass for 00:25.
            mark = "at day fraction " if type(clock) is StoredNumber and "." in clock else ""
            joined.append(f"{'' if is_missing(date) else date} {mark}{_FIRST_DAY.sub('', clock)}".strip())
    return joined


def without_label_rows(frame: Frame, identifiers: Sequence[str]) -> tuple[Frame, dict[str, str]]:
    """Take off the rows of labels or units under the header. Returns the rest, and their units and notes by column."""
    notes: dict[str, str] = {}
    count = 0
    while count < min(_MOST_LABEL_ROWS, len(frame.rows)):
        row = {column: cells[count] for column, cells in frame.cells.items() if not is_missing(cells[count])}
        named = [row[column] for column in identifiers if column in row]
        said = {column: split_note(cell)[1] or cell.strip("()[]") for column, cell in row.items()}
        said = {column: note for column, note in said.items() if units.is_unit(note) or is_time_note(note)}
        has_data = any(
            re.match(r"[<>+-]? ?\d", cell) or re.search(r"\d{4}", cell) for c, cell in row.items() if c not in said
        )
        is_label = all(
            re.search(r"(?i)\s|subj|patient|^id$|text", name) and not re.search(r"\d", name) for name in named
        )
        if has_data or not is_label or not (said or (named and len(row) > 1)):
            break
        notes |= said
        frame.remarks += " " + " ".join(cell for column, cell in row.items() if column not in said)
        count += 1
    return frame.without(range(count), "labels or units under the header"), notes


def select_as_table(source: Frame, indices: Sequence[int], columns: Mapping[str, str]) -> Frame:
    """Select rows of a source under a table's column names. Problems still name the source's rows and headings."""
    present = {column: name for column, name in columns.items() if name in source.cells}
    whole = isinstance(indices, range) and len(indices) == len(source.rows)

    def picked(cells: list) -> list:
        return list(cells) if whole else [cells[index] for index in indices]

    failed = {new for new, old in enumerate(indices) if old in source.failed} if source.failed else set()
    return Frame(
        source.file,
        picked(source.rows),
        {column: picked(source.cells[name]) for column, name in present.items()},
        {column: source.headings.get(name, name) for column, name in present.items()},
        separator=source.separator,
        failed=failed,
        incomplete=source.incomplete,
        origin=source.origin,
        remarks=source.remarks,
    )
