"""This module turns patients' doses and samples into the subjects of the population PK/PD fit."""

from collections.abc import Sequence

import numpy as np

from models.pkpd.data import Observations, Subject
from rules.follow_up import Course
from rules.protocol import CONTROL, Protocol
from rules.records import Analyte, hours_between


def is_treated(course: Course) -> bool:
    """A patient is treated if randomised to a regimen, dosed yet or not, or if given the drug on control by mistake."""
    return course.patient.arm != CONTROL or bool(course.doses)


def subjects(protocol: Protocol, courses: Sequence[Course]) -> list[Subject]:
    """The treated patients, with times in hours from each one's first dose."""
    pkpd = protocol.pkpd
    return [
        Subject(
            course.patient.patient_id,
            course.dosing,
            _observations(course, "pk", pkpd.pk_lloq),
            _observations(course, "pd", pkpd.pd_lloq) if pkpd.pd_error else Observations(),
            course.patient.covariates,
        )
        for course in courses
        if is_treated(course)
    ]


def _observations(course: Course, analyte: Analyte, protocol_lloq: float | None) -> Observations:
    """A number under the limit of quantification is censored just as `BLQ` is."""
    origin = course.origin
    times_h, values, censored = [], [], []
    for sample in course.samples:
        if sample.analyte != analyte:
            continue
        limit = sample.lloq or protocol_lloq
        below = limit is not None and (sample.value is None or sample.value < limit)
        value = limit if below else sample.value
        if value is None:
            raise ValueError(f"patient {sample.patient_id} has a sample below a limit that is not given")
        times_h.append(hours_between(origin, sample.sampled_at))
        values.append(value)
        censored.append(below)
    return Observations(np.array(times_h), np.array(values, dtype=float), np.array(censored, dtype=bool))
