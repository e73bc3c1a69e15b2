"""Use cases for randomisation: read the allocation, draw a patient's arm, or record an outside system's draw."""

from datetime import datetime, timedelta
from typing import Any, Literal

from pydantic import BaseModel
from sqlmodel import col, select

from app.db.tables import AllocationRow, DrawRow
from app.intake.checks.errors import check_trial
from app.intake.tables.batches import read_json_records
from app.intake.tables.keys import record_key
from app.problems import InvalidInputError
from app.service._store.lifecycle import after_changes
from app.service._store.records import RECORDS, append, load
from app.service._store.trial import ALLOCATION_IN_FORCE, WritableTrial, writing
from app.service._text import LARGEST_ID, invalid
from app.service.access import Actor, Permission
from app.service.core import Service
from app.service.errors import ConflictError
from app.service.states import EnrolmentStatus
from rules.allocation import pick_arm
from rules.protocol import CONTROL, MAX_PATIENTS
from rules.records import RECORD_TYPES, Patient

Flag = Literal["stale_version", "unknown_version", "arm_not_open", "enrolment_not_open"]

_MACHINE_READS_AUDITED_EVERY = timedelta(hours=1)
_WHY_NOT_ENROLLING = {
    EnrolmentStatus.PAUSED: "Enrolment is paused.",
    EnrolmentStatus.WAITING: (
        "Enrolment is waiting: no experimental arm can take a patient until the chair or sponsor acts."
    ),
    EnrolmentStatus.FULL: "The trial is full.",
    EnrolmentStatus.ENDED: "Enrolment has ended.",
}


class Allocation(BaseModel):
    """The next patient's probabilities. They are empty unless `enrolment` is `open`."""

    probabilities: dict[str, float]
    version: int
    enrolment: EnrolmentStatus


class PastAllocation(Allocation):
    at: datetime
    enrolled: int


class OutsideDraw(BaseModel):
    """A draw that an outside system made. Without an offset, `randomised_at` is in the protocol's time zone."""

    arm: str
    randomised_at: str
    allocation_version: int


class Randomisation(BaseModel):
    """A patient's arm. `allocation_version` is null for a patient whom only the data manager has entered."""

    patient_id: str
    arm: str
    randomised_at: datetime
    allocation_version: int | None = None
    flags: list[Flag] = []


class Draw(Randomisation):
    """A logged draw. `uniform` is the random number that the service drew, and null for an outside system's draw."""

    recorded_at: datetime
    probabilities: dict[str, float]
    uniform: float | None


def next_read_is_audited(service: Service, actor: Actor, trial_id: str) -> bool:
    """Whether this reading of the allocation is audited: always for a person, and once an hour for a randomiser.

    The clock decides, since an entry for each new version would reveal a suspension to blinded readers.
    """
    audited_at = service.allocation_read_audited_at.get((trial_id, actor.name))
    is_due = audited_at is None or service.now() - audited_at >= _MACHINE_READS_AUDITED_EVERY
    return is_due or actor.may(Permission.READ_RESULTS, trial_id)


def read_allocation(service: Service, actor: Actor, trial_id: str) -> Allocation:
    """Read the allocation in force, from one indexed row. Only an audited reading waits for the trial's writers."""
    actor.require(Permission.READ_ALLOCATION, trial_id)
    if next_read_is_audited(service, actor, trial_id):
        with writing(service, actor, trial_id) as trial:
            trial.audit("closed.read", {"what": "allocation"})
        service.allocation_read_audited_at[trial_id, actor.name] = trial.now
    with service.database.connect() as connection:
        row = connection.execute(ALLOCATION_IN_FORCE, {"trial_id": trial_id}).one()
    return Allocation(probabilities=row.probabilities, version=row.version, enrolment=row.enrolment)


def list_allocations(service: Service, actor: Actor, trial_id: str) -> list[PastAllocation]:
    actor.require(Permission.READ_ALLOCATION, trial_id)
    with writing(service, actor, trial_id) as trial:
        trial.audit("closed.read", {"what": "allocations"})
        query = select(AllocationRow).filter_by(trial_id=trial_id).order_by(col(AllocationRow.version))
        return [PastAllocation.model_validate(row, from_attributes=True) for row in trial.session.exec(query)]


def list_draws(service: Service, actor: Actor, trial_id: str) -> list[Draw]:
    actor.require(Permission.READ_ALLOCATION, trial_id)
    with writing(service, actor, trial_id) as trial:
        trial.audit("closed.read", {"what": "draws"})
        query = select(DrawRow).filter_by(trial_id=trial_id).order_by(col(DrawRow.randomised_at), DrawRow.patient_id)
        return [Draw.model_validate(row, from_attributes=True) for row in trial.session.exec(query)]


def randomise(
    service: Service,
    actor: Actor,
    trial_id: str,
    patient_id: str,
    site: str | None = None,
    outside: OutsideDraw | None = None,
) -> tuple[Randomisation, bool]:
    """Draw a patient's arm, or record an outside draw. Also says whether it is new: a retry gets the first answer."""
    actor.require(Permission.RANDOMISE, trial_id)
    if outside and not 0 <= outside.allocation_version <= LARGEST_ID:
        raise invalid("allocation_version", "is not a possible version")
    with writing(service, actor, trial_id) as trial:
        patient = _checked_patient(trial, patient_id, site, outside)
        key, c = record_key(patient), RECORDS.c
        theirs = load(trial.session, trial_id, c.patient_id == patient.patient_id).records["patients"]
        draw = trial.session.get(DrawRow, (trial_id, patient.patient_id))
        if known := next(iter(theirs.values()), None):
            if outside and known.arm != patient.arm:
                raise ConflictError("This patient is already randomised, to another arm.", "already_randomised")
            if outside and not draw:  # the data manager's record came before the report of the draw
                trial.session.add(draw := _outside_draw(trial, patient, outside))
                trial.audit("draw.reported", data={"patient_id": draw.patient_id}, closed=_logged(draw))
            return _answer(known, draw), False
        stored = load(trial.session, trial_id, c.table_name == "patients", c.key == key)
        if draw or stored.records["patients"]:
            raise ConflictError("This identifier belonged to a patient who was retracted or renamed.", "retracted")
        if trial.enrolled >= MAX_PATIENTS:
            raise ConflictError(f"A trial cannot hold more than {MAX_PATIENTS} patients.", EnrolmentStatus.FULL)

        draw = _outside_draw(trial, patient, outside) if outside else _own_draw(trial, patient)
        patient = Patient(patient.patient_id, draw.arm, patient.randomised_at, patient.site)
        trial.session.add(draw)
        changes = [stored.change("patients", key, patient)]
        append(trial.ledger, changes, "patient.randomised", {"reason": None}, **_logged(draw))
        after_changes(trial, changes)
        return _answer(patient, draw), True


def _checked_patient(trial: WritableTrial, patient_id: str, site: str | None, outside: OutsideDraw | None) -> Patient:
    """Check a new patient as a row of a file. The time is cut to whole seconds, as sites' exports will give it."""
    row = {"patient_id": patient_id, "arm": CONTROL, "randomised_at": trial.now.replace(microsecond=0).isoformat()}
    row |= {"site": site} if site else {}
    row |= {"arm": outside.arm, "randomised_at": outside.randomised_at} if outside else {}
    batch = read_json_records("patients", [row], trial.protocol, trial.now)
    found = [*batch.problems, *check_trial(batch, {table: {} for table in RECORD_TYPES}, trial.protocol, trial.now)]
    if errors := [problem for problem in found if problem.severity == "error"]:
        raise InvalidInputError(errors)
    patient = batch.rows["patients"][0].record
    assert isinstance(patient, Patient)
    return patient


def _own_draw(trial: WritableTrial, patient: Patient) -> DrawRow:
    allocation = trial.allocation()
    assert allocation
    if allocation.enrolment != EnrolmentStatus.OPEN:
        raise ConflictError(_WHY_NOT_ENROLLING[EnrolmentStatus(allocation.enrolment)], allocation.enrolment)
    uniform = trial.service.randomness.uniform()
    return DrawRow(
        trial_id=trial.id,
        patient_id=patient.patient_id,
        arm=pick_arm(allocation.probabilities, uniform),
        randomised_at=patient.randomised_at,
        recorded_at=trial.now,
        allocation_version=allocation.version,
        probabilities=allocation.probabilities,
        uniform=uniform,
        flags=[],
    )


def _outside_draw(trial: WritableTrial, patient: Patient, outside: OutsideDraw) -> DrawRow:
    """Log an outside system's draw. It has already happened, so its faults are flagged and it is not refused."""
    current, used = trial.allocation(), trial.session.get(AllocationRow, (trial.id, outside.allocation_version))
    assert current
    taking = {CONTROL, *trial.history.open_arms} - {*trial.row.suspended, *trial.row.awaiting_activation}
    faults: dict[Flag, bool] = {
        "stale_version": used is not None and used.version != current.version,
        "unknown_version": used is None,
        "arm_not_open": patient.arm not in taking,
        "enrolment_not_open": current.enrolment != EnrolmentStatus.OPEN,
    }
    return DrawRow(
        trial_id=trial.id,
        patient_id=patient.patient_id,
        arm=patient.arm,
        randomised_at=patient.randomised_at,
        recorded_at=trial.now,
        allocation_version=outside.allocation_version,
        probabilities=used.probabilities if used else {},
        uniform=None,
        flags=[flag for flag, holds in faults.items() if holds],
    )


def _logged(draw: DrawRow) -> dict[str, Any]:
    return draw.model_dump(include={"allocation_version", "probabilities", "uniform", "flags"})


def _answer(patient: Patient, draw: DrawRow | None) -> Randomisation:
    logged = draw.model_dump(include={"allocation_version", "flags"}) if draw else {}
    return Randomisation(patient_id=patient.patient_id, arm=patient.arm, randomised_at=patient.randomised_at, **logged)
