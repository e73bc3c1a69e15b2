"""Use cases for draws: draw a patient's arm, record an outside system's draw, and read either again."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel
from sqlmodel import col, select

from app.db.tables import AllocationRow, DrawRow
from app.intake.checks.plausibility import is_unlikely
from app.intake.tables.keys import record_key
from app.problems import InvalidInputError
from app.service._store import draws
from app.service._store.lifecycle import after_changes
from app.service._store.records import RECORDS, append, load
from app.service._store.trial import Trial, WritableTrial, reading, writing
from app.service._text import LARGEST_ID, invalid, is_storable
from app.service.access import Actor, Permission
from app.service.core import Service
from app.service.errors import ConflictError, NotFoundError
from app.service.states import EnrolmentStatus
from app.service.trial._baseline import checked_patient, dosing_problems, look_alike, stratum_problems
from app.service.trial.allocations import admit_reader
from rules.allocation import pick_arm
from rules.allocation.urn import stratum_of
from rules.protocol import CONTROL, MAX_PATIENTS, SITE, Protocol
from rules.records import Patient
from rules.regimens import DosingCovariateError

Flag = Literal[
    "stale_version",
    "unknown_version",
    "arm_not_open",
    "enrolment_not_open",
    "other_site",
    "similar_identifier",
    "other_covariates",
    "arm_no_longer_open",
    "no_stratum",
    "dose_unknown",
    "dose_doubtful",
    "dose_changed",
    "arm_changed",
    "randomised_in_error",
]

_WHY_NOT_ENROLLING = {
    EnrolmentStatus.PAUSED: "Enrolment is paused.",
    EnrolmentStatus.WAITING: (
        "Enrolment is waiting: no experimental arm can take a patient until the chair or sponsor acts."
    ),
    EnrolmentStatus.FULL: "The trial is full.",
    EnrolmentStatus.ENDED: "Enrolment has ended.",
}
# Where the protocol lists its sites, these flags become refusals.
_REFUSALS: Mapping[Flag, str] = {
    "other_site": "This identifier belongs to a patient at another site.",
    "similar_identifier": "Another patient's identifier differs from this one only in case, punctuation or zeros.",
    "arm_not_open": "The data manager has entered this patient on an arm that is not open. Ask them to check it.",
}


class OutsideDraw(BaseModel):
    """A draw that an outside system made. Without an offset, `randomised_at` is in the protocol's time zone."""

    arm: str
    randomised_at: str
    allocation_version: int


class DoseToGive(BaseModel):
    """One dose of a patient's regimen. `at_h` counts from the first dose, and `duration_h` is an infusion's length."""

    at_h: float
    dose_mg: float
    duration_h: float


class _Assignment(BaseModel):
    patient_id: str
    arm: str
    randomised_at: datetime
    allocation_version: int | None = None
    flags: list[Flag] = []
    site: str | None = None


class Randomisation(_Assignment):
    """A patient's arm. `allocation_version` is null for a patient whom only the data manager has entered.

    `regimen` lists the doses to give, and is empty on control. It is null, with the flag `dose_unknown`, if the
    patient's record lacks a covariate that sets the dose. With `stop_at_discharge`, none is given after the ICU.
    """

    regimen: list[DoseToGive] | None = None
    stop_at_discharge: bool = False


class Draw(_Assignment):
    """A logged draw. `uniform` is the random number that the service drew, and null for an outside system's draw.

    `patient_id` follows corrections, and `drawn_as` is the identifier at the time, as are `site` and `covariates`.
    """

    recorded_at: datetime
    probabilities: dict[str, float]
    uniform: float | None
    drawn_as: str
    covariates: dict[str, float] | None = None


def list_draws(service: Service, actor: Actor, trial_id: str) -> list[Draw]:
    actor.require(Permission.READ_ALLOCATION, trial_id)
    with writing(service, actor, trial_id) as trial:
        trial.audit("closed.read", {"what": "draws"})
        identifiers = draws.identifiers(trial)
        found = draws.draws_of(trial, identifiers)
        present = {found[key].patient_id: name for key, name in identifiers.items() if key in found}
        query = select(DrawRow).filter_by(trial_id=trial_id).order_by(col(DrawRow.randomised_at), DrawRow.patient_id)
        return [
            Draw(**dict(row) | {"drawn_as": row.patient_id, "patient_id": present.get(row.patient_id, row.patient_id)})
            for row in trial.session.exec(query)
        ]


def read_randomisation(service: Service, actor: Actor, trial_id: str, patient_id: str) -> Randomisation:
    """Read a patient's arm and regimen again. Nothing is drawn."""
    admit_reader(service, actor, trial_id)
    with reading(service, trial_id) as trial:
        if not (known := _known(trial, patient_id) if is_storable(patient_id) else None):
            raise NotFoundError("The trial has no patient with this identifier.")
        _, patient, draw = known
        return _answer(trial, patient, draw)


def randomise(
    service: Service,
    actor: Actor,
    trial_id: str,
    patient_id: str,
    site: str | None = None,
    outside: OutsideDraw | None = None,
    covariates: Mapping[str, float] | None = None,
) -> tuple[Randomisation, bool]:
    """Draw a patient's arm, or record an outside draw. Also says whether it is new: a retry gets the first answer."""
    actor.require(Permission.RANDOMISE, trial_id)
    if outside and not 0 <= outside.allocation_version <= LARGEST_ID:
        raise invalid("allocation_version", "is not a possible version")
    with writing(service, actor, trial_id) as trial:
        given = {"patient_id": patient_id} | (outside.model_dump(include={"arm", "randomised_at"}) if outside else {})
        patient = checked_patient(trial.protocol, trial.now, given, site, covariates or {})
        if trial.protocol.sites and not patient.site:
            raise invalid(SITE, "is needed, since the protocol lists its sites")
        if known := _known(trial, patient.patient_id):
            return _answer_again(trial, patient, outside, *known), False
        key, identifiers = record_key(patient), draws.identifiers(trial)
        stored = load(trial.session, trial_id, RECORDS.c.table_name == "patients", RECORDS.c.key == key)
        was_drawn = trial.session.get(DrawRow, (trial_id, patient.patient_id)) or draws.draws_of(trial, {key: key})
        if was_drawn or stored.records["patients"]:
            raise ConflictError("This identifier belonged to a patient who was retracted or renamed.", "retracted")
        if trial.enrolled >= MAX_PATIENTS:
            raise ConflictError(f"A trial cannot hold more than {MAX_PATIENTS} patients.", EnrolmentStatus.FULL)

        is_similar = any(name != key and look_alike(name, key) for name in identifiers.values())
        flags = _flagged(trial.protocol, {"similar_identifier": is_similar})
        draw = _outside_draw(trial, key, patient, outside) if outside else _own_draw(trial, key, patient)
        draw.flags += flags
        patient = replace(patient, arm=draw.arm)
        trial.session.add(draw)
        changes = [stored.change("patients", key, patient)]
        append(trial.ledger, changes, "patient.randomised", {"reason": None}, **_logged(draw))
        after_changes(trial, changes)
        return _answer(trial, patient, draw), True


def _known(trial: Trial, patient_id: str) -> tuple[str, Patient, DrawRow | None] | None:
    """The record's key, the record and the draw of the patient who now has this identifier."""
    c = RECORDS.c
    theirs = load(trial.session, trial.id, c.table_name == "patients", c.patient_id == patient_id).records["patients"]
    for key, patient in theirs.items():
        return key, patient, draws.draws_of(trial, {key: patient_id}).get(key)
    return None


def _answer_again(
    trial: WritableTrial, sent: Patient, outside: OutsideDraw | None, key: str, known: Patient, draw: DrawRow | None
) -> Randomisation:
    """Answer for an identifier that already has an arm, and flag any sign that this is another patient."""
    # An upload that lacks a column blanks it in the record, but the draw still has what was first sent.
    site = known.site or (draw.site if draw else None)
    covariates = {**((draw.covariates if draw else None) or {}), **known.covariates}
    flags = _flagged(
        trial.protocol,
        {
            "other_site": bool(sent.site and site and sent.site.casefold() != site.casefold()),
            "other_covariates": any(covariates.get(name, x) != x for name, x in sent.covariates.items()),
        },
    )
    if outside and known.arm != sent.arm:
        raise ConflictError("This patient is already randomised, to another arm.", "already_randomised")
    if flags:
        said = {"patient_id": sent.patient_id, "site": sent.site, "covariates": sent.covariates, "flags": flags}
        trial.audit("draw.queried", data=said)
    if outside and not draw:  # the data manager's record came before the report of the draw
        baseline = replace(sent, site=sent.site or known.site, covariates={**known.covariates, **sent.covariates})
        draw = _outside_draw(trial, key, baseline, outside)
        if not trial.session.get(DrawRow, (trial.id, draw.patient_id)):  # else a renamed patient was drawn under it
            trial.session.add(draw)
            trial.audit("draw.reported", data={"patient_id": draw.patient_id}, closed=_logged(draw))
    _flagged(trial.protocol, {"arm_not_open": not draw and known.arm not in _arms_taking_patients(trial)})
    return _answer(trial, known, draw, flags)


def _flagged(protocol: Protocol, faults: Mapping[Flag, bool]) -> list[Flag]:
    """Return the flags that hold, or refuse the request if the protocol lists its sites."""
    flags = [flag for flag, holds in faults.items() if holds]
    for flag in flags:
        if protocol.sites and flag in _REFUSALS:
            raise ConflictError(_REFUSALS[flag], flag)
    return flags


def _arms_taking_patients(trial: Trial) -> set[str]:
    return {CONTROL, *trial.history.open_arms} - {*trial.row.suspended, *trial.row.awaiting_activation}


def _new_draw(trial: WritableTrial, key: str, patient: Patient, current: AllocationRow, **drawn: Any) -> DrawRow:
    return DrawRow(
        trial_id=trial.id,
        patient_id=patient.patient_id,
        randomised_at=patient.randomised_at,
        recorded_at=trial.now,
        number=draws.count(trial) + 1,
        record_key=key,
        site=patient.site,
        covariates=dict(patient.covariates),
        shares=current.probabilities,
        **drawn,
    )


def _own_draw(trial: WritableTrial, key: str, patient: Patient) -> DrawRow:
    protocol, current = trial.protocol, trial.allocation()
    assert current
    if current.enrolment != EnrolmentStatus.OPEN:
        raise ConflictError(_WHY_NOT_ENROLLING[EnrolmentStatus(current.enrolment)], current.enrolment)
    if problems := [*stratum_problems(protocol, patient), *dosing_problems(protocol, patient)]:
        raise InvalidInputError(problems)
    stratum = stratum_of(protocol, patient.site, patient.covariates)
    probabilities = draws.next_probabilities(trial, current.probabilities, stratum)
    uniform = trial.service.randomness.uniform()
    return _new_draw(
        trial,
        key,
        patient,
        current,
        arm=pick_arm(probabilities, uniform),
        allocation_version=current.version,
        probabilities=probabilities,
        uniform=uniform,
        flags=[],
    )


def _outside_draw(trial: WritableTrial, key: str, patient: Patient, outside: OutsideDraw) -> DrawRow:
    """Log an outside system's draw. It has already happened, so its faults are flagged and it is not refused."""
    current, used = trial.allocation(), trial.session.get(AllocationRow, (trial.id, outside.allocation_version))
    assert current
    faults: dict[Flag, bool] = {
        "stale_version": used is not None and used.version != current.version,
        "unknown_version": used is None,
        "arm_not_open": patient.arm not in _arms_taking_patients(trial),
        "enrolment_not_open": current.enrolment != EnrolmentStatus.OPEN,
        "no_stratum": bool(stratum_problems(trial.protocol, patient)),
    }
    return _new_draw(
        trial,
        key,
        patient,
        current,
        arm=patient.arm,
        allocation_version=outside.allocation_version,
        probabilities=used.probabilities if used else {},
        uniform=None,
        flags=[flag for flag, holds in faults.items() if holds],
    )


def _logged(draw: DrawRow) -> dict[str, Any]:
    return draw.model_dump(include={"allocation_version", "probabilities", "uniform", "flags"})


def _answer(trial: Trial, patient: Patient, draw: DrawRow | None, raised: list[Flag] | None = None) -> Randomisation:
    flags: list[Any] = [*(draw.flags if draw else ()), *(raised or ())]
    if patient.arm not in _arms_taking_patients(trial) and "arm_not_open" not in flags:
        flags.append("arm_no_longer_open" if draw else "arm_not_open")
    flags += _doubts_about_record(trial.protocol, patient, draw)
    return Randomisation(
        patient_id=patient.patient_id,
        arm=patient.arm,
        randomised_at=patient.randomised_at,
        allocation_version=draw.allocation_version if draw else None,
        flags=flags,
        site=patient.site,
        regimen=_planned_doses(trial.protocol, patient),
        stop_at_discharge=patient.arm != CONTROL and trial.protocol.regimens[patient.arm].stop_at_discharge,
    )


def _doubts_about_record(protocol: Protocol, patient: Patient, draw: DrawRow | None) -> list[Flag]:
    """The answer comes from the present record, so flag where that is doubtful or departs from the draw."""
    doses = _planned_doses(protocol, patient)
    at_draw = _planned_doses(protocol, replace(patient, covariates=draw.covariates or {})) if draw else None
    dosed_by = protocol.regimens[patient.arm].covariate_names if doses else ()
    faults: dict[Flag, bool] = {
        "dose_unknown": doses is None,
        "dose_doubtful": any(is_unlikely(name, x) for name, x in patient.covariates.items() if name in dosed_by),
        "dose_changed": bool(doses and at_draw and doses != at_draw),
        "arm_changed": draw is not None and draw.arm != patient.arm,
        "randomised_in_error": bool(patient.randomised_in_error),
    }
    return _flagged(protocol, faults)


def _planned_doses(protocol: Protocol, patient: Patient) -> list[DoseToGive] | None:
    if patient.arm == CONTROL:
        return []
    try:
        doses = protocol.regimens[patient.arm].planned_doses(patient.covariates)
    except DosingCovariateError:
        return None
    return [DoseToGive(at_h=dose.at_h, dose_mg=dose.amount_mg, duration_h=dose.duration_h) for dose in doses]
