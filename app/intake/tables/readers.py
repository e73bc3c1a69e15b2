"""Converts a frame's cells to records, and validates each row by itself. Edit checks across rows are in `checks`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from datetime import datetime, timedelta
from functools import partial
from itertools import islice, repeat
from typing import Any

from app.intake.files.frames import Frame
from app.intake.tables.layouts import unit_in_name
from app.intake.tables.mapping_language import remedy_for_codes
from app.intake.tables.row_flags.stays import NO_TIME_OF_DEATH
from app.intake.tables.samples import read_results, split_censored, stated_unit
from app.intake.text import is_missing, list_codes, simplified
from app.intake.values import units
from app.intake.values.numbers import read_numbers, split_units
from app.intake.values.times import Times, in_words, is_assumed_hour, read_times
from app.intake.values.words import (
    UNKNOWN,
    YES_NO,
    read_flags,
    read_names,
    read_optional_names,
    read_patient_ids,
    read_words,
    require,
    vocabulary,
)
from rules.protocol import CONTROL, MAX_FOLLOW_UP_H, Protocol
from rules.records import RECORD_TYPES, Record, Table

__all__ = ["read_arms", "read_past_times", "read_records", "split_censored"]

# Two computers' clocks seldom agree to the second.
CLOCK_TOLERANCE = timedelta(minutes=5)

_Columns = dict[str, Sequence[Any]]

_SEVERITIES = ("mild", "moderate", "severe", "life-threatening", "fatal")
_GRADES = vocabulary(
    {
        n: f"{n}, grade {n}, g{n}, {roman}, grade {roman}, {word}, {n} {word}, grade {n} {word}"
        for n, (roman, word) in enumerate(zip(("i", "ii", "iii", "iv", "v"), _SEVERITIES, strict=True), 1)
    }
) | vocabulary({5: "death, 5 death, grade 5 death"})
# "Unlikely" and "remote" are left out: trials differ on which side they fall.
_RELATED = YES_NO | vocabulary(
    {
        True: "related, possible, possibly, possibly related, probable, probably, probably related, definite, "
        "definitely, definitely related, certain",
        False: "not related, unrelated",
    }
)
_SERIOUS = YES_NO | vocabulary({True: "serious", False: "not serious, non-serious"})
_LONGEST_TERM = 200


def read_records(table: Table, frame: Frame, protocol: Protocol, now: datetime) -> tuple[list[Record], list[int]]:
    """Return the records of the valid rows, and their row numbers. Faults in the others go to the frame's problems."""
    columns: _Columns = {"patient_id": read_patient_ids(frame), "record_id": read_optional_names(frame, "record_id")}
    columns |= _READERS[table](frame, protocol, now)
    # Passing the columns by position is much quicker than building keywords for each row.
    in_order = [columns.get(field.name) or repeat(field.default) for field in fields(RECORD_TYPES[table])]
    records: list[Any] = list(islice(map(RECORD_TYPES[table], *in_order), len(frame.rows)))
    valid = [index for index in range(len(frame.rows)) if index not in frame.failed]
    return [records[index] for index in valid], [frame.rows[index] for index in valid]


def read_past_times(frame: Frame, column: str, protocol: Protocol, now: datetime, *, dates: bool = False) -> Times:
    """Read a column of times, and refuse any in the future. With `dates`, a date alone takes the assumed hour."""
    times = read_times(frame, column, protocol, may_assume_hour=dates)
    latest, marks = now + CLOCK_TOLERANCE, frame.column("hour_assumed")
    for index, moment in enumerate(times.values):
        if not moment or moment <= latest:
            continue
        # Today's date keeps its assumed hour, so that the row is the same record when it is sent again tomorrow.
        is_date = index in times.hour_assumed or (
            dates and YES_NO.get(marks[index].lower()) and is_assumed_hour(moment, protocol)
        )
        if is_date and moment - timedelta(hours=protocol.data.assumed_hour or 0) <= latest:
            frame.warn(index, column, f"is today's date, and counts only from its assumed hour, {in_words(moment)}")
        else:
            frame.error(index, column, f"is in the future (it is now {in_words(now)})")
    return times


def _required_times(frame: Frame, column: str, protocol: Protocol, now: datetime, *, dates: bool = False) -> Times:
    require(frame, column, "a date and time")
    return read_past_times(frame, column, protocol, now, dates=dates)


def _hours_assumed(frame: Frame, *columns: Times) -> list[bool]:
    assumed = set().union(*(times.hour_assumed for times in columns))
    return [flag or index in assumed for index, flag in enumerate(read_flags(frame, "hour_assumed"))]


def _quantities(frame: Frame, column: str, protocol: Protocol, target: str) -> list[float | None]:
    """Read numbers and convert them to `target`. The file must state a unit, unless the heading ends in `target`."""
    texts, in_cells = split_units(frame.column(column))
    values = read_numbers(frame, column, protocol.data.decimal_mark, texts)
    named = column in frame.named_by_mapping or simplified(frame.headings.get(column, column)).rstrip(
        "0123456789"
    ).endswith(target)
    usual = frame.notes.get(column) or (target if named else "")
    if usual == target and not in_cells and "unit" not in frame.cells:
        return values
    molar_mass = protocol.pkpd.molar_mass_g_mol if column == "amount_mg" else None
    for index, value in enumerate(values):
        if value is None or not (stated := stated_unit(frame, index, column, in_cells.get(index), usual)):
            continue
        unit, source = stated
        try:
            if not unit:
                raise units.UnitError(f"has no unit; name the column {column}, or give the unit")
            values[index] = units.scaled(value, units.factor(unit, target, molar_mass, "pkpd.molar_mass_g_mol"))
        except units.UnitError as error:
            frame.error(index, source, f"is in {unit}, which {error}" if unit and source == column else str(error))
    return values


def _error_marks(frame: Frame) -> list[str | None]:
    """Read why a patient was randomised in error. A site may fill the column with "no" for everyone else."""
    column = "randomised_in_error"
    cells = read_names(frame, column, _LONGEST_TERM) if column in frame.cells else [""] * len(frame.rows)
    return [None if is_missing(cell) or YES_NO.get(simplified(cell)) is False else cell for cell in cells]


def _patients(frame: Frame, protocol: Protocol, now: datetime) -> _Columns:
    for name in filter(frame.cells.__contains__, protocol.covariate_names):
        if unknown := {cell for cell in frame.cells[name] if cell.lower() in UNKNOWN}:
            frame.column_warning(name, f"has {list_codes(unknown)}, which is read as no value")
            frame.cells[name] = ["" if cell in unknown else cell for cell in frame.cells[name]]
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
        "randomised_in_error": _error_marks(frame),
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
    unknown = {cell for cell, arm in zip(frame.column("arm"), found, strict=True) if cell and not arm}
    remedy = remedy_for_codes("arm", "ARM", unknown) if unknown else ""
    for index, (cell, arm) in enumerate(zip(frame.column("arm"), found, strict=True)):
        if arm is None:
            state = "is not an arm of this trial" if cell else "is empty"
            frame.error(index, "arm", f"{state}; expected one of {', '.join(arms)}{remedy * bool(cell)}")
    return found


def _doses(frame: Frame, protocol: Protocol, now: datetime) -> _Columns:
    require(frame, "amount_mg", "the amount given")
    read_flags(frame, "given")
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
        "deviation": read_flags(frame, "deviation"),
        "hour_assumed": read_flags(frame, "hour_assumed"),
    }


def _samples(frame: Frame, protocol: Protocol, now: datetime) -> _Columns:
    results = read_results(frame, protocol)
    return results | {"sampled_at": _required_times(frame, "sampled_at", protocol, now).values}


def _adverse_events(frame: Frame, protocol: Protocol, now: datetime) -> _Columns:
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
        columns[column] = read_words(frame, column, words, expected, partial(remedy_for_codes, column, "MEANING"))
    return columns | {"hour_assumed": _hours_assumed(frame, onsets)}


def _outcomes(frame: Frame, protocol: Protocol, now: datetime) -> _Columns:
    names = ("discharged_at", "died_at", "withdrawn_at", "last_seen_at")
    times = {name: read_past_times(frame, name, protocol, now, dates=True) for name in names}
    for index, died in enumerate(read_flags(frame, "died")):
        if died and not times["died_at"].values[index]:
            frame.warn(index, "died", NO_TIME_OF_DEATH)
    return {name: times[name].values for name in names} | {"hour_assumed": _hours_assumed(frame, *times.values())}


def _readmissions(frame: Frame, protocol: Protocol, now: datetime) -> _Columns:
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
