"""Reads uploaded files or JSON records into a batch. Bad input goes to the batch's problems, and never raises."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from app.intake import limits
from app.intake.bulk import collector_paused
from app.intake.files.frames import (
    Frame,
    Header,
    Layout,
    find_headers,
    no_header,
    place_columns,
    read_frame,
    report_unused,
)
from app.intake.files.sheets import Sheet, StoredNumber, Unpacker, check_row_limit
from app.intake.limits import refusal
from app.intake.tables.keys import deduplicate, record_key
from app.intake.tables.layouts import ESSENTIAL_TABLES, REQUIRED, TABLE_NAMES, layout
from app.intake.tables.readers import read_records
from app.intake.tables.rows import Batch, RejectedRow, SourceRow
from app.intake.text import shown, simplified, trimmed
from app.problems import InvalidInputError, Problem
from rules.protocol import Protocol
from rules.records import Table

__all__ = ["Batch", "SourceFile", "SourceRow", "read_files", "read_frames", "read_json_records"]

_TEXT_COLUMNS = ("patient_id", "record_id", "arm")
_MOST_JSON_FIELDS = 1000


@dataclass(frozen=True)
class SourceFile:
    """An uploaded file. Without `table`, its table is inferred from the file's or sheet's name, or else from the
    header.
    """

    name: str
    content: bytes
    table: Table | None = None


@collector_paused()
def read_files(files: Iterable[SourceFile], protocol: Protocol, now: datetime) -> Batch:
    files = list(files)
    if sum(len(file.content) for file in files) > limits.MAX_UPLOAD_BYTES:
        return _unread(limits.too_large(shown(files[0].name) if len(files) == 1 else None, limits.MAX_UPLOAD_BYTES))
    layouts = {table: layout(table, protocol) for table in REQUIRED}
    unpacker = Unpacker()
    problems: list[Problem] = []
    rejected: list[RejectedRow] = []
    found: list[tuple[Table, Sheet, Header | None]] = []
    for file in files:
        name = shown(file.name)
        try:
            found += _tables_in(unpacker.sheets(name, file.content), name, file.table, layouts, problems)
        except InvalidInputError as error:
            problems += error.problems
            rejected += [RejectedRow(table, name) for table in ([file.table] if file.table else REQUIRED)]
    problems += [Problem("is not a data file, and was not read", f, severity="warning") for f in unpacker.passed_over]
    try:
        check_row_limit([sheet for _, sheet, _ in found])
    except InvalidInputError as error:
        return _unread(error)
    frames = []
    for table, sheet, header in found:
        try:
            frames.append((table, read_frame(sheet, layouts[table], header)))
        except InvalidInputError as error:
            problems += error.problems
            rejected.append(RejectedRow(table, sheet.file))
    batch = read_frames(frames, protocol, now)
    return replace(batch, problems=[*problems, *batch.problems], rejected=[*rejected, *batch.rejected])


@collector_paused()
def read_json_records(table: Table, rows: Any, protocol: Protocol, now: datetime) -> Batch:
    """Read a parsed JSON list of objects. Problems name the table as their file, and count rows from 1."""
    try:
        return read_frames([(table, _json_frame(table, rows, layout(table, protocol)))], protocol, now)
    except InvalidInputError as error:
        return _unread(error)


def read_frames(frames: Iterable[tuple[Table, Frame]], protocol: Protocol, now: datetime) -> Batch:
    """Build a batch from frames that have the tables' own column names. Every source of data passes through here."""
    sent: dict[Table, list[SourceRow]] = defaultdict(list)
    problems: list[Problem] = []
    rejected: list[RejectedRow] = []
    for table, frame in frames:
        records, numbers = read_records(table, frame, protocol, now)
        sent[table] += [
            SourceRow(record, record_key(record), frame.file, number, frame)
            for record, number in zip(records, numbers, strict=True)
        ]
        problems += sorted(frame.problems, key=lambda problem: problem.row or 0)
        patient_ids = frame.column("patient_id")
        rejected += [RejectedRow(table, frame.file, frame.rows[i], patient_ids[i]) for i in sorted(frame.failed)]
        rejected += [RejectedRow(table, frame.file)] * frame.incomplete
    rows = {}
    for table in filter(sent.__contains__, REQUIRED):
        rows[table], repeats = deduplicate(table, sent[table])
        problems += limits.listed(repeats)
    return Batch(rows, problems, rejected)


def _unread(error: InvalidInputError) -> Batch:
    return Batch({}, error.problems, [RejectedRow(table, "") for table in REQUIRED])


def table_named(name: str) -> Table | None:
    """Return the table that a name stands for. In a workbook's `file/sheet`, the sheet's name takes precedence."""
    return next(filter(None, (TABLE_NAMES.get(simplified(part)) for part in reversed(name.split("/")))), None)


def _tables_in(
    sheets: Sequence[Sheet], file: str, wanted: Table | None, layouts: Mapping[Table, Layout], problems: list[Problem]
) -> list[tuple[Table, Sheet, Header | None]]:
    """Work out which sheet holds which table, and warn of each sheet that is skipped."""
    if wanted and len(sheets) == 1:
        return [(wanted, sheets[0], None)]
    named = [table_named(sheet.name if len(sheets) == 1 else sheet.name.rpartition("/")[2]) for sheet in sheets]
    found: list[tuple[Table, Sheet, Header | None]] = []
    for sheet, table in zip(sheets, named, strict=True):
        header = None
        if table is None and not sheet.hidden:
            table, header = _table_by_header(sheet, layouts)
            if table and table in named:
                cause = f"has the columns of {table}, but so has the sheet of that name; join them, or remove one"
                problems.append(Problem(cause, sheet.file))
                continue
        if table and wanted in (None, table):
            if first := next((other for kind, other, _ in found if kind == table), None):
                problems.append(Problem(f"is read together with {first.file}", sheet.file, severity="warning"))
            found.append((table, sheet, header))
        elif sheet.most_rows and len(sheets) > 1:
            cause = f"is not {f'the {wanted} table' if wanted else 'one of the tables'}, and was not read"
            problems.append(Problem(cause, sheet.file, severity="warning"))
    if not found and len(sheets) == 1:
        raise no_header(sheets[0], [f"of one table ({', '.join(REQUIRED)}), or a file named after one"])
    if not found:
        raise refusal(f"holds no sheet or file named {wanted or ', '.join(REQUIRED)}, or with such a header", file)
    return found


def _table_by_header(sheet: Sheet, layouts: Mapping[Table, Layout]) -> tuple[Table | None, Header | None]:
    """Find the table that best matches the header, so that a misspelt column is reported and the sheet not skipped."""
    best: tuple[Table | None, Header | None] = None, None
    best_share = 0.5
    for table, header in zip(layouts, find_headers(sheet, list(layouts.values())), strict=True):
        # Two of an optional table's three columns are also those of outcomes.
        needed = REQUIRED[table][: 1 if table in ESSENTIAL_TABLES else 2]
        if header and header.columns.issuperset(needed):
            share = len(header.columns.intersection(REQUIRED[table])) / len(REQUIRED[table])
            if share > best_share:
                best, best_share = (table, header), share
    return best


def _json_frame(table: Table, rows: Any, wanted: Layout) -> Frame:
    if not isinstance(rows, list | tuple):
        raise refusal("must be a list of records", table)
    if len(rows) > limits.MAX_ROWS:
        raise limits.too_many_rows(table)
    objects = {number: _flat(row) for number, row in enumerate(rows, 1) if isinstance(row, Mapping)}
    frame = Frame(table, list(objects), {}, incomplete=len(objects) < len(rows))
    for number in range(1, len(rows) + 1):
        if number not in objects:
            frame.add(Problem(f"must be an object with the fields {', '.join(wanted.required)}", table, number))
    names = list(dict.fromkeys(name for row in objects.values() for name in row))
    if len(names) > _MOST_JSON_FIELDS:
        raise refusal(f"has more than the limit of {_MOST_JSON_FIELDS:,} different fields", table)
    # A record may leave out a field that has no value.
    places = place_columns(frame, replace(wanted, required=()), list(map(str, names)), None)
    faults: list[tuple[int, str, str]] = []
    for column, place in places.items():
        frame.cells[column] = [
            _json_cell(row.get(names[place]), column, index, faults) for index, row in enumerate(objects.values())
        ]
    for place, name in enumerate(names):
        if place not in places.values():
            first = next((value for row in objects.values() if isinstance(value := row.get(name), str)), "")
            report_unused(frame, wanted, str(name), first)
            flag_words = wanted.flag_words(str(name))
            for number, row in objects.items():
                if (word := _json_cell(row.get(name), "", 0, [])).lower() in flag_words:
                    frame.row_flags.append((number, str(name), word))
    for index, column, cause in faults:
        frame.error(index, column, cause)
    return frame


def _flat(row: Mapping[str, Any]) -> Mapping[str, Any]:
    """Flatten a patient's `covariates` object, so that a record listed by the service can be sent back unchanged."""
    if not isinstance(covariates := row.get("covariates"), Mapping):
        return row
    return {**covariates, **{name: value for name, value in row.items() if name != "covariates"}}


def _json_cell(value: Any, column: str, index: int, faults: list[tuple[int, str, str]]) -> str:
    if isinstance(value, str):
        if "\0" in value:
            faults.append((index, column, "holds a NUL character; expected plain text"))
        return trimmed(value)
    if value is None:
        return ""
    if isinstance(value, datetime):
        return value.isoformat()
    if not isinstance(value, int | float):
        faults.append((index, column, "is a list or an object; expected one value"))
        return ""
    if isinstance(value, bool):
        text = str(value).lower()
    elif abs(value) > 1e300 or math.isnan(value):
        faults.append((index, column, "is not a finite number; use null for a value that is missing"))
        return repr(value) if isinstance(value, float) else ""
    else:
        text = StoredNumber.of(float(value) if isinstance(value, float) else int(value))
    if column in _TEXT_COLUMNS:
        faults.append((index, column, "must be text, in quotes, since 007 and 7 are different identifiers"))
        return str(text)
    return text
