"""A simulated patient's records are made whole at enrolment. This module says what is known of them at a cut."""

from collections.abc import Sequence
from dataclasses import fields, replace
from datetime import datetime, timedelta
from itertools import chain

from rules.cut import DataAtCut, at_cut
from rules.follow_up import Course, courses
from rules.protocol import Protocol
from rules.records import TrialData


def joined(parts: Sequence[TrialData]) -> TrialData:
    names = (table.name for table in fields(TrialData))
    return TrialData(*(tuple(chain.from_iterable(getattr(part, name) for part in parts)) for name in names))


def by_patient(data: TrialData) -> list[TrialData]:
    """Split the records by patient, in the order of `data.patients`."""
    tables = fields(data)
    own: dict[str, list[list]] = {patient.patient_id: [[] for _ in tables] for patient in data.patients}
    for place, table in enumerate(tables):
        for row in getattr(data, table.name):
            own[row.patient_id][place].append(row)
    return [TrialData(*map(tuple, rows)) for rows in own.values()]


def known_at(data: TrialData, cut: datetime, assay_delay: timedelta) -> DataAtCut:
    """Cut the records, and also leave out the samples that the laboratory has not yet reported."""
    if assay_delay:
        assayed_by = cut - assay_delay
        data = replace(data, samples=tuple(sample for sample in data.samples if sample.sampled_at <= assayed_by))
    return at_cut(data, cut)


class RunningCourses:
    """This gives every patient's course at one cut after another, as `courses` would from all the records.

    A course that can no longer change is not worked out again.
    """

    def __init__(self, protocol: Protocol, assay_delay: timedelta) -> None:
        self._protocol, self._assay_delay = protocol, assay_delay
        self._changing: list[tuple[datetime, TrialData]] = []
        self._courses: dict[str, Course] = {}

    def add(self, records: TrialData) -> None:
        """Take one patient's records. Patients come in order of randomisation."""
        followed_to = records.patients[0].randomised_at + timedelta(hours=self._protocol.efficacy.follow_up_h)
        settled_at = max(followed_to, (records.latest_time() or followed_to) + self._assay_delay)
        self._changing.append((settled_at, records))

    def at(self, cut: datetime) -> list[Course]:
        """`cut` must be no earlier than the one before."""
        known = known_at(joined([records for _, records in self._changing]), cut, self._assay_delay)
        self._courses |= {course.patient.patient_id: course for course in courses(self._protocol, known)}
        self._changing = [(settled_at, records) for settled_at, records in self._changing if settled_at > cut]
        return list(self._courses.values())
