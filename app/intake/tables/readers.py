"""Converts a frame's cells to records, and validates each row by itself. Edit checks across rows are in `checks`."""

import re
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

from app.intake.files.frames import Frame
from app.intake.tables.layouts import unit_in_name
from app.intake.tables.row_flags import refuse_flagged_rows
from app.intake.text import is_missing, simplified
from app.intake.values import units
from app.intake.values.numbers import read_numbers, split_units
from app.intake.values.times import Times, in_words, read_times
from app.intake.values.words import (
    YES_NO,
    read_names,
    read_optional_names,
    read_patient_ids,
    read_words,
    require,
    vocabulary,
)
from rules.protocol import CONTROL, MAX_FOLLOW_UP_H, Protocol
from rules.records import RECORD_TYPES, Analyte, Record, Table

# Two computers' clocks seldom agree to the second.
CLOCK_TOLERANCE = timedelta(minutes=5)

_Columns = dict[str, Sequence[Any]]

_ANALYTES: Mapping[str, Analyte] = {"pk": "pk", "pd": "pd"}
_SEVERITIES = ("mild", "moderate", "severe", "life-threatening", "fatal")
_GRADES = vocabulary(
    {
        n: f"{n}, grade {n}, g{n}, {roman}, grade {roman}, {word}, {n} {word}, grade {n} {word}"
        for n, (roman, word) in enumerate(zip(("i", "ii", "iii", "iv", "v"), _SEVERITIES, strict=True), 1)
    }
)
# "Unlikely" and "remote" are left out: trials differ on which side they fall.
_RELATED = YES_NO | vocabulary(
    {
        True: "related, possible, possibly, possibly related, probable, probably, probably related, definite, "
        "definitely, definitely related, certain",
        False: "not related, unrelated",
    }
)
_SERIOUS = YES_NO | vocabulary({True: "serious", False: "not serious, non-serious"})
_BELOW_LIMIT = re.compile(r"(?i)<? ?(blq|bql|bloq|blloq|lloq|loq|below (the )?(lloq|loq|limit( of quantification)?))")
_BELOW_NUMBER = re.compile(r"(?i)(?:(?:blq|bql|bloq) ?)?\(?(?:<=?|≤) ?([^()]+)\)?")
_LONGEST_TERM = 200


def read_records(table: Table, frame: Frame, protocol: Protocol, now: datetime) -> tuple[list[Record], list[int]]:
    """Return the records of the valid rows, and their row numbers. Faults in the others go to the frame's problems."""
    columns: _Columns = {"patient_id": read_patient_ids(frame), "record_id": read_optional_names(frame, "record_id")}
    columns |= _READERS[table](frame, protocol, now)
    valid = [index for index in range(len(frame.rows)) if index not in frame.failed]
    records = [RECORD_TYPES[table](**{name: values[index] for name, values in columns.items()}) for index in valid]
    return records, [frame.rows[index] for index in valid]


def read_past_times(frame: Frame, column: str, protocol: Protocol, now: datetime, *, dates: bool = False) -> Times:
    """Read a column of times, and refuse any in the future. With `dates`, a date alone takes the assumed hour."""
    times = read_times(frame, column, protocol, may_assume_hour=dates)
    latest = now + CLOCK_TOLERANCE
    for index, moment in enumerate(times.values):
        if moment and moment > latest:
            frame.error(index, column, f"is in the future (it is now {in_words(now)})")
    return times


def _required_times(frame: Frame, column: str, protocol: Protocol, now: datetime, *, dates: bool = False) -> Times:
    require(frame, column, "a date and time")
    return read_past_times(frame, column, protocol, now, dates=dates)


def _flags(frame: Frame, column: str) -> list[bool]:
    if column not in frame.cells:
        return [False] * len(frame.rows)
    return list(map(bool, read_words(frame, column, YES_NO, "yes or no")))


def _hours_assumed(frame: Frame, *columns: Times) -> list[bool]:
    assumed = set().union(*(times.hour_assumed for times in columns))
    return [flag or index in assumed for index, flag in enumerate(_flags(frame, "hour_assumed"))]


def _stated_unit(frame: Frame, index: int, column: str, in_cell: str | None, usual: str) -> tuple[str, str] | None:
    """Return a row's unit, and the column that gave it: the cell, the unit column, or else `usual`, the heading's."""
    beside = frame.cells["unit"][index] if "unit" in frame.cells and column != "duration_h" else ""
    beside = "" if is_missing(beside) else beside
    for unit, other in ((in_cell, beside), (beside, usual)):
        if unit and other and units.normalised(unit) != units.normalised(other):
            frame.error(index, "unit", f"disagrees with the unit of {frame.headings.get(column, column)}; give one")
            return None
    return (beside, "unit") if beside else (in_cell or usual, column)


def _quantities(frame: Frame, column: str, protocol: Protocol, target: str) -> list[float | None]:
    """Read numbers and convert them to `target`. The file must state a unit, unless the heading ends in `target`."""
    texts, in_cells = split_units(frame.column(column))
    values = read_numbers(frame, column, protocol.data.decimal_mark, texts)
    named = frame.named_by_mapping or simplified(frame.headings.get(column, column)).endswith(target)
    usual = frame.notes.get(column) or (target if named else "")
    if usual == target and not in_cells and "unit" not in frame.cells:
        return values
    molar_mass = protocol.pkpd.molar_mass_g_mol if column == "amount_mg" else None
    for index, value in enumerate(values):
        if value is None or not (stated := _stated_unit(frame, index, column, in_cells.get(index), usual)):
            continue
        unit, source = stated
        try:
            if not unit:
                raise units.UnitError(f"has no unit; name the column {column}, or give the unit")
            values[index] = units.scaled(value, units.factor(unit, target, molar_mass, "pkpd.molar_mass_g_mol"))
        except units.UnitError as error:
            frame.error(index, source, f"is in {unit}, which {error}" if unit and source == column else str(error))
    return values


def _patients(frame: Frame, protocol: Protocol, now: datetime) -> _Columns:
    refuse_flagged_rows(frame, "patient_id")
    covariates = {
        name: _quantities(frame, name, protocol, unit)
        if (unit := unit_in_name(name))
        else read_numbers(frame, name, protocol.data.decimal_mark)
        for name in protocol.covariate_names
        if name in frame.cells
    }
    return {
        "arm": read_arms(frame, (CONTROL, *protocol.regimens)),
        "randomised_at": _required_times(frame, "randomised_at", protocol, now).values,
        "site": read_optional_names(frame, "site"),
        "covariates": [
            {name: values[index] for name, values in covariates.items() if values[index] is not None}
            for index in range(len(frame.rows))
        ],
    }


def read_arms(frame: Frame, arms: Sequence[str]) -> list[str | None]:
    """Read the arm column, ignoring case where only one arm can be meant."""
    folded = [arm.casefold() for arm in arms]
    known = {key: arm for key, arm in zip(folded, arms, strict=True) if folded.count(key) == 1}
    found = [str(cell) if cell in arms else known.get(cell.casefold()) for cell in frame.column("arm")]
    for index, (cell, arm) in enumerate(zip(frame.column("arm"), found, strict=True)):
        if arm is None:
            state = "is not an arm of this trial" if cell else "is empty"
            frame.error(index, "arm", f"{state}; expected one of {', '.join(arms)}")
    return found


def _doses(frame: Frame, protocol: Protocol, now: datetime) -> _Columns:
    refuse_flagged_rows(frame, "amount_mg")
    require(frame, "amount_mg", "the amount given")
    amounts = _quantities(frame, "amount_mg", protocol, "mg")
    durations = _quantities(frame, "duration_h", protocol, "h")
    for index, (amount, duration) in enumerate(zip(amounts, durations, strict=True)):
        if amount is not None and amount <= 0:
            frame.error(index, "amount_mg", "must be above 0" + "; leave out a dose that was not given" * (not amount))
        if duration and not 0 <= duration <= MAX_FOLLOW_UP_H:
            frame.error(index, "duration_h", f"must be from 0 to {MAX_FOLLOW_UP_H} hours")
    return {
        "dosed_at": _required_times(frame, "dosed_at", protocol, now).values,
        "amount_mg": amounts,
        "duration_h": [duration or 0.0 for duration in durations],
        "deviation": _flags(frame, "deviation"),
    }


def split_censored(cells: Sequence[str]) -> tuple[list[str], set[int]]:
    """Find the values below the limit of quantification (BLQ).

    Returns the cells, with `<0.05` reduced to its number and `BLQ` to an empty string, and the indices of those cells.
    """
    texts, censored = list(cells), set()
    for index, cell in enumerate(cells):
        if cell and cell[0] not in "0123456789":
            if _BELOW_LIMIT.fullmatch(cell):
                texts[index] = ""
                censored.add(index)
            elif (below := _BELOW_NUMBER.fullmatch(cell)) and not is_missing(below[1]) and not is_missing(cell):
                texts[index] = below[1]
                censored.add(index)
    return texts, censored


def _samples(frame: Frame, protocol: Protocol, now: datetime) -> _Columns:
    require(frame, "analyte", "pk or pd")
    analytes = read_words(frame, "analyte", _ANALYTES, "pk or pd")
    texts, censored = split_censored(frame.column("value"))
    texts, in_cells = split_units(texts)
    mark = protocol.data.decimal_mark
    values = read_numbers(frame, "value", mark, texts, "a number, BLQ, or a limit such as <0.05")
    limits = read_numbers(frame, "lloq", mark)
    flagged = _flags(frame, "blq")
    if frame.row_flags:
        refuse_flagged_rows(frame, "value", censored.union(index for index, flag in enumerate(flagged) if flag))
    if units.normalised(frame.notes.get("lloq", "")) not in ("", units.normalised(frame.notes.get("value", ""))):
        frame.column_error("lloq", "must be in the unit of value; give that in a unit column, or in both headings")
    factors = _sample_factors(frame, protocol, analytes, in_cells, [x is not None for x in values], limits)
    pkpd = protocol.pkpd
    may_be_negative = {"pk": False, "pd": pkpd.pd_error != "proportional", None: True}
    usual_limits = {"pk": pkpd.pk_lloq, "pd": pkpd.pd_lloq, None: None}
    for index, (cell, analyte) in enumerate(zip(frame.column("value"), analytes, strict=True)):
        value, limit = values[index], limits[index]
        if value and value > 0 and limit is None and factors[index] == 1 and not (flagged[index] or index in censored):
            limits[index] = usual_limits[analyte]
            continue
        if limit is not None and limit <= 0:
            frame.error(index, "lloq", "must be above 0, or empty")
        if index in censored:
            if value is not None and value <= 0:
                frame.error(index, "value", "must give a limit above 0")
            elif value and limit and value != limit:
                frame.warn(index, "value", f"disagrees with the row's lloq, {limit:g}, which is used")
            value, limit = None, limit or value
        elif flagged[index]:
            bound = units.scaled(limit, factors[index]) if limit else usual_limits[analyte]
            if value and bound and units.scaled(value, factors[index]) > bound:
                frame.error(index, "value", "is above the limit of quantification, yet is flagged as below it")
            value = None
        elif is_missing(cell):
            state = "stands for no value" if cell else "is empty"
            frame.error(index, "value", f"{state}; give a number or BLQ, or leave the row out until there is a result")
        elif value and value < 0 and may_be_negative[analyte]:
            frame.warn(index, "value", "is negative; check that it is not a code for a missing value")
        elif value and value < 0:
            frame.error(index, "value", "must not be negative")
        values[index] = None if value is None else units.scaled(value, factors[index])
        limits[index] = units.scaled(limit, factors[index]) if limit else usual_limits[analyte]
        if value is None and limits[index] is None and analyte and index not in frame.failed:
            remedy = f"add an lloq column, write it as <0.05, or set pkpd.{analyte}_lloq in the protocol"
            frame.error(index, "value", f"is below a limit of quantification that is given nowhere; {remedy}")
    sampled_at = _required_times(frame, "sampled_at", protocol, now).values
    return {"sampled_at": sampled_at, "analyte": analytes, "value": values, "lloq": limits}


def _sample_factors(
    frame: Frame,
    protocol: Protocol,
    analytes: Sequence[Analyte | None],
    in_cells: Mapping[int, str],
    has_number: Sequence[bool],
    limits: Sequence[float | None],
) -> list[float]:
    """Return the factor that converts each row's value and limit to mg/L, or to the biomarker's unit."""
    factors = [1.0] * len(analytes)
    usual = frame.notes.get("value", "")
    marker = protocol.pkpd.biomarker
    if not (usual or in_cells or "unit" in frame.cells):
        assumed = {"mg/l", "ug/ml", "mcg/ml"} | ({units.normalised(marker.unit or "")} if "pd" in analytes else set())
        if unit := next((unit for unit in frame.title_units if units.normalised(unit) not in assumed), None):
            cause = f"has no unit, while a title names {unit}; give the unit in the heading, as value ({unit})"
            frame.column_error("value", f"{cause}, or in a unit column")
        return factors
    targets = {"pk": "mg/L", "pd": marker.unit}
    masses = {
        "pk": (protocol.pkpd.molar_mass_g_mol, "pkpd.molar_mass_g_mol"),
        "pd": (marker.molar_mass_g_mol, "pkpd.biomarker.molar_mass_g_mol"),
    }
    unstated, converted = [], {}
    for index, analyte in enumerate(analytes):
        if analyte is None or not (stated := _stated_unit(frame, index, "value", in_cells.get(index), usual)):
            continue
        unit, source = stated
        if not unit:
            unstated += [(index, analyte)] if has_number[index] or limits[index] else []
            continue
        if not (target := targets[analyte]):
            target = targets[analyte] = unit
            frame.warn(index, source, "is taken as the biomarker's unit; set pkpd.biomarker.unit to have it checked")
        try:
            if analyte == "pd" and not marker.unit and units.normalised(unit) != units.normalised(target):
                raise units.UnitError(f"is not {target}, as on earlier pd rows; set pkpd.biomarker.unit to convert")
            factors[index] = units.factor(unit, target, *masses[analyte])
        except units.UnitError as error:
            frame.error(index, source, str(error) if source == "unit" else f"is in {unit}, which {error}")
        if factors[index] != 1:
            converted[analyte] = unit
    for index, analyte in unstated:
        if analyte in converted:
            frame.error(
                index, "value", f"has no unit, while other {analyte} rows are in {converted[analyte]}; give one"
            )
    return factors


def _adverse_events(frame: Frame, protocol: Protocol, now: datetime) -> _Columns:
    refuse_flagged_rows(frame, "term")
    onsets = _required_times(frame, "onset_at", protocol, now, dates=True)
    # A wrapped cell's line breaks are no part of the term.
    frame.cells["term"] = [" ".join(cell.split()) for cell in frame.column("term")]
    require(frame, "term", "the name of the event")
    columns: _Columns = {"onset_at": onsets.values, "term": read_names(frame, "term", _LONGEST_TERM)}
    choices: tuple[tuple[str, Mapping[str, Any], str], ...] = (
        ("grade", _GRADES, "a grade from 1 to 5"),
        ("serious", _SERIOUS, "yes or no"),
        ("related", _RELATED, "yes or no"),
    )
    for column, words, expected in choices:
        require(frame, column, expected)
        columns[column] = read_words(frame, column, words, expected)
    return columns | {"hour_assumed": _hours_assumed(frame, onsets)}


def _outcomes(frame: Frame, protocol: Protocol, now: datetime) -> _Columns:
    refuse_flagged_rows(frame, "patient_id")
    names = ("discharged_at", "died_at", "withdrawn_at", "last_seen_at")
    times = {name: read_past_times(frame, name, protocol, now, dates=True) for name in names}
    return {name: times[name].values for name in names} | {"hour_assumed": _hours_assumed(frame, *times.values())}


def _readmissions(frame: Frame, protocol: Protocol, now: datetime) -> _Columns:
    refuse_flagged_rows(frame, "patient_id")
    starts = _required_times(frame, "readmitted_at", protocol, now, dates=True)
    ends = read_past_times(frame, "discharged_at", protocol, now, dates=True)
    for index, (start, end) in enumerate(zip(starts.values, ends.values, strict=True)):
        if start and end and end < start:
            frame.error(index, "discharged_at", f"is before this readmission ({in_words(start)})")
    assumed = _hours_assumed(frame, starts, ends)
    return {"readmitted_at": starts.values, "discharged_at": ends.values, "hour_assumed": assumed}


_READERS: Mapping[Table, Callable[[Frame, Protocol, datetime], _Columns]] = {
    "patients": _patients,
    "doses": _doses,
    "samples": _samples,
    "adverse_events": _adverse_events,
    "outcomes": _outcomes,
    "readmissions": _readmissions,
}
