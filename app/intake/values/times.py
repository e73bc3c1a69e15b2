"""Parses times as people write them. The protocol or the column gives the order of day and month, never a guess."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

from app.intake.files.frames import Frame
from app.intake.files.sheets import TYPED
from app.intake.text import is_missing, shown, trimmed
from app.problems import InvalidInputError, Problem
from rules.protocol import Protocol

_MONTH_NAMES = (
    "jan january janv janvier januar ene enero gen gennaio januari",
    "feb february fev fevr fevrier februar febrero febbraio februari",
    "mar march mars mrz marz marzo mrt maart",
    "apr april avr avril abr abril aprile",
    "may mai mayo mag maggio mei",
    "jun june juin juni junio giu giugno",
    "jul july juil juillet juli julio lug luglio",
    "aug august aout ago agosto augustus",
    "sep sept september septembre septiembre set settembre",
    "oct october octobre okt oktober octubre ott ottobre",
    "nov november novembre noviembre",
    "dec december decembre dez dezember dic diciembre dicembre",
)
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}

_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d[T ][0-2]\d:\d\d(?::\d\d(?:\.\d{1,6})?)?(?:Z|[+-][01]\d:[0-5]\d)?", re.ASCII)
_STORED_DATE = re.compile(r"\d{4}-(?P<month>\d\d)-(?P<day>\d\d)")
_DIGITS_AS_ZERO = str.maketrans("123456789", "0" * 9)
_UTC_SHAPE = re.compile(r"0000-00-00T00:00:00(\.0{1,6})?Z")
# HL7 runs the clock's digits on from the date's.
_BEFORE_CLOCK = r"(?:t|:|_|,? (?:at |a |um |- )?|(?<=^\d{8})(?=\d{4}))"
_DATES = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?{form}(?:$|{_BEFORE_CLOCK}(?P<clock>.+))")
    for form in (
        r"(?P<year>\d{4})(?P<mark>[-/. ])(?P<month>\d\d?|[a-z]{3,10})(?P=mark)(?P<day>\d\d?)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?(?P<year>\d{4}|\d\d)",
        r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<month>[a-z]{3,10})\.?,?[-/ ]?(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,10})\.?[-/ ](?P<day>\d\d?)(?:st|nd|rd|th)?,?[-/ ](?P<year>\d{4})",
    )
]
_CLOCK = re.compile(
    r"(?:(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?|(?= ?[ap]\.?m))"
    r"|(?P<compact>\d{6}|\d{4})) ?(?:(?P<half>[ap])\.?m\b\.?|h\b|uhr\b)? ?(?P<zone>.*)"
)
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(\d\d?)(?::?([0-5]\d))?")
_SPAN = re.compile(r" (\d\d?):(\d\d)[-–](\d\d?):([0-5]\d)$")
_DAY_COUNT = re.compile(r"\d{5}([.,]\d+)?|\d{10}(\d{3})?")
_UNKNOWN_CLOCK = re.compile(r"(?:t| )(?:-+|unk?|uu|nk|xx)(?::(?:-+|unk?|uu|nk|xx))*$")
_SPREADSHEET_EPOCH = datetime.fromisoformat("1899-12-30")
_SPREADSHEET_DAYS = "spreadsheet days"
_DRIFT = timedelta(milliseconds=10)
_FORMAT_NOTE = re.compile(r"(?i)[ymdhs:/. t-]+|iso ?(8601)?|local( time)?|24 ?h")
_EITHER_ORDER = "could have the day or the month first"
_ORDER_REMEDY = "write the year first (2026-03-14), or set data.date_order in the protocol"
_EXPECTED = "is not a date and time, such as 2026-03-14 09:30"
_FEWEST_MIDNIGHTS = 3
_NOTED_ORDERS = {"dd": "day_first", "mm": "month_first"}
_ORDER_WORDS = {"day_first": "the day first", "month_first": "the month first"}


class _TimeError(ValueError):
    """A cell is not a usable time. The message is worded to follow the quoted cell."""


class _TimeParts(NamedTuple):
    """A time's parts. Unless `ordered`, `day` and `month` are only the first and second numbers.

    `style` tells one source's dates from another's in the same column: their separator, and whether they say AM or PM.
    """

    year: int
    month: int
    day: int
    ordered: bool
    short_year: bool
    clock: timedelta | None
    zone: str
    style: tuple[str, bool]


@dataclass(frozen=True)
class Times:
    """A column's times in UTC, with None where a cell is missing or was reported."""

    values: list[datetime | None]
    hour_assumed: set[int]


def read_times(frame: Frame, column: str, protocol: Protocol, *, may_assume_hour: bool = False) -> Times:
    zones = _zones(frame, column, protocol)
    if not any(cells := frame.column(column)):
        return Times([None] * len(cells), set())
    if frame.notes.get(column) == _SPREADSHEET_DAYS:
        frame.cells[column] = cells = list(map(_from_day_count, cells))
    if moments := _all_in_utc(cells):
        times = Times([*moments], set())
    else:
        times = _one_by_one(frame, column, protocol, zones, may_assume_hour)
    if not times.hour_assumed and _all_at_midnight(times.values, zones):
        frame.column_warning(column, "is midnight on every row; if these are dates alone, give their real times")
    return times


def is_time_note(note: str) -> bool:
    """Say whether a note beside a heading gives a time's format or its zone."""
    return bool(_FORMAT_NOTE.fullmatch(note) or named_zone(note))


def _from_day_count(cell: str) -> str:
    """Convert a spreadsheet's serial number to a time, to the second. A whole number is a date alone."""
    if not re.fullmatch(r"\d{5}([.,]\d+)?", cell):
        return cell
    moment = _SPREADSHEET_EPOCH + timedelta(seconds=round(float(cell.replace(",", ".")) * 86400))
    return (moment.date() if cell.isdigit() else moment).isoformat()


def _without_drift(moment: datetime, frame: Frame) -> datetime:
    """Round off the few milliseconds that time arithmetic leaves: to the minute, or in a workbook to the second."""
    if moment.microsecond and not moment.tzinfo and moment.year < 9999:
        whole = (moment + _DRIFT).replace(microsecond=0)
        if abs(whole - moment) <= _DRIFT and (frame.separator == TYPED or not whole.second):
            return whole
    return moment


def _all_at_midnight(moments: Sequence[datetime | None], zones: Sequence[tzinfo]) -> bool:
    """Say whether every time is midnight, which is how databases and spreadsheets export a column of dates."""
    clocks = ((m.time(), m.astimezone(zone).time()) for m, zone in zip(moments, zones, strict=True) if m)
    return all(time() in pair for pair in clocks) and len(set(moments) - {None}) >= _FEWEST_MIDNIGHTS


def _one_by_one(frame: Frame, column: str, protocol: Protocol, zones: Sequence[tzinfo], may_assume_hour: bool) -> Times:
    cells = frame.column(column)
    times = Times([None] * len(cells), set())
    written: dict[int, _TimeParts] = {}
    for index, cell in enumerate(cells):
        try:
            if _ISO.fullmatch(cell) and (moment := _from_iso(cell)):
                times.values[index] = _in_utc(_without_drift(moment, frame), zones[index])
            elif not is_missing(cell):
                written[index] = _parts(cell)
        except _TimeError as error:
            frame.error(index, column, str(error))
    order = protocol.data.date_order or _column_order(written)
    noted = _NOTED_ORDERS.get(frame.notes.get(column, "")[:2].lower())
    if noted and order in _ORDER_WORDS and noted != order and not all(parts.ordered for parts in written.values()):
        frame.column_error(
            column, f"is headed with {_ORDER_WORDS[noted]}, but would be read with {_ORDER_WORDS[order]}"
        )
    year_first = not protocol.data.date_order and _could_be_year_first(list(written.values()), order)
    settled = {parts.style for parts in written.values() if max(parts.day, parts.month) > 12}
    for index, parts in written.items():
        try:
            if year_first and parts.short_year:
                raise _TimeError("could start or end with its year; write the year with four digits")
            if order and not protocol.data.date_order and _is_reversible(parts) and parts.style not in settled:
                raise _TimeError(f"{_EITHER_ORDER}, and is written unlike the dates that settle it; {_ORDER_REMEDY}")
            day, clock = _date(parts, order, protocol), parts.clock
            if clock is None:
                clock = timedelta(hours=_assumed_hour(protocol, may_assume_hour))
                times.hour_assumed.add(index)
            moment = _without_drift(datetime.combine(day, time()) + clock, frame)
            times.values[index] = _in_utc(moment, zones[index], parts.zone)
        except _TimeError as error:
            frame.error(index, column, str(error))
    _refuse_spans(frame, column, times.values, zones)
    if frame.separator == TYPED:
        _refuse_half_converted(frame, column, written)
    return times


def _is_reversible(parts: _TimeParts) -> bool:
    return not parts.ordered and parts.day != parts.month and max(parts.day, parts.month) <= 12


def _refuse_spans(frame: Frame, column: str, moments: Sequence[datetime | None], zones: Sequence[tzinfo]) -> None:
    """Refuse a time such as 09:00-10:00, which may be a span, unless -10:00 is the offset of the row's time zone."""
    for index, (cell, moment) in enumerate(zip(frame.column(column), moments, strict=True)):
        if moment and (span := _SPAN.search(cell)):
            start, end = (timedelta(hours=int(span[place]), minutes=int(span[place + 1])) for place in (1, 3))
            if start < end and moment.astimezone(zones[index]).utcoffset() != -end:
                cause = "could end in an offset or in a second time; give one time, with seconds if it has an offset"
                frame.error(index, column, cause)


def _refuse_half_converted(frame: Frame, column: str, written: Mapping[int, _TimeParts]) -> None:
    """Refuse dates whose day and month a spreadsheet may have swapped.

    A spreadsheet set to the other order turns 03/04 into the wrong date, and leaves 13/04 as text.
    """
    texts = [parts for parts in written.values() if not parts.ordered]
    if not texts or any(max(parts.day, parts.month) <= 12 for parts in texts):
        return
    dates = {index: match for index, cell in enumerate(frame.column(column)) if (match := _STORED_DATE.match(cell))}
    if all(int(match["day"]) <= 12 for match in dates.values()):
        cause = "may have had its day and month swapped by a spreadsheet, which left the days above 12 as text"
        for index in (index for index, match in dates.items() if match["day"] != match["month"]):
            frame.error(index, column, f"{cause}; check it, and give the whole column in one form")


def read_time(text: str, protocol: Protocol, name: str) -> datetime:
    """Parse one time, such as a command's option, by the rules for a cell. Raises InvalidInputError."""
    frame = Frame("", [0], {name: [trimmed(text)]})
    (moment,) = read_times(frame, name, protocol).values
    if moment is None or frame.failed:
        cause = frame.problems[0].message if frame.problems else _EXPECTED
        raise InvalidInputError([Problem(cause, column=name, value=shown(text))])
    return moment


def in_words(moment: datetime) -> str:
    """Format a time for a message, in UTC."""
    return moment.astimezone(UTC).strftime("%Y-%m-%d %H:%M UTC")


def same_day(one: datetime, other: datetime, protocol: Protocol) -> bool:
    zone = ZoneInfo(protocol.time_zone)
    return one.astimezone(zone).date() == other.astimezone(zone).date()


def is_assumed_hour(moment: datetime, protocol: Protocol) -> bool:
    """Say whether a time is the one that a date alone gets, since `hour_assumed` may be about another in its row."""
    hour = protocol.data.assumed_hour
    return hour is not None and moment.astimezone(ZoneInfo(protocol.time_zone)).time() == time(hour)


def _all_in_utc(cells: Sequence[str]) -> list[datetime] | None:
    """Parse the whole column at once if it is ISO 8601 in UTC, as the product writes it, or else return None."""
    shapes = set("\n".join(cells).translate(_DIGITS_AS_ZERO).split("\n"))
    with suppress(ValueError):
        if all(map(_UTC_SHAPE.fullmatch, shapes)):
            moments = list(map(datetime.fromisoformat, cells))
            _check_year(min(moments).year)
            _check_year(max(moments).year)
            return moments
    return None


def _from_iso(cell: str) -> datetime | None:
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        return None


def _zones(frame: Frame, column: str, protocol: Protocol) -> Sequence[tzinfo]:
    """Return each row's time zone: from a time_zone column, else from the heading's note, else from the protocol."""
    usual: tzinfo = ZoneInfo(protocol.time_zone)
    note = frame.notes.get(column, "")
    if note and note != _SPREADSHEET_DAYS and not _FORMAT_NOTE.fullmatch(note):
        if not (named := named_zone(note)):
            frame.column_error(column, "has a note that is no time zone, such as UTC or Europe/Paris; remove it")
        usual = named or usual
    zones = [usual] * len(frame.rows)
    for index, cell in enumerate(frame.cells.get("time_zone", ())):
        if named := named_zone(cell):
            zones[index] = named
        elif not is_missing(cell) and index not in frame.failed:
            frame.error(index, "time_zone", "is not a time zone, such as UTC, +01:00 or Europe/Paris")
    return zones


@lru_cache(maxsize=256)
def named_zone(name: str) -> tzinfo | None:
    """Look up a time zone or an offset. Abbreviations are not accepted, since CST and IST each name several zones."""
    if name.lower() in ("z", "utc", "gmt"):
        return UTC
    if offset := _OFFSET.fullmatch(name.lower()):
        ahead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(ahead if offset[1] == "+" else -ahead) if ahead <= timedelta(hours=14) else None
    if re.fullmatch(r"[A-Za-z_]{1,20}(/[A-Za-z_-]{1,30}){1,2}", name):
        for spelling in (name, name.title()):
            try:
                return ZoneInfo(spelling)
            except (KeyError, ValueError, OSError):
                continue
    return None


def _parts(cell: str) -> _TimeParts:
    text = " ".join(cell[:100].lower().replace("−", "-").replace("–", "-").split())
    text = "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
    text = _UNKNOWN_CLOCK.sub("", text)
    match = next(filter(None, (form.fullmatch(text) for form in _DATES)), None) if text.isascii() else None
    if not match:
        if _DAY_COUNT.fullmatch(text):
            lines = f"files: {{TABLE: {{units: {{COLUMN: {_SPREADSHEET_DAYS}}}}}}}"
            remedy = f"format the column as a date and time, or for a spreadsheet's, add to the mapping: {lines}"
            raise _TimeError(f"is a bare count of days or seconds; {remedy}")
        partial = re.fullmatch(r"\d{4}(-\d\d)?", text)
        raise _TimeError("is only part of a date; give the day and time too" if partial else _EXPECTED)
    parts = match.groupdict()
    ordered, short_year = "day" in parts, len(parts["year"]) == 2
    day, month = (parts["day"], parts["month"]) if ordered else (parts["first"], parts["second"])
    if not (month.isdigit() or month in _MONTHS):
        raise _TimeError(_EXPECTED)
    year = int(parts["year"]) + 2000 * short_year
    clock, zone = _clock(parts["clock"]) if parts["clock"] else (None, "")
    style = "" if ordered else parts["mark"], bool(re.search(r"[ap]\.?m\b", parts["clock"] or ""))
    number = _MONTHS.get(month) or int(month)
    return _TimeParts(year, number, int(day), ordered, short_year and not ordered, clock, zone, style)


def _clock(text: str) -> tuple[timedelta, str]:
    match = _CLOCK.fullmatch(text)
    if not match:
        raise _TimeError("has no time of day in hours and minutes, such as 09:30")
    compact = match["compact"] or ""
    hour, minute, second = (
        int(match[name] or compact[2 * place : 2 * place + 2] or 0)
        for place, name in enumerate(("hour", "minute", "second"))
    )
    microsecond = int((match["fraction"] or "").ljust(6, "0")[:6])
    clock = timedelta(hours=hour, minutes=minute, seconds=second, microseconds=microsecond)
    if minute > 59 or second > 59 or clock > timedelta(hours=24) or (match["half"] and not 1 <= hour <= 12):
        raise _TimeError("has a time of day that does not exist")
    if match["half"]:
        clock += timedelta(hours=hour % 12 - hour + 12 * (match["half"] == "p"))
    return clock, match["zone"].strip("()[] ")


def _column_order(written: dict[int, _TimeParts]) -> str | None:
    """Infer the order of day and month from the column's days above 12. Returns "mixed" if they disagree."""
    unordered = [parts for parts in written.values() if not parts.ordered]
    day_first = any(parts.month <= 12 < parts.day <= 31 for parts in unordered)
    month_first = any(parts.day <= 12 < parts.month <= 31 for parts in unordered)
    if day_first and month_first:
        return "mixed"
    return "day_first" if day_first else "month_first" if month_first else None


def _could_be_year_first(written: list[_TimeParts], order: str | None) -> bool:
    """Say whether dates such as 26/01/11 could start with the year.

    They could, unless reading the year last puts the column's dates closer together.
    """
    short = [parts for parts in written if parts.short_year]
    if not short or order != "day_first":
        return False
    last = [parts.year * 372 + parts.month * 31 + parts.day for parts in short]
    first = [parts.day * 372 + parts.month * 31 + parts.year % 100 for parts in short]
    return all(1 <= parts.year % 100 <= 31 for parts in short) and max(first) - min(first) <= max(last) - min(last)


def _date(parts: _TimeParts, order: str | None, protocol: Protocol) -> date:
    day, month = parts.day, parts.month
    if not parts.ordered and day != month and min(day, month) <= 12 and max(day, month) <= 31:
        if order == "mixed":
            raise _TimeError("is in a column where some dates have the day first and others the month; use one order")
        if order is None:
            raise _TimeError(f"{_EITHER_ORDER}, and no day in the column is above 12; {_ORDER_REMEDY}")
        day, month = (day, month) if order == "day_first" else (month, day)
        if month > 12 and protocol.data.date_order:
            raise _TimeError(f"does not have {_ORDER_WORDS[order]}, as the protocol's data.date_order says")
    _check_year(parts.year)
    try:
        return date(parts.year, month, day)
    except ValueError:
        raise _TimeError("is not a date in the calendar") from None


def _assumed_hour(protocol: Protocol, allowed: bool) -> int:
    if not allowed:
        raise _TimeError("has no time of day, which this column needs")
    if protocol.data.assumed_hour is None:
        raise _TimeError("has no time of day; add it, or set data.assumed_hour in the protocol")
    return protocol.data.assumed_hour


def _check_year(year: int) -> None:
    if not 1950 <= year < 2500:
        raise _TimeError(f"is in the year {year}, which cannot be right")


def _in_utc(moment: datetime, usual: tzinfo, label: str = "") -> datetime:
    _check_year(moment.year)
    if moment.tzinfo:
        return moment.astimezone(UTC)
    zone = named_zone(label) if label else None
    early = moment.replace(tzinfo=zone or usual)
    late = early.replace(fold=1)
    if label and not zone:
        # An abbreviation counts only where it is the usual zone's own, and then it settles a repeated hour.
        for local in (early, late):
            if (local.tzname() or "").lower() == label:
                return local.astimezone(UTC)
        raise _TimeError(f"does not end in a time zone that fits {usual} on that date; give an offset, such as +01:00")
    before, after = early.utcoffset() or timedelta(), late.utcoffset() or timedelta()
    if before > after:
        offsets = " or ".join(local.isoformat()[-6:] for local in (early, late))
        raise _TimeError(f"occurs twice in {early.tzinfo}, as the clocks went back; add its offset, {offsets}")
    if before < after:
        raise _TimeError(f"never occurred in {early.tzinfo}, as the clocks went forward; check it, or add its offset")
    return early.astimezone(UTC)
