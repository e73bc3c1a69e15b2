"""This module turns patients' doses and samples into the subjects of the population PK/PD fit."""

from collections.abc import Sequence

import numpy as np

from models.pkpd.data import Observations, Subject
from rules.follow_up import Course
from rules.pkpd import Assay
from rules.protocol import CONTROL, Protocol
from rules.records import hours_between


def is_treated(course: Course) -> bool:
    """A patient is treated if randomised to a regimen, dosed yet or not, or if given the drug on control by mistake."""
    return course.patient.arm != CONTROL or bool(course.doses)


def subjects(protocol: Protocol, courses: Sequence[Course]) -> list[Subject]:
    """Return the patients of the fit, with times in hours from each one's first dose.

    They are the treated, and those controls who have samples of an output that moves without the drug.
    """
    modelled = [assay for assay in protocol.pkpd.assays.values() if assay.error]
    own_course = protocol.pkpd.with_own_course
    found = []
    for course in courses:
        treated = is_treated(course)
        if treated or any(sample.analyte in own_course for sample in course.samples):
            measured = {a.name: observations(course, a) for a in modelled if treated or a.name in own_course}
            found.append(Subject.of(course.patient.patient_id, course.dosing, measured, course.patient.covariates))
    return found


def observations(course: Course, assay: Assay) -> Observations:
    """A number under the limit of quantification is censored just as `BLQ` is, and one above the range from above."""
    origin = course.origin
    times_h, values, censored, above = [], [], [], []
    for sample in course.samples:
        if sample.analyte != assay.name:
            continue
        limit = sample.lloq or assay.lloq
        below = limit is not None and (sample.value is None or sample.value < limit)
        value = limit if below else sample.value
        if value is None:
            raise ValueError(f"patient {sample.patient_id} has a sample below a limit that is not given")
        times_h.append(hours_between(origin, sample.sampled_at))
        values.append(value)
        censored.append(below or sample.above_limit)
        above.append(sample.above_limit and not below)
    measured = np.array(times_h), np.array(values, dtype=float), np.array(censored, dtype=bool)
    return Observations(*measured, above=np.array(above)) if any(above) else Observations(*measured)
