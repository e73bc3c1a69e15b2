"""This module turns patients' doses and samples into the subjects of the population PK/PD fit."""

from collections.abc import Sequence

from models.pkpd.data import Subject
from rules.follow_up import Course
from rules.protocol import CONTROL, Protocol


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
            measured = {a.name: course.observations(a) for a in modelled if treated or a.name in own_course}
            found.append(Subject.of(course.patient.patient_id, course.dosing, measured, course.patient.covariates))
    return found
