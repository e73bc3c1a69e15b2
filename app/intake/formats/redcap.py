"""Extracts the trial's tables from a REDCap export, which may be longitudinal or have repeating forms."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from app.intake.files.frames import Frame, Layout, find_headers, read_frame
from app.intake.files.sheets import Sheet
from app.intake.formats.extracts import Extraction, Moment, list_codes, select_as_table, set_times
from app.intake.formats.mappings import Form, Redcap
from app.intake.limits import refusal
from app.intake.tables.layouts import ESSENTIAL_TABLES, OPTIONAL, REQUIRED, TIME_COLUMNS
from app.intake.text import is_missing, shown, simplified
from app.problems import InvalidInputError, Problem
from rules.records import Table

_EVENT = "redcap_event_name"


def extract_redcap(sheets: Sequence[Sheet], mapping: Redcap, source: str, found: Extraction) -> None:
    export = _read_export(sheets, mapping, source, found)
    parts = {t: [_part(export, mapping, t, form, found) for form in mapping.forms(t)] for t in ESSENTIAL_TABLES}
    patients = _merged(export, "patients", parts["patients"], found)
    started = zip(patients.column("arm"), patients.column("randomised_at"), strict=True)
    enrolled = [index for index, cells in enumerate(started) if any(cells) or index in patients.failed]
    outsiders = set(export.cells[mapping.patient_id]) - {patients.cells["patient_id"][index] for index in enrolled}
    # Someone who was dosed must be accounted for, so they stay in and are reported as unknown.
    outsiders -= {patient_id for part in parts["doses"] for patient_id in part.cells["patient_id"]}
    left = sum(patient_id in outsiders for patient_id in export.cells[mapping.patient_id])
    found.left_out(export, left, "records with no arm and no time of randomisation")
    parts["patients"], parts["outcomes"] = [patients], [_merged(export, "outcomes", parts["outcomes"], found)]
    for table, frames in parts.items():
        found.frames += [(table, _without(frame, outsiders)) for frame in frames]
    found.problems += export.problems


def _read_export(sheets: Sequence[Sheet], mapping: Redcap, source: str, found: Extraction) -> Frame:
    fields = {mapping.patient_id: "the patient's identifier"}
    problems = []
    for table in ESSENTIAL_TABLES:
        known = (*REQUIRED[table][1:], *OPTIONAL[table], *(found.protocol.covariate_names * (table == "patients")))
        for form in mapping.forms(table):
            fields |= {name: f"{table}.{column}" for column, names in form.fields.items() for name in names}
            fields |= {_EVENT: f"the events of {table}"} if form.events else {}
            for column in (name for name in form.fields | form.constants if name not in known):
                cause = f"is not a column of {table}, which has {', '.join(known)}"
                problems.append(Problem(cause, "mapping", column=f"redcap.{table}.{column}"))
    if len(sheets) != 1:
        raise refusal(f"holds {len(sheets)} files or sheets; name the one that is the export of the records", source)
    names = {simplified(name): name for name in (*fields, _EVENT, "redcap_repeat_instrument")}
    layout = Layout(names, (mapping.patient_id,), warn_of_unused=False, whole_rows=True)
    (header,) = find_headers(sheets[0], [layout])
    for name, use in fields.items():
        if not header or name not in header.columns:
            hint = "" if header else " (export raw data, not labels)"
            cause = f"is not a field of the export{hint}; an analysis needs it for {use}"
            problems.append(Problem(cause, sheets[0].file, column=name))
    if problems:
        raise InvalidInputError(problems)
    return read_frame(sheets[0], layout, header)


def _part(export: Frame, mapping: Redcap, table: Table, form: Form, found: Extraction) -> Frame:
    """Select the rows on which a form has been filled in."""
    events = export.column(_EVENT)
    for event in set(form.events) - set(events):
        found.problems.append(Problem("is on no row", export.file, None, _EVENT, event, severity="warning"))
    # REDCap fills its own fields and checkboxes on rows where the form is blank.
    own = [name for names in form.fields.values() for name in names if not name.startswith("redcap_")]
    typed = [export.cells[name] for name in own if "___" not in name]
    rows = [index for index in range(len(events)) if not typed or any(not is_missing(cells[index]) for cells in typed)]
    if form.events:
        read = {event for other in mapping.forms(table) if other.fields == form.fields for event in other.events}
        unread = [events[index] for index in rows if typed and events[index] not in read]
        found.left_out(
            export, len(unread), f"{table} at events that the mapping does not list: {list_codes(set(unread))}"
        )
        rows = [index for index in rows if events[index] in form.events]
    if table == "samples":
        # Analytes often share a time field, so a row with another form's result is no empty sample.
        empty = sum(not any(_has_result(export, other, index) for other in mapping.samples) for index in rows)
        found.left_out(export, empty, "samples with no result")
        rows = [index for index in rows if _has_result(export, form, index)]
    frame = select_as_table(
        export, rows, {"patient_id": mapping.patient_id} | {c: n[0] for c, n in form.fields.items()}
    )
    for column, (first, *clock) in form.fields.items():
        if clock:
            pairs = zip(frame.cells[column], (export.cells[clock[0]][index] for index in rows), strict=True)
            frame.cells[column] = [" ".join(cell for cell in pair if not is_missing(cell)) for pair in pairs]
            frame.headings[column] = f"{first} and {clock[0]}"
    for column, codes in form.codes.items():
        for index, cell in enumerate(frame.cells[column]):
            if cell in codes:
                frame.cells[column][index] = codes[cell]
            elif not is_missing(cell):
                frame.error(index, column, f"is not one of the mapping's codes, {', '.join(codes)}")
    frame.cells |= {column: [constant] * len(rows) for column, constant in form.constants.items()}
    frame.named_by_mapping = "unit" not in frame.cells
    return frame


def _has_result(export: Frame, form: Form, index: int) -> bool:
    value, flag = (export.cells[form.fields[c][0]][index] if c in form.fields else "" for c in ("value", "blq"))
    return not is_missing(value) or not (is_missing(flag) or flag == "0")


def _merged(export: Frame, table: Table, parts: Sequence[Frame], found: Extraction) -> Frame:
    """Merge each patient's events into one row. Conflicting values are errors, but the latest last_seen_at wins."""
    gathered: dict[str, dict[str, Any]] = defaultdict(dict)
    first_rows: dict[str, int] = {}
    failed = set()
    for part in parts:
        for column in [name for name in part.cells if name != "patient_id"]:
            values: dict[int, Any] = {i: cell for i, cell in enumerate(part.cells[column]) if not is_missing(cell)}
            if column in TIME_COLUMNS[table]:
                values = found.moments(part, column, dates=table == "outcomes")
            for index, value in values.items():
                patient_id = part.cells["patient_id"][index]
                known = gathered[patient_id].setdefault(column, value)
                first_rows.setdefault(patient_id, part.rows[index])
                if column == "last_seen_at":
                    gathered[patient_id][column] = max(known, value)
                elif known != value:
                    earlier = shown(known.at if isinstance(known, Moment) else known)
                    part.error(index, column, f"differs from this patient's other value, {earlier}")
        for index in part.failed:
            failed.add(part.cells["patient_id"][index])
            first_rows.setdefault(part.cells["patient_id"][index], part.rows[index])
        found.problems += part.problems
    ids = sorted(first_rows, key=first_rows.__getitem__)
    frame = Frame(export.file, [first_rows[i] for i in ids], {"patient_id": ids}, separator=export.separator)
    frame.named_by_mapping = True
    for part in parts:
        frame.headings |= part.headings
        frame.cells |= {c: [gathered[i].get(c, "") for i in ids] for c in part.cells if c != "patient_id"}
    set_times(frame, {column: [gathered[i].get(column) for i in ids] for column in TIME_COLUMNS[table]})
    frame.failed = {index for index, patient_id in enumerate(ids) if patient_id in failed}
    frame.reported = {(index, column) for index in frame.failed for column in frame.cells}
    return frame


def _without(frame: Frame, patient_ids: set[str]) -> Frame:
    kept = [index for index, patient_id in enumerate(frame.cells["patient_id"]) if patient_id not in patient_ids]
    return frame.only(kept)
