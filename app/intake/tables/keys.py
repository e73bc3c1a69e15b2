"""Gives each row the key of its record, so that a correction replaces the old version and nothing is counted twice."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from itertools import count
from typing import assert_never

from app.intake import limits
from app.intake.tables.near_duplicates import find_near_duplicates
from app.intake.tables.rows import Batch, RecordsByKey, SourceRow
from app.problems import Problem
from rules.records import AdverseEvent, Dose, Outcome, Patient, Readmission, Record, Sample, Table, time_columns

_NOUNS: Mapping[Table, str] = {
    "patients": "patient",
    "doses": "dose (same patient and time)",
    "samples": "sample",
    "adverse_events": "event (same patient, time and term)",
    "outcomes": "patient's outcome",
    "readmissions": "readmission (same patient and time)",
}


def natural_key(record: Record) -> str:
    """Return what identifies a record that has no record_id. Replicate samples share a natural key.

    Keys are stored, so their spelling must never change. Names hold no control characters, so a tab separates the
    parts safely.
    """
    match record:
        case Patient() | Outcome():
            return record.patient_id
        case Dose():
            return f"{record.patient_id}\t{record.dosed_at.isoformat()}"
        case Sample():
            return f"{record.patient_id}\t{record.sampled_at.isoformat()}\t{record.analyte}"
        case AdverseEvent():
            return f"{record.patient_id}\t{record.onset_at.isoformat()}\t{record.term.casefold()}"
        case Readmission():
            return f"{record.patient_id}\t{record.readmitted_at.isoformat()}"
        case _:
            # A new table must declare its key above. Until it does, mypy and this line both fail.
            assert_never(record)


def record_key(record: Record, replicate: int = 1) -> str:
    """Return a new record's key: its record_id, or else its natural key, numbered for a replicate or a regrading."""
    natural = natural_key(record)
    if record.record_id:
        return f"\t{record.record_id}"
    return f"{natural}\t{replicate}" if isinstance(record, Sample) or replicate > 1 else natural


def _by_value(record: Record) -> tuple[bool, float, float]:
    if not isinstance(record, Sample):
        return False, getattr(record, "grade", 0.0), 0.0
    return record.value is not None, record.value or 0.0, record.lloq or 0.0


def _differences(one: Record, other: Record) -> list[str]:
    return [f.name for f in fields(one) if f.name != "record_id" and getattr(one, f.name) != getattr(other, f.name)]


def _same_fact(one: Record, other: Record) -> bool:
    if isinstance(one, Sample) and isinstance(other, Sample):
        return one.value == other.value
    return not _differences(one, other)


def deduplicate(table: Table, rows: Sequence[SourceRow]) -> tuple[list[SourceRow], list[Problem]]:
    """Keep one row per record, and report the repeats.

    The rows arrive with `record_key`'s keys. Replicate samples, and an event's different grades, are kept, and are
    numbered here.
    """
    if len({row.key for row in rows}) == len(rows):
        return list(rows), []
    counts = Counter(row.key for row in rows)
    groups: dict[str, list[SourceRow]] = defaultdict(list)
    for row in rows:
        if counts[row.key] > 1:
            groups[row.key].append(row)
    problems: list[Problem] = []
    dropped: set[int] = set()
    for first, *others in groups.values():
        replicates = table == "samples" and not first.record.record_id
        regraded = table == "adverse_events" and not first.record.record_id
        kept = [first]
        origins = {_by_value(first.record): first}
        for row in others:
            origin = origins.setdefault(_by_value(row.record), row) if replicates or regraded else first
            # A sample found again in another file was sent twice; within one file it was measured twice.
            if origin is row or (replicates and row.shares_sheet_with(origin)):
                kept.append(row)
                continue
            dropped.add(id(row))
            problems.append(_repeat(table, origin, row))
        for number, row in enumerate(sorted(kept, key=lambda row: _by_value(row.record)), 1):
            row.key = record_key(row.record, number)
    return [row for row in rows if id(row) not in dropped], problems


def _repeat(table: Table, first: SourceRow, row: SourceRow) -> Problem:
    place = f"row {first.row}" if row.shares_sheet_with(first) else first.place
    differing = _differences(first.record, row.record)
    if not differing:
        return row.warning("patient_id", f"repeats {place} exactly, and is counted once")
    noun = "record_id" if row.record.record_id else _NOUNS[table]
    column = next((name for name in differing if name not in ("covariates", "hour_assumed")), "patient_id")
    cause = f"makes two different rows for one {noun}: {place} differs in {', '.join(differing)}; keep the right one"
    return row.problem(column, cause)


def double_counts(table: Table, rows: Sequence[SourceRow]) -> Iterator[Problem]:
    """Report a patient's records that state the same fact under two keys. Stored records come first in `rows`."""
    if len(rows) < 2 or not any(row.record.record_id or not row.row for row in rows):
        return
    seen: dict[tuple[str, object], SourceRow] = {}
    for row in rows:
        fact = (natural_key(row.record), row.record.value if isinstance(row.record, Sample) else None)
        first = seen.setdefault(fact, row)
        ids = [r.record.record_id for r in (first, row)]
        is_regraded = table == "adverse_events" and not any(ids) and _by_value(first.record) != _by_value(row.record)
        if first is row or is_regraded or (table == "samples" and bool(ids[0]) == bool(ids[1])):
            continue
        known_as = f"record_id {ids[0]}" if ids[0] else "no record_id"
        cause = f"is the same {_NOUNS[table]} as in {first.place}, which has {known_as}"
        column = "record_id" if ids[1] else "patient_id"
        if table == "adverse_events" and all(ids) and _differences(first.record, row.record):
            yield row.warning(column, f"{cause}; both are kept")
        else:
            yield row.problem(column, f"{cause}; it would count twice, so send it once, under one identifier")


def match_stored(batch: Batch, stored: RecordsByKey) -> Batch:
    """Give each row the key of the stored record that it is a version of, and the other rows keys that are free.

    A row matches by its record_id, or else by its natural key. So a record may gain a record_id, and keeps it when a
    later row leaves it off. Among replicates an equal value matches first.
    """
    rows: dict[Table, Sequence[SourceRow]] = {}
    problems = list(batch.problems)
    for table, sent in batch.rows.items():
        rows[table] = _Matcher(table, sent, stored[table], problems).rows if sent and stored.get(table) else sent
    return replace(batch, rows=rows, problems=problems)


def with_stored_values(batch: Batch, stored: RecordsByKey) -> Batch:
    """Give each row of a matched batch the stored values of the columns that its file lacks."""
    rows = {
        table: [replace(row, record=_kept(row, stored[table].get(row.key))) for row in sent]
        for table, sent in batch.rows.items()
    }
    return replace(batch, rows=rows)


def _kept(row: SourceRow, old: Record | None) -> Record:
    new, columns = row.record, row.frame.cells if row.frame else None
    if old is None or columns is None:
        return new
    kept = {field.name: getattr(old, field.name) for field in fields(new) if field.name not in columns}
    kept.pop("above_limit", None)
    if isinstance(new, Patient):
        kept["covariates"] = {name: x for name, x in kept["covariates"].items() if name not in columns} | {
            **new.covariates
        }
    if isinstance(new, Sample) and new.value is None and new.lloq:
        kept.pop("lloq", None)
    if "hour_assumed" in kept:
        has_old_time = any(time and name not in columns for name, time in _times(old).items())
        kept["hour_assumed"] = getattr(new, "hour_assumed", False) or (kept["hour_assumed"] and has_old_time)
    return replace(new, **kept)


def _times(record: Record) -> dict[str, object]:
    return {name: getattr(record, name) for name in time_columns(record)}


class _Matcher:
    """Matches one table's uploaded rows to its stored records. `rows` holds copies of them, with their final keys."""

    def __init__(
        self, table: Table, sent: Sequence[SourceRow], stored: Mapping[str, Record], problems: list[Problem]
    ) -> None:
        self.rows = [SourceRow(row.record, row.key, row.file, row.row, row.frame) for row in sent]
        self._stored, self._problems = stored, problems
        by_id = {record.record_id: key for key, record in stored.items() if record.record_id}
        waiting: dict[str, list[SourceRow]] = defaultdict(list)
        claimed = set()
        for row in self.rows:
            if row.record.record_id and row.record.record_id in by_id:
                row.key = by_id[row.record.record_id]
                claimed.add(row.key)
                self._check_owner(row)
            else:
                waiting[natural_key(row.record)].append(row)
        patients = {row.record.patient_id for group in waiting.values() for row in group}
        candidates: dict[str, list[str]] = defaultdict(list)
        for key, record in stored.items():
            if (record.patient_id in patients or table == "patients") and key not in claimed:
                candidates[natural_key(record)].append(key)
        new: list[SourceRow] = []
        for natural, group in waiting.items():
            unmatched = self._match(group, candidates.get(natural, []))
            self._give_free_keys(unmatched)
            new += unmatched if natural not in candidates else ()
        absent = [stored[key] for keys in candidates.values() for key in keys]
        problems += limits.listed(find_near_duplicates(table, new, absent))

    def _check_owner(self, row: SourceRow) -> None:
        """Refuse a record_id that belongs to another patient's record, as when each site numbers its rows from 1."""
        old = self._stored[row.key]
        if old.patient_id != row.record.patient_id and len(_differences(old, row.record)) > 1:
            cause = f"belongs to a different record, of patient {old.patient_id}, which this row would replace"
            remedy = "give each record an identifier that is unique in the trial, or correct the patient first"
            self._problems.append(row.problem("record_id", f"{cause}; {remedy}"))

    def _match(self, group: list[SourceRow], keys: list[str]) -> list[SourceRow]:
        """Pairs rows with the stored records that share their natural key, and returns the rows left over.

        The keys left over stay in `keys`.
        """
        keys.sort(key=lambda key: _by_value(self._stored[key]))
        changed = []
        for row in sorted(group, key=lambda row: _by_value(row.record)):
            same = (key for key in self._matchable(row, keys) if _same_fact(row.record, self._stored[key]))
            if (key := next(same, None)) is None:
                changed.append(row)
            else:
                self._take(row, key, keys)
        new = []
        for place, row in enumerate(changed):
            choices = list(self._matchable(row, keys))
            if len(choices) > len(changed) - place:
                cause = f"could correct any of {len(choices)} stored records of that time; send them all together"
                self._problems.append(row.problem("value" if isinstance(row.record, Sample) else "patient_id", cause))
            if choices:
                self._take(row, choices[0], keys)
            else:
                new.append(row)
        return new

    def _matchable(self, row: SourceRow, keys: Iterable[str]) -> Iterator[str]:
        """Return the keys that the row may match. A row and a record with different record_ids never match."""
        return (key for key in keys if not (row.record.record_id and self._stored[key].record_id))

    def _take(self, row: SourceRow, key: str, keys: list[str]) -> None:
        keys.remove(key)
        row.key = key
        if record_id := self._stored[key].record_id:
            row.record = replace(row.record, record_id=record_id)

    def _give_free_keys(self, rows: list[SourceRow]) -> None:
        taken: set[str] = set()
        for row in rows:
            if row.key in self._stored or row.key in taken:
                stem = natural_key(row.record)
                options = (f"{stem}\t{number}" for number in count(1))
                row.key = next(key for key in options if key not in self._stored and key not in taken)
            taken.add(row.key)
