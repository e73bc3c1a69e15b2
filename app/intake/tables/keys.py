"""Which record a row is a version of, so that a correction replaces it and no fact is counted twice."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from itertools import count
from operator import attrgetter
from typing import Any

from pydantic_core import to_jsonable_python

from app.intake import limits
from app.intake.tables.near_duplicates import resent
from app.intake.tables.rows import Batch, RecordsByKey, SourceRow
from app.problems import Problem
from rules.records import AdverseEvent, Dose, Record, Sample, Table

_NOUNS: Mapping[Table, str] = {
    "patients": "patient",
    "doses": "dose (same patient and time)",
    "samples": "sample",
    "adverse_events": "event (same patient, time and term)",
    "outcomes": "patient's outcome",
}


def natural_key(record: Record) -> str:
    """The patient, with the time and the analyte or term where a table has them. Replicates share one."""
    return _natural_keys([record])[0]


def record_key(record: Record, replicate: int = 1) -> str:
    """A patient's key is their patient_id, unless the row has a record_id."""
    return record_keys([record], replicate)[0]


def record_keys(records: Sequence[Record], replicate: int = 1) -> list[str]:
    """The keys of one table's records, which are quicker to make together."""
    ending = f"\t{replicate}" if records and isinstance(records[0], Sample) else ""
    pairs = zip(records, _natural_keys(records), strict=True)
    return [f"\t{record.record_id}" if record.record_id else key + ending for record, key in pairs]


def _natural_keys(records: Sequence[Any]) -> list[str]:
    if not records:
        return []
    # Names hold no control characters, so a tab cannot be part of one.
    if isinstance(records[0], Sample):
        return [f"{r.patient_id}\t{time}\t{r.analyte}" for r, time in _with_iso(records, "sampled_at")]
    if isinstance(records[0], Dose):
        return [f"{r.patient_id}\t{time}" for r, time in _with_iso(records, "dosed_at")]
    if isinstance(records[0], AdverseEvent):
        return [f"{r.patient_id}\t{time}\t{r.term.casefold()}" for r, time in _with_iso(records, "onset_at")]
    return [record.patient_id for record in records]


def _with_iso(records: Sequence[Any], name: str) -> Iterator[tuple[Any, str]]:
    """Each record with what `isoformat` gives for one of its times. Calling that on each is much slower."""
    spelt = "\n".join(to_jsonable_python(list(map(attrgetter(name), records))))
    return zip(records, spelt.replace("Z", "+00:00").split("\n"), strict=True)


def _by_value(record: Record) -> tuple[bool, float, float]:
    if not isinstance(record, Sample):
        return False, 0.0, 0.0
    return record.value is not None, record.value or 0.0, record.lloq or 0.0


def _differences(one: Record, other: Record) -> list[str]:
    return [f.name for f in fields(one) if f.name != "record_id" and getattr(one, f.name) != getattr(other, f.name)]


def _same_fact(one: Record, other: Record) -> bool:
    if isinstance(one, Sample) and isinstance(other, Sample):
        return one.value == other.value
    return not _differences(one, other)


def identify(table: Table, rows: Sequence[SourceRow]) -> tuple[list[SourceRow], list[Problem]]:
    """One row per record. The rows come with `record_key`'s keys, and replicates are numbered here."""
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
        kept = [first]
        origins = {_by_value(first.record): first}
        for row in others:
            origin = origins.setdefault(_by_value(row.record), row) if replicates else first
            # A sample found again in another file was sent twice; within one file it was measured twice.
            if replicates and row.is_beside(origin):
                kept.append(row)
                continue
            dropped.add(id(row))
            problems.append(_repeat(table, origin, row))
        for number, row in enumerate(sorted(kept, key=lambda row: _by_value(row.record)), 1):
            row.key = record_key(row.record, number)
    return [row for row in rows if id(row) not in dropped], problems


def _repeat(table: Table, first: SourceRow, row: SourceRow) -> Problem:
    place = f"row {first.row}" if row.is_beside(first) else first.place
    differing = _differences(first.record, row.record)
    if not differing:
        return row.warning("patient_id", f"repeats {place} exactly, and is counted once")
    noun = "record_id" if row.record.record_id else _NOUNS[table]
    column = next((name for name in differing if name not in ("covariates", "hour_assumed")), "patient_id")
    cause = f"makes two different rows for one {noun}: {place} differs in {', '.join(differing)}; keep the right one"
    return row.problem(column, cause)


def double_counts(table: Table, rows: Sequence[SourceRow]) -> Iterator[Problem]:
    """Among one patient's records, those that tell one fact under two keys. Stored records come first in `rows`."""
    if len(rows) < 2 or not any(row.record.record_id or not row.row for row in rows):
        return
    seen: dict[tuple[str, object], SourceRow] = {}
    for row, natural in zip(rows, _natural_keys([row.record for row in rows]), strict=True):
        fact = (natural, row.record.value if isinstance(row.record, Sample) else None)
        first = seen.setdefault(fact, row)
        ids = [r.record.record_id for r in (first, row)]
        if first is row or (table == "samples" and bool(ids[0]) == bool(ids[1])):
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


class _Matcher:
    def __init__(
        self, table: Table, sent: Sequence[SourceRow], stored: Mapping[str, Record], problems: list[Problem]
    ) -> None:
        self.rows = [SourceRow(row.record, row.key, row.file, row.row, row.frame) for row in sent]
        self._stored, self._problems = stored, problems
        by_id = {record.record_id: key for key, record in stored.items() if record.record_id}
        waiting: dict[str, list[SourceRow]] = defaultdict(list)
        claimed = set()
        for row, natural in zip(self.rows, _natural_keys([row.record for row in sent]), strict=True):
            if row.record.record_id and row.record.record_id in by_id:
                row.key = by_id[row.record.record_id]
                claimed.add(row.key)
                self._check_owner(row)
            else:
                waiting[natural].append(row)
        patients = {row.record.patient_id for group in waiting.values() for row in group}
        candidates: dict[str, list[str]] = defaultdict(list)
        unclaimed = {
            key: record
            for key, record in stored.items()
            if (record.patient_id in patients or table == "patients") and key not in claimed
        }
        for key, natural in zip(unclaimed, _natural_keys(list(unclaimed.values())), strict=True):
            candidates[natural].append(key)
        new: list[SourceRow] = []
        for natural, group in waiting.items():
            unmatched = self._match(group, candidates.get(natural, []))
            self._give_free_keys(unmatched)
            new += unmatched if natural not in candidates else ()
        absent = [stored[key] for keys in candidates.values() for key in keys]
        problems += limits.listed(resent(table, new, absent))

    def _check_owner(self, row: SourceRow) -> None:
        """Sites that each number their rows from 1 must not overwrite one another's."""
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
            same = (key for key in self._open_to(row, keys) if _same_fact(row.record, self._stored[key]))
            if (key := next(same, None)) is None:
                changed.append(row)
            else:
                self._take(row, key, keys)
        new = []
        for place, row in enumerate(changed):
            choices = list(self._open_to(row, keys))
            if len(choices) > len(changed) - place:
                cause = f"could correct any of {len(choices)} stored records of that time; send them all together"
                self._problems.append(row.problem("value" if isinstance(row.record, Sample) else "patient_id", cause))
            if choices:
                self._take(row, choices[0], keys)
            else:
                new.append(row)
        return new

    def _open_to(self, row: SourceRow, keys: Iterable[str]) -> Iterator[str]:
        """Two record_ids are two records."""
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
