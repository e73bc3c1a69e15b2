"""Data gaps: what is missing from each patient's records at the cut, and what the models do without it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

from rules.analysis.result import DataGap
from rules.analysis.subjects import is_treated
from rules.follow_up import ENTRY_GRACE_H, Course, FollowUpWindow, follow_up_owed, lasting_outcome, sustained_window
from rules.protocol import CONTROL, Protocol
from rules.records import hours_between

_FOLLOW_UP = {"efficacy": "follow-up", "toxicity": "follow-up for toxicity after discharge"}


@dataclass(frozen=True)
class Gap:
    """One gap in a patient's records. `kind` reads the same for all who have it; `detail` adds this one's figures."""

    patient_id: str
    kind: str
    detail: str | None = None


def data_gaps(protocol: Protocol, courses: Sequence[Course], cut: datetime) -> list[DataGap]:
    """List the gaps as an analysis's JSON gives them."""
    return [DataGap(patient_id=gap.patient_id, gap=gap.detail or gap.kind) for gap in find_gaps(protocol, courses, cut)]


def find_gaps(protocol: Protocol, courses: Sequence[Course], cut: datetime) -> Iterator[Gap]:
    covariates = protocol.pkpd.covariate_names
    for course in courses:
        yield from _follow_up_gaps(protocol, course, cut)
        if (window := unconfirmed_discharge(protocol, course)) and window.is_overdue(None, cut):
            yield Gap(
                course.patient.patient_id, f"not followed for {window.length_h:g} h after a discharge that counts"
            )
        yield from (Gap(course.patient.patient_id, kind) for kind in _exposure_gaps(covariates, course, cut))


def unconfirmed_discharge(protocol: Protocol, course: Course) -> FollowUpWindow | None:
    """The period after discharge through which this patient has yet to be followed, under `sustained_h`."""
    if not (course.outcome and protocol.efficacy.sustained_h):
        return None
    lasting = lasting_outcome(course.outcome, course.readmissions, protocol.efficacy.sustained_h)
    return sustained_window(protocol, lasting, course.patient.randomised_at)


def _follow_up_gaps(protocol: Protocol, course: Course, cut: datetime) -> Iterator[Gap]:
    patient, efficacy, toxicity = course.patient, course.efficacy, course.toxicity
    if efficacy is None:
        yield Gap(patient.patient_id, "no outcome row, so nothing is known of discharge")
        return
    window = follow_up_owed(
        protocol,
        patient.randomised_at,
        course.origin if course.doses else None,
        discharged=efficacy.event,
        had_toxicity=bool(toxicity and toxicity.event),
    )
    if window is None:
        return
    if window.endpoint == "toxicity" and toxicity:
        behind_h = window.behind_h(toxicity.time_h, course.left_at or cut)
    else:
        behind_h = None if course.withdrew else window.behind_h(efficacy.time_h, cut)
    if behind_h:
        what = _FOLLOW_UP[window.endpoint]
        yield Gap(patient.patient_id, f"{what} is behind", f"{what} is {behind_h:.0f} h behind")


def _exposure_gaps(covariates: Sequence[str], course: Course, cut: datetime) -> Iterator[str]:
    patient = course.patient
    if patient.arm != CONTROL and not course.doses and hours_between(patient.randomised_at, cut) > ENTRY_GRACE_H:
        yield "no dose, so exposure is zero"
    if course.doses and not course.samples:
        yield "dosed, with no samples, so the typical PK/PD parameters are used"
    if is_treated(course):
        for name in covariates:
            if name not in patient.covariates:
                yield f"no {name}, so the reference value is used"
