"""Finds near duplicates: new rows that look like a stored record with a slightly changed time or identifier."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from datetime import datetime, timedelta

from app.intake.tables.layouts import TIME_COLUMNS
from app.intake.tables.rows import SourceRow
from app.intake.values.words import normalised_id
from app.problems import Problem
from rules.records import AdverseEvent, Dose, Patient, Record, Sample, Table

# A spreadsheet that saves a CSV file drops the seconds.
_SAME_TIME = timedelta(minutes=1)
# A corrected time zone, or a real hour in place of an assumed one, moves a time by less than this.
_CORRECTION = timedelta(hours=24)
# A dose whose time was assumed from a frequency is the same dose as one this near, and may be one that is further off.
_SAME_DOSE, _SIMILAR_DOSE = timedelta(hours=4), timedelta(hours=12)


def find_near_duplicates(table: Table, new: Sequence[SourceRow], absent: Sequence[Record]) -> Iterator[Problem]:
    """Report each new row that nearly duplicates one of `absent`, the stored records that the upload lacks.

    If both records are true, the sender can upload them together.
    """
    if table == "outcomes" or not (new and absent):
        return
    column = TIME_COLUMNS[table][0]
    of_kind, of_content = (_Timeline(absent, column, key) for key in (_kind, _content))
    for row in new:
        # Only a patient's first toxicity is modelled, so an event told twice gets no more than the warning below.
        similar = of_kind.near(row.record, _SAME_TIME) if table != "adverse_events" else None
        if similar and _may_be_rounded(getattr(similar, column), getattr(row.record, column)):
            if table == "patients":
                cause = (
                    f'has the randomisation of stored patient "{similar.patient_id}", and is taken as another patient'
                )
                yield row.warning("patient_id", f"{cause}; check that a spreadsheet has not changed the identifier")
            else:
                cause = f"is within a minute of a stored record ({_exactly(getattr(similar, column))})"
                remedy = "give the stored time with its seconds, or send both rows if both are true"
                yield row.problem(column, f"{cause}, and would count twice; {remedy}")
        elif (similar := of_kind.near(row.record, _SIMILAR_DOSE)) and _is_assumed_dose(similar, row.record):
            cause = f"may repeat a stored dose ({_exactly(getattr(similar, column))}), since one time was assumed"
            report = row.problem if of_kind.near(row.record, _SAME_DOSE) else row.warning
            yield report(column, f"{cause}; retract the stored one, or send both rows if both are true")
        elif similar := of_content.near(row.record, _CORRECTION):
            cause = f"is a new record, though a stored one ({_exactly(getattr(similar, column))}) has the same"
            remedy = "if it corrects that one's time, retract that one"
            yield row.warning(column, f"{cause} {'value' if table == 'samples' else 'term'}; {remedy}")


def _may_be_rounded(one: datetime, other: datetime) -> bool:
    """Say whether two times less than a minute apart could be one time, with its seconds or their fraction dropped."""
    return not (one.second and other.second) or abs(one - other) < timedelta(seconds=1)


def _is_assumed_dose(*records: Record) -> bool:
    return any(isinstance(record, Dose) and record.hour_assumed for record in records)


def _kind(record: Record) -> Hashable:
    if isinstance(record, Patient):
        return normalised_id(record.patient_id)
    if isinstance(record, AdverseEvent):
        return record.patient_id, record.term.casefold()
    return record.patient_id, record.analyte if isinstance(record, Sample) else ""


def _content(record: Record) -> Hashable:
    """Return what a repeated record would share, or None if repeats are normal, as for doses and censored values."""
    if isinstance(record, Sample) and record.value:
        return _kind(record), record.value
    return _kind(record) if isinstance(record, AdverseEvent) else None


def _exactly(moment: datetime) -> str:
    return moment.isoformat(" ").replace("+00:00", " UTC")


class _Timeline:
    """Groups records by a key, in order of time."""

    def __init__(self, records: Sequence[Record], column: str, key: Callable[[Record], Hashable]) -> None:
        self._column, self._key = column, key
        self._records: dict[Hashable, list[Record]] = defaultdict(list)
        for record in sorted(records, key=self._time):
            self._records[key(record)].append(record)
        self._records.pop(None, None)

    def _time(self, record: Record) -> datetime:
        return getattr(record, self._column)

    def near(self, record: Record, within: timedelta) -> Record | None:
        """Find a record with the same key less than `within` away. Records that both have a record_id never match."""
        others, time = self._records.get(self._key(record), ()), self._time(record)
        place = bisect_left(others, time, key=self._time)
        for other in others[max(place - 1, 0) : place + 1]:
            if abs(self._time(other) - time) < within and not (other.record_id and record.record_id):
                return other
        return None
