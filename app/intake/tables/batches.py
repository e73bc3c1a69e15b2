"""Reads uploaded files or JSON records into a batch. Bad input goes to the batch's problems, and never raises."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from difflib import get_close_matches
from functools import partial
from typing import Any

from app.intake import limits
from app.intake.bulk import collector_paused
from app.intake.files.data_rows import UnreadCells
from app.intake.files.frames import Frame, Layout, find_headers, no_header, place_columns
from app.intake.files.sheets import Sheet, StoredNumber, Unpacker, check_row_limit
from app.intake.limits import refusal
from app.intake.tables.extraction import Extraction
from app.intake.tables.forms import SheetReader, header_of, is_named, named_headings, place_of
from app.intake.tables.keys import deduplicate, record_key
from app.intake.tables.layouts import ESSENTIAL_TABLES, REQUIRED, TABLE_NAMES, layout
from app.intake.tables.mapping_language import NO_MAPPING, Form, ImportMapping, lines_to_add, matches
from app.intake.tables.readers import read_records
from app.intake.tables.rows import Batch, RejectedRow, SourceRow
from app.intake.tables.stays import with_stays_settled
from app.intake.text import shown, simplified, trimmed
from app.problems import InvalidInputError, Problem
from rules.protocol import Protocol
from rules.records import Table

__all__ = ["Batch", "SourceFile", "SourceRow", "read_files", "read_frames", "read_json_records", "read_upload"]

_Forms = list[tuple[Table, Form]]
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


def read_files(files: Iterable[SourceFile], protocol: Protocol, now: datetime) -> Batch:
    """Read plain files that need no mapping."""
    return read_upload(files, Extraction(protocol, now))


@collector_paused()
def read_upload(
    files: Iterable[SourceFile], found: Extraction, read_export: Callable[[Extraction], bool] = lambda found: False
) -> Batch:
    """Read files by the mapping of `found`. `read_export` may claim their sheets first, as another system's export."""
    files = list(files)
    if sum(len(file.content) for file in files) > limits.MAX_UPLOAD_BYTES:
        return _unread(limits.too_large(shown(files[0].name) if len(files) == 1 else None, limits.MAX_UPLOAD_BYTES))
    unpacker, opened, rejected = Unpacker(), [], list[RejectedRow]()

    def reject(error: InvalidInputError, file: str, tables: Iterable[Table]) -> None:
        found.problems += error.problems
        rejected.extend(RejectedRow(table, file) for table in tables)

    for file in files:
        try:
            opened.append((file, unpacker.sheets(shown(file.name), file.content)))
        except InvalidInputError as error:
            reject(error, shown(file.name), [file.table] if file.table else REQUIRED)
    found.problems += [not_read(file, "is not a data file") for file in unpacker.passed_over]
    found.sheets = [sheet for _, sheets in opened for sheet in sheets]
    chosen: list[tuple[Sheet, _Forms]] = []
    try:
        if rejected and (found.mapping.sdtm or found.mapping.redcap):
            return _unread(InvalidInputError(found.problems))
        if read_export(found):
            batch = read_frames(found)
            faulty = any(problem.severity == "error" for problem in found.problems)
            unsure = [table for table in REQUIRED if faulty and (table != "patients" or table not in batch.rows)]
            return replace(batch, rejected=[*batch.rejected, *(RejectedRow(table, "") for table in unsure)])
        for file, sheets in opened:
            try:
                chosen += _forms_in(sheets, shown(file.name), file.table, found)
            except InvalidInputError as error:
                reject(error, shown(file.name), [file.table] if file.table else REQUIRED)
        check_row_limit([*(sheet for sheet, _ in chosen), *filter(partial(_is_joined, found), found.sheets)])
    except InvalidInputError as error:
        return _unread(InvalidInputError([*found.problems, *error.problems]))
    for sheet, forms in chosen:
        try:
            found.frames += SheetReader(sheet, forms, "files", found).read()
        except InvalidInputError as error:
            reject(error, sheet.file, (table for table, _ in forms))
    outcomes = with_stays_settled([frame for table, frame in found.frames if table == "outcomes"], found)
    found.frames = [pair for pair in found.frames if pair[0] != "outcomes"]
    found.frames += [("outcomes", frame) for frame in outcomes]
    batch = read_frames(found)
    return replace(batch, rejected=[*rejected, *batch.rejected])


@collector_paused()
def read_json_records(
    table: Table, rows: Any, protocol: Protocol, now: datetime, mapping: ImportMapping = NO_MAPPING
) -> Batch:
    """Read a parsed JSON list of objects. Problems name the table as their file, and count rows from 1."""
    found = Extraction(protocol, now, mapping)
    try:
        frames = [_json_frame(table, rows, layout(table, protocol), found)]
    except InvalidInputError as error:
        return _unread(error)
    frames = with_stays_settled(frames, found) if table == "outcomes" else frames
    found.frames += [(table, frame) for frame in frames]
    return read_frames(found)


def read_frames(found: Extraction) -> Batch:
    """Build a batch from frames that have the tables' own column names. Every source of data passes through here."""
    sent: dict[Table, list[SourceRow]] = defaultdict(list)
    problems = list(found.problems)
    rejected: list[RejectedRow] = []
    enrolled = (frame.column("patient_id") for table, frame in found.frames if table == "patients")
    outsiders = found.not_randomised.difference(*enrolled, [""])
    for table, frame in found.frames:
        # Anyone who was dosed must be accounted for, so their doses stay in and are reported as an unknown patient's.
        if outsiders and table != "doses":
            theirs = [index for index, patient_id in enumerate(frame.column("patient_id")) if patient_id in outsiders]
            frame = frame.without(theirs, "patients who were not randomised")
        if table == "readmissions" and frame.rows and not found.protocol.efficacy.sustained_h:
            cause = "has readmissions, which change no result unless the protocol sets efficacy.sustained_h"
            problems.append(Problem(cause, frame.file, severity="warning"))
        records, numbers = read_records(table, frame, found.protocol, found.now)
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
    # The parts of a wide sheet would each report a fault in a cell that they share.
    return Batch(rows, list(dict.fromkeys(problems)), rejected, frozenset(outsiders))


def not_read(file: str, state: str) -> Problem:
    return Problem(f"{state}, and was not read", file, severity="warning")


def _unread(error: InvalidInputError) -> Batch:
    return Batch({}, error.problems, [RejectedRow(table, "") for table in REQUIRED])


def table_named(name: str) -> Table | None:
    """Return the table that a name stands for. In a workbook's `file/sheet`, the sheet's name takes precedence."""
    return next(filter(None, (TABLE_NAMES.get(simplified(part)) for part in reversed(name.split("/")))), None)


def _is_joined(found: Extraction, sheet: Sheet) -> bool:
    return is_named(sheet, [form.join.file for _, form in found.mapping.files.forms() if form.join])


def _forms_in(
    sheets: Sequence[Sheet], file: str, wanted: Table | None, found: Extraction
) -> list[tuple[Sheet, _Forms]]:
    """Work out which forms read which sheet, and warn of each sheet that is skipped."""
    forms = found.mapping.files.forms()
    named = [table_named(sheet.name if len(sheets) == 1 else sheet.name.rpartition("/")[2]) for sheet in sheets]
    chosen: list[tuple[Sheet, _Forms]] = []
    for sheet, table in zip(sheets, named, strict=True):
        if own := [(kind, form) for kind, form in forms if is_named(sheet, form.file) and sheet.most_rows]:
            chosen.append((sheet, own))
            continue
        if wanted and len(sheets) == 1:
            table = wanted
        elif table is None and _is_joined(found, sheet):
            continue
        elif table is None and not sheet.hidden:
            table = _table_by_header(sheet, found)
            if table and table in named:
                cause = f"has the columns of {table}, but so has the sheet of that name; join them, or remove one"
                found.problems.append(Problem(cause, sheet.file))
                continue
        if table and wanted in (None, table):
            if first := next((other for other, its in chosen if its[0][0] == table), None):
                found.problems.append(Problem(f"is read together with {first.file}", sheet.file, severity="warning"))
            chosen.append(
                (sheet, [(t, form) for t, form in forms if t == table and not form.file] or [(table, Form())])
            )
        elif sheet.most_rows and len(sheets) > 1:
            found.problems.append(
                not_read(sheet.file, f"is not {f'the {wanted} table' if wanted else 'one of the tables'}")
            )
    if chosen or any(_is_joined(found, sheet) for sheet in sheets):
        return chosen
    if len(sheets) == 1:
        remedy = f"; or {lines_to_add('files.TABLE.file', file)}"
        raise no_header(sheets[0], [f"of one table ({', '.join(REQUIRED)}), or a file named after one"], remedy)
    raise refusal(f"holds no sheet or file named {wanted or ', '.join(REQUIRED)}, or with such a header", file)


def _table_by_header(sheet: Sheet, found: Extraction) -> Table | None:
    """Find the table that best matches the header, so that a misspelt column is reported and the sheet not skipped."""
    for table, form in found.mapping.files.forms():
        names = [] if form.file or not form.fields else [name for name in named_headings(form) if "*" not in name]
        header = header_of(sheet, names) if names else None
        if header and all(place_of(name, header.headings) is not None for name in names):
            return table
    best, best_share = None, 0.5
    layouts = [layout(table, found.protocol) for table in REQUIRED]
    for table, usual, header in zip(REQUIRED, layouts, find_headers(sheet, layouts), strict=True):
        # A heading such as `Date` fits every table, so it takes a column's own name to tell them apart.
        own = {match[0] for heading in (header.headings if header else ()) if (match := usual.match(heading))}
        # Two of an optional table's three columns are also those of outcomes.
        needed = REQUIRED[table][: 1 if table in ESSENTIAL_TABLES else 2]
        if header and header.columns.issuperset(needed):
            named = header.columns if header.columns >= set(REQUIRED[table]) else own
            if (share := len(named.intersection(REQUIRED[table])) / len(REQUIRED[table])) > best_share:
                best, best_share = table, share
    return best


def _json_frame(table: Table, rows: Any, wanted: Layout, found: Extraction) -> Frame:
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
    ignored = [name for name in names if matches(str(name), found.mapping.ignore)]
    # A record may leave out a field that has no value.
    places = place_columns(wanted, list(map(str, names)), table, None)
    faults: list[tuple[int, str, str]] = []
    for column, (place, note) in places.items():
        frame.headings[column] = shown(names[place])
        frame.notes |= {column: note} if note else {}
        frame.cells[column] = [
            _json_cell(row.get(names[place]), column, index, faults) for index, row in enumerate(objects.values())
        ]
    read = {place for place, _ in places.values()}
    absent = [column for column in wanted.required if column not in places]
    for name in (name for place, name in enumerate(names) if place not in read and name not in ignored):
        unread = UnreadCells()
        unread.extend(frame.rows, [_json_cell(row.get(name), "", 0, []) for row in objects.values()])
        times = [column for column in absent if column.endswith("_at")]
        if close := get_close_matches(str(name)[:80].lower(), absent, 1, 0.8):
            frame.column_error(shown(name), f"is not a column; if it is meant as {close[0]}, rename it")
        elif times and unread.cells and re.match(r"\d{4}-\d\d-\d\d", unread.cells[0]):
            remedy = f"rename it if it is {' or '.join(times)}, or else leave it out"
            frame.column_error(shown(name), f"holds a time, and would not be read; {remedy}")
        else:
            frame.unread[shown(name)] = unread
    for index, column, cause in faults:
        frame.error(index, column, cause)
    found.name_unread(frame, list(frame.unread), wanted)
    return found.screened(table, frame, None)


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
