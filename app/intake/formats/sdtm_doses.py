"""Turns the rows of SDTM's EX domain into doses. A row may stand for a run of doses at a stated frequency."""

import math
import re
from collections.abc import Mapping
from datetime import datetime, timedelta

from app.intake.files.frames import Frame
from app.intake.files.sheets import StoredNumber
from app.intake.tables.extraction import Extraction
from app.intake.tables.mapping_language import lines_to_add
from app.intake.tables.stays import Moment
from app.intake.text import is_missing, shown
from app.intake.values.times import read_times
from app.problems import Problem
from rules.protocol import MAX_DOSES
from rules.records import hours_between

_AMOUNT = r"(?:(\d{1,6}(?:[.,]\d{1,9})?)%s)?"
_DURATION = re.compile(f"P{_AMOUNT % 'W'}{_AMOUNT % 'D'}(?:T{_AMOUNT % 'H'}{_AMOUNT % 'M'}{_AMOUNT % 'S'})?")
_SINGLE_DOSE = ("ONCE", "CONTINUOUS")
_INTERVALS_H = {"QD": 24, "DAILY": 24, "QAM": 24, "QPM": 24, "QHS": 24, "BID": 12, "TID": 8, "QID": 6, "QOD": 48}
_LONGEST_SWALLOW_H = 1
_LAST_HOUR = 23
_END_OF_DAY = re.compile(r"[T ]23:59(:\d\d)?$")


def duration_h(text: str) -> float | None:
    """Read an ISO 8601 duration in weeks, days, hours, minutes and seconds."""
    parts = _DURATION.fullmatch(text.upper())
    if not (parts and any(parts.groups())):
        return None
    amounts = [float((part or "0").replace(",", ".")) for part in parts.groups()]
    return amounts[0] * 168 + amounts[1] * 24 + amounts[2] + amounts[3] / 60 + amounts[4] / 3600


def _interval_h(frequency: str) -> float | None:
    every = re.fullmatch(r"Q([1-9]\d?)([HD])", frequency)
    return int(every[1]) * (24 if every[2] == "D" else 1) if every else _INTERVALS_H.get(frequency)


def single_doses(frame: Frame, deaths: Mapping[str, Moment], found: Extraction) -> Frame:
    """Return a frame with a row for each dose, and its duration. `frame` also has `end`, `length` and `frequency`."""
    protocol = found.protocol
    planned_h = {hours for regimen in protocol.regimens.values() for hours in regimen.durations_h}
    infused = protocol.pkpd.route == "infusion" or (protocol.pkpd.route is None and any(planned_h))
    longest_h = max(_LONGEST_SWALLOW_H, 2 * max(planned_h))
    scratch = Frame(frame.file, frame.rows, frame.cells)
    starts = read_times(scratch, "dosed_at", protocol).values
    # A run that ends on a date alone lasts to the end of that day.
    late = protocol.model_copy(update={"data": protocol.data.model_copy(update={"assumed_hour": _LAST_HOUR})})
    ends = read_times(scratch, "end", late, may_assume_hour=True)
    doses: list[tuple[int, str, bool, float | None]] = []
    for index, (start_text, end_text, length, frequency) in enumerate(
        zip(*map(frame.column, ("dosed_at", "end", "length", "frequency")), strict=True)
    ):
        start, end, stated_h = starts[index], ends.values[index], duration_h(length)
        is_dated, once = index in ends.hour_assumed, frequency.upper() in _SINGLE_DOSE
        span_h = hours_between(start, end) if start and end and not is_dated else stated_h
        other_day = not is_missing(end_text) and end_text[:10] != start_text[:10]
        # An infusion may run past midnight, but not to a later day than its duration allows.
        outlasts = is_dated and not (
            infused and start and end and hours_between(start, end) - _LAST_HOUR <= (span_h or 0)
        )
        run: list[tuple[datetime, bool]] = []
        if stated_h is None and not is_missing(length):
            frame.error(index, "length", "is not a duration in weeks, days or less, such as PT30M or P4D")
        elif span_h and span_h < 0:
            frame.error(index, "end", "is before the dose started")
        elif start is None or (once and (infused or (not other_day and (span_h or 0) == stated_h))):
            pass
        elif (span_h or 0) > longest_h or (other_day and (span_h is None or outlasts)):
            run = _run(frame, index, start, end, is_dated, stated_h)
            span_h = stated_h if end and stated_h and stated_h <= longest_h else None
            if infused and not span_h and len(planned_h) == 1:
                span_h = max(planned_h)
        elif span_h is None and not once and not is_missing(frequency):
            frame.warn(index, "frequency", "is on a row with no end time, which is read as one dose")
        is_timed = not (is_dated or _END_OF_DAY.search(end_text))
        if len(run) > 1 and end and is_timed and not infused and hours_between(run[-1][0], end) < 4:
            run[-1] = end, False
        if (death := deaths.get(frame.cells["patient_id"][index])) and run[1:] and run[-1][1] and run[-1][0] > death.at:
            frame.warn(index, "patient_id", "died during this run of doses, so none is assumed after the death")
            run[1:] = [dose for dose in run[1:] if dose[0] <= death.at]
        found.count_rows(max(len(run), 1), frame.file)
        doses += [(index, at.isoformat(), assumed, span_h) for at, assumed in run] or [
            (index, start_text, False, span_h)
        ]
    if assumed_rows := [frame.rows[index] for index, _, assumed, _ in doses if assumed]:
        cause = f"{len(assumed_rows):,} doses have times that are assumed from EXDOSFRQ, and are marked hour_assumed"
        frame.add(Problem(cause, frame.file, assumed_rows[0], severity="warning"))
    single = frame.only([index for index, *_ in doses])
    single.cells["dosed_at"] = [at for _, at, _, _ in doses]
    single.cells["hour_assumed"] = ["yes" if assumed else "no" for _, _, assumed, _ in doses]
    single.cells["duration_h"] = [StoredNumber.of(hours) if infused and hours else "" for *_, hours in doses]
    return single


def _run(
    frame: Frame, index: int, start: datetime, end: datetime | None, is_dated: bool, stated_h: float | None
) -> list[tuple[datetime, bool]]:
    """Return the time of each dose of a run, and whether it is assumed."""
    frequency, column = frame.column("frequency")[index].upper(), "end" if end or not stated_h else "length"
    if not (interval_h := _interval_h(frequency)) or not (end or stated_h):
        lines = lines_to_add("sdtm.domains.EX.codes.EXDOSFRQ", {shown(frequency): "Q24H"})
        remedy = f"give each dose a row, or a frequency; if it is every 24 hours, {lines}" if frequency else ""
        frame.error(index, column, f"ends a run of doses whose times are not known; {remedy or 'give each dose a row'}")
        return []
    if end is None:
        count = math.ceil((stated_h or 0) / interval_h)
    elif is_dated:
        count = math.ceil((hours_between(start, end) + 1) / interval_h)
    else:
        # The last dose may have been given a little early, unless the end only stands for the end of a day.
        early = 0 if _END_OF_DAY.search(frame.column("end")[index]) else 1 / 4
        count = math.floor(hours_between(start, end) / interval_h + early) + 1
    if not 1 <= count <= MAX_DOSES:
        frame.error(index, column, f"ends a run that does not have from 1 to {MAX_DOSES} doses")
        return []
    return [(start + timedelta(hours=interval_h * number), number > 0) for number in range(count)]
