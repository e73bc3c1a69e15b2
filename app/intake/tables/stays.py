"""Holds the one rule for what is a discharge from the ICU, and puts a patient's rows together into one record.

A stay that ends in a transfer to another ICU, or in death, is no discharge. The discharge is the end of the first stay
that was not over at randomisation, and later stays are readmissions.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise
from typing import Any
from zoneinfo import ZoneInfo

from app.intake.files.frames import Frame
from app.intake.tables.extraction import Extraction
from app.intake.tables.layouts import TIME_COLUMNS
from app.intake.tables.mapping_language import CERTAIN_TRANSFER_H, TRANSFER_WITHIN_H, lines_to_add
from app.intake.tables.readers import read_past_times
from app.intake.text import is_missing, shown
from app.intake.values.times import in_words, same_day
from app.intake.values.words import YES_NO, read_flags
from app.problems import Problem
from rules.records import Table, hours_between

# Two discharges closer than this are more likely one discharge and its correction than two stays.
_SHORTEST_CYCLE_H = 24
_NOON = 12


@dataclass(frozen=True, order=True)
class Moment:
    at: datetime
    hour_assumed: bool


@dataclass(frozen=True)
class Stay:
    """A stay in an ICU, and the row that tells of it. Its start may be unknown, and its end is None while it lasts."""

    start: Moment | None
    end: Moment | None
    frame: Frame
    index: int
    transferred: bool = False


def moments(frame: Frame, column: str, found: Extraction, *, dates: bool) -> dict[int, Moment]:
    """Parse a column of times before its table is read, and return the valid ones by index.

    If the protocol assumes no hour, a date alone is refused later, and only if it ends up in a record.
    """
    protocol = found.protocol
    if dates and protocol.data.assumed_hour is None:
        protocol = protocol.model_copy(update={"data": protocol.data.model_copy(update={"assumed_hour": _NOON})})
    times = read_past_times(frame, column, protocol, found.now, dates=dates)
    return {
        index: Moment(time, index in times.hour_assumed)
        for index, time in enumerate(times.values)
        if time and (index, column) not in frame.reported
    }


def set_times(frame: Frame, columns: Mapping[str, Iterable[Moment | None]], found: Extraction) -> None:
    """Write times that were gathered from other rows into a frame."""
    assumed = [bool(YES_NO.get(cell.lower())) for cell in frame.column("hour_assumed")]
    zone, has_hour = ZoneInfo(found.protocol.time_zone), found.protocol.data.assumed_hour is not None
    for column, times in columns.items():
        frame.cells[column] = []
        for index, moment in enumerate(times):
            is_date = moment is not None and moment.hour_assumed
            written = moment and (moment.at.astimezone(zone).date() if is_date and not has_hour else moment.at)
            frame.cells[column].append(written.isoformat() if written else "")
            assumed[index] |= is_date
    frame.cells["hour_assumed"] = ["yes" if flag else "no" for flag in assumed]


class Discharges:
    """Settles each patient's discharge, and collects their readmissions."""

    def __init__(self, found: Extraction) -> None:
        self._found = found
        self._later: list[tuple[str, Stay]] = []
        self._in_icu: set[str] = set()

    def is_in_icu(self, patient_id: str) -> bool:
        """Say whether a patient who has been settled has a stay with no end."""
        return patient_id in self._in_icu

    def settle(
        self, patient_id: str, stays: Sequence[Stay], died: Moment | None, randomised_at: datetime | None = None
    ) -> tuple[Moment | None, Moment | None]:
        """Return the patient's discharge, if any, and their death, whose time the end of a stay may give."""
        joined = self._without_transfers(patient_id, stays)
        current = [stay for stay in joined if not (randomised_at and stay.end and stay.end.at < randomised_at)]
        # If every stay was over by then, the last is kept, for the check on the order of events to report.
        current = current or joined[-1:]
        if died and current and (end := current[-1].end) and self._coincide(end, died):
            if end != died:
                cause = "ends on the day of their death, and one is a date alone, so it is read as that death"
                self._query(patient_id, current[-1], f"{cause}; if they left alive, give both times")
            died = min(died, end, key=lambda moment: moment.hour_assumed)
            current[-1] = replace(current[-1], end=None)
        elif current and current[-1].end is None:
            self._in_icu.add(patient_id)
        self._later += [(patient_id, stay) for stay in current[1:]]
        return current[0].end if current else None, died

    def add_readmissions(self) -> None:
        """Fill the readmissions table where the protocol uses it, and otherwise warn of each later stay."""
        found, by_source = self._found, defaultdict(list)
        has_table = any(table == "readmissions" for table, _ in found.frames)
        for patient_id, stay in self._later:
            if not found.protocol.efficacy.sustained_h:
                self._query(patient_id, stay, "is a readmission, and only the first discharge counts")
            elif stay.start:
                by_source[stay.frame.file].append((stay.frame.rows[stay.index], patient_id, stay))
            elif has_table:
                self._query(patient_id, stay, "is a readmission with no start, so the readmissions table must have it")
            else:
                cause = "is a readmission, and efficacy.sustained_h needs its start; give admitted_at, or readmissions"
                self._query(patient_id, stay, cause, "error")
        for file, later in by_source.items():
            rows, patient_ids, stays = zip(*sorted(later, key=lambda entry: entry[0]), strict=True)
            frame = Frame(file, list(rows), {"patient_id": list(patient_ids)})
            set_times(
                frame, {"readmitted_at": [s.start for s in stays], "discharged_at": [s.end for s in stays]}, found
            )
            found.frames.append(("readmissions", frame))

    def _coincide(self, one: Moment, other: Moment) -> bool:
        if one.hour_assumed or other.hour_assumed:
            return same_day(one.at, other.at, self._found.protocol)
        return one.at == other.at

    def _without_transfers(self, patient_id: str, stays: Sequence[Stay]) -> list[Stay]:
        """Return the stays in order, with each run of transfers made into one stay."""
        joined: list[Stay] = []
        # A start that is a date alone may come out after that day's other times, so the ends give the order.
        for stay in sorted(stays, key=lambda s: (s.end is None, s.end or s.start or Moment(self._found.now, False))):
            last = joined[-1] if joined else None
            if last and (last.end is None or last.end == stay.end or self._is_transfer(patient_id, last, stay)):
                joined[-1] = replace(stay, start=min(filter(None, (last.start, stay.start)), default=None))
            else:
                joined.append(stay)
        if joined and joined[-1].transferred and joined[-1].end:
            self._query(patient_id, joined[-1], "ends in a transfer, so the patient counts as still in an ICU")
            joined[-1] = replace(joined[-1], end=None)
        return joined

    def _is_transfer(self, patient_id: str, last: Stay, stay: Stay) -> bool:
        if last.transferred or not (last.end and stay.start):
            return last.transferred
        gap_h = hours_between(last.end.at, stay.start.at)
        if last.end.hour_assumed or stay.start.hour_assumed:
            is_transfer, gap = gap_h < 0 or self._coincide(last.end, stay.start), "on the day that the last one ends"
        else:
            is_transfer, gap = gap_h <= self._found.mapping.transfer_within_h, f"{gap_h:.1f} h after the last one ends"
            if abs(gap_h) <= CERTAIN_TRANSFER_H:
                return is_transfer
            if not is_transfer and gap_h <= TRANSFER_WITHIN_H:
                lines = lines_to_add("transfer_within_h", TRANSFER_WITHIN_H)
                self._query(patient_id, stay, f"starts {gap}, which counts as a discharge; for a transfer, {lines}")
        if is_transfer:
            self._query(patient_id, stay, f"starts {gap}, and is read as a transfer; is it a readmission?")
        return is_transfer

    def _query(self, patient_id: str, stay: Stay, cause: str, severity: Any = "warning") -> None:
        name, row = shown(patient_id), stay.frame.rows[stay.index]
        cause = f"this ICU stay of patient {name} {cause}"
        self._found.problems.append(Problem(cause, stay.frame.file, row, patient_id=name, severity=severity))


def with_stays_settled(frames: Sequence[Frame], found: Extraction) -> list[Frame]:
    """Return outcomes in which a patient who has a row for each stay, a transfer, or a death on the day that their stay
    ended, has one settled row.
    """
    settled = []
    for frame in frames:
        columns = [frame.column(name) for name in ("patient_id", "discharged_at", "admitted_at")]
        counts = Counter(stay[0] for stay in set(zip(*columns, strict=True)))
        moved = zip(columns[0], read_flags(frame, "transferred"), strict=True)
        several = {patient_id for patient_id, flag in moved if flag or counts[patient_id] > 1}
        several.update(columns[0][index] for index in _ends_on_day_of_death(frame, found))
        # Rows that have a record_id are each a record, so two of them are never put together.
        identified = zip(columns[0], frame.column("record_id"), strict=True)
        several -= {"", *(patient_id for patient_id, record_id in identified if record_id and counts[patient_id] > 1)}
        if several:
            stays = frame.only([index for index, patient_id in enumerate(columns[0]) if patient_id in several])
            stays.problems = []
            settled.append(gathered("outcomes", [stays], found))
            frame = frame.only([index for index, patient_id in enumerate(columns[0]) if patient_id not in several])
        settled.append(frame)
    return settled


def _times_in(frame: Frame, column: str, found: Extraction) -> dict[int, Moment]:
    """Parse a column of times, and leave its faults to be reported when the table is read."""
    scratch = replace(frame, cells=dict(frame.cells), problems=[], failed=set(), reported=set())
    return moments(scratch, column, found, dates=True)


def _ends_on_day_of_death(frame: Frame, found: Extraction) -> list[int]:
    """Find the rows in which only an assumed hour tells the discharge from the death."""
    deaths = _times_in(frame, "died_at", found)
    ends = _times_in(frame, "discharged_at", found) if deaths else {}
    return [
        index
        for index, end in ends.items()
        if (died := deaths.get(index))
        and (end.hour_assumed or died.hour_assumed)
        and end.at != died.at
        and same_day(end.at, died.at, found.protocol)
    ]


def gathered(table: Table, parts: Sequence[Frame], found: Extraction) -> Frame:
    """Put each patient's rows together into one. Values must agree, but for their stays and the latest last_seen_at."""
    values: dict[str, dict[str, Any]] = defaultdict(dict)
    stays: dict[str, list[Stay]] = defaultdict(list)
    first_rows: dict[str, int] = {}
    of_stays = ("admitted_at", "discharged_at", "transferred")
    for part in parts:
        patient_ids = part.column("patient_id")
        for column in [name for name in part.cells if name not in ("patient_id", "time_zone", *of_stays)]:
            cells: dict[int, Any] = {i: cell for i, cell in enumerate(part.cells[column]) if not is_missing(cell)}
            if column in TIME_COLUMNS[table]:
                cells = moments(part, column, found, dates=table == "outcomes")
            elif column in ("died", "hour_assumed"):
                cells = {index: "yes" for index, flag in enumerate(read_flags(part, column)) if flag}
            for index, value in cells.items():
                known = values[patient_ids[index]].setdefault(column, value)
                first_rows.setdefault(patient_ids[index], part.rows[index])
                if column == "last_seen_at":
                    values[patient_ids[index]][column] = max(known, value)
                elif known != value:
                    earlier = in_words(known.at) if isinstance(known, Moment) else shown(known)
                    part.error(index, column, f"differs from this patient's other value, {earlier}")
        starts, ends = (moments(part, column, found, dates=True) for column in of_stays[:2])
        moved = read_flags(part, "transferred")
        for index in sorted(starts | ends):
            stays[patient_ids[index]].append(Stay(starts.get(index), ends.get(index), part, index, moved[index]))
            first_rows.setdefault(patient_ids[index], part.rows[index])
    _settle_all(stays, values, found)
    failed = {part.column("patient_id")[index]: part.rows[index] for part in parts for index in part.failed}
    first_rows = failed | first_rows
    ids = sorted(first_rows, key=first_rows.__getitem__)
    frame = Frame(parts[0].file, [first_rows[i] for i in ids], {"patient_id": ids}, separator=parts[0].separator)
    for part in parts:
        found.problems += part.problems
        frame.headings |= part.headings
        frame.notes |= {column: note for column, note in part.notes.items() if not column.endswith("_at")}
        frame.named_by_mapping |= part.named_by_mapping
        frame.cells |= {c: [values[i].get(c, "") for i in ids] for c in part.cells if c != "patient_id"}
    times = [column for column in TIME_COLUMNS[table] if column in frame.cells]
    set_times(frame, {column: [values[i].get(column) for i in ids] for column in times}, found)
    frame.failed = {index for index, patient_id in enumerate(ids) if patient_id in failed}
    frame.reported = {(index, column) for index in frame.failed for column in frame.cells}
    return frame


def _settle_all(stays: Mapping[str, list[Stay]], values: Mapping[str, dict[str, Any]], found: Extraction) -> None:
    discharges = Discharges(found)
    randomised = {
        frame.cells["patient_id"][index]: moment.at
        for table, frame in found.frames
        if table == "patients" and stays
        for index, moment in _times_in(frame, "randomised_at", found).items()
    }
    for patient_id, own in stays.items():
        ended = sorted(((stay.end, stay) for stay in own if stay.end), key=lambda pair: pair[0])
        for (before, earlier), (end, stay) in pairwise(ended):
            if 0 < hours_between(before.at, end.at) < _SHORTEST_CYCLE_H and not (stay.start or earlier.transferred):
                cause = f"differs from this patient's other value, {in_words(before.at)}; keep the right one"
                stay.frame.error(stay.index, "discharged_at", cause)
        died, left = values[patient_id].get("died_at"), own[0].end
        is_one_stay = len({stay.end for stay in own}) == 1 and not any(stay.transferred for stay in own)
        if is_one_stay and died and left and left.at == died.at:
            # This is stored as it was given, since a discharge at the instant of death counts as a death in the ICU.
            values[patient_id]["discharged_at"] = left
        else:
            ends = discharges.settle(patient_id, own, died, randomised.get(patient_id))
            values[patient_id]["discharged_at"], values[patient_id]["died_at"] = ends
    discharges.add_readmissions()
