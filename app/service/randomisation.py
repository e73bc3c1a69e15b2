"""The allocation in force, the service's own draws, and the record of an outside system's."""

from datetime import datetime, timedelta
from typing import Literal

from pydantic import BaseModel
from sqlmodel import col, select

from app.db.tables import AllocationRow, DrawRow
from app.intake.batches import read_json_records
from app.intake.checks import check_trial
from app.intake.identity import record_key
from app.problems import InvalidInputError
from app.service._lifecycle import after_changes
from app.service._record_store import RECORDS, append, load
from app.service._text import LARGEST_ID, invalid, is_trial_id
from app.service._trial import ALLOCATION_IN_FORCE, TrialInHand, no_such_trial, writing
from app.service.access import Actor, Permission
from app.service.core import Service
from app.service.errors import ConflictError
from app.service.states import Enrolment
from rules.allocation import pick_arm
from rules.protocol import CONTROL, MAX_PATIENTS
from rules.records import RECORD_TYPES, Patient

Flag = Literal["stale_version", "unknown_version", "arm_not_open", "enrolment_not_open"]

_MACHINE_READS_AUDITED_EVERY = timedelta(hours=1)
_WHY_NOT = {
    Enrolment.PAUSED: "Enrolment is paused.",
    Enrolment.WAITING: "Enrolment is waiting: no experimental arm can take a patient until the chair or sponsor acts.",
    Enrolment.FULL: "The trial is full.",
    Enrolment.ENDED: "Enrolment has ended.",
}


class Allocation(BaseModel):
    """The next patient's probabilities. They are empty unless `enrolment` is `open`."""

    probabilities: dict[str, float]
    version: int
    enrolment: Enrolment


class PastAllocation(Allocation):
    at: datetime
    enrolled: int


class OutsideDraw(BaseModel):
    """`randomised_at` is read like a file's time, so without an offset it is in the protocol's time zone."""

    arm: str
    randomised_at: str
    allocation_version: int


class Randomisation(BaseModel):
    """`allocation_version` is null for a patient who came in with the data manager's records."""

    patient_id: str
    arm: str
    randomised_at: datetime
    allocation_version: int | None = None
    flags: list[Flag] = []


class Draw(Randomisation):
    """`uniform` is the random number behind a draw of the service's own, and null for an outside system's."""

    recorded_at: datetime
    probabilities: dict[str, float]
    uniform: float | None


def read_allocation(service: Service, actor: Actor, trial_id: str) -> Allocation:
    """One indexed row, whatever is stored.

    A person's every reading is audited. A machine's is audited once an hour, by the clock and not by the version,
    since an entry for each new version would tell blind readers of the trail that an arm had been suspended.
    """
    actor.require(Permission.READ_ALLOCATION, trial_id)
    if not is_trial_id(trial_id):
        raise no_such_trial()
    now, audited_at = service.now(), service.allocation_read_audited_at.get((trial_id, actor.name))
    if (
        actor.may(Permission.READ_RESULTS, trial_id)
        or not audited_at
        or now - audited_at >= _MACHINE_READS_AUDITED_EVERY
    ):
        with writing(service, actor, trial_id) as trial:
            trial.audit("closed.read", {"what": "allocation"})
        service.allocation_read_audited_at[trial_id, actor.name] = now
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
            return _answer(known, draw), False
        stored = load(trial.session, trial_id, c.table_name == "patients", c.key == key)
        if draw or stored.records["patients"]:
            raise ConflictError("This identifier belonged to a patient who was retracted or renamed.", "retracted")

        draw = _outside_draw(trial, patient, outside) if outside else _own_draw(trial, patient)
        patient = Patient(patient.patient_id, draw.arm, patient.randomised_at, patient.site)
        trial.session.add(draw)
        changes = [stored.change("patients", key, patient)]
        logged = draw.model_dump(include={"allocation_version", "probabilities", "uniform", "flags"})
        append(trial.ledger, changes, "patient.randomised", {"reason": None}, **logged)
        after_changes(trial, changes)
        return _answer(patient, draw), True


def _checked_patient(trial: TrialInHand, patient_id: str, site: str | None, outside: OutsideDraw | None) -> Patient:
    """Read as a row of a file would be. The time is cut to whole seconds, as it will come back in sites' exports."""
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


def _own_draw(trial: TrialInHand, patient: Patient) -> DrawRow:
    allocation = trial.allocation()
    assert allocation
    if allocation.enrolment != Enrolment.OPEN:
        raise ConflictError(_WHY_NOT[Enrolment(allocation.enrolment)], allocation.enrolment)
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


def _outside_draw(trial: TrialInHand, patient: Patient, outside: OutsideDraw) -> DrawRow:
    """It has already happened, so what is wrong with it is flagged, not refused."""
    current, used = trial.allocation(), trial.session.get(AllocationRow, (trial.id, outside.allocation_version))
    assert current
    if trial.enrolled >= MAX_PATIENTS:
        raise ConflictError(f"A trial cannot hold more than {MAX_PATIENTS} patients.", Enrolment.FULL)
    taking = {CONTROL, *trial.history.open_arms} - {*trial.row.suspended, *trial.row.awaiting_activation}
    faults: dict[Flag, bool] = {
        "stale_version": used is not None and used.version != current.version,
        "unknown_version": used is None,
        "arm_not_open": patient.arm not in taking,
        "enrolment_not_open": current.enrolment != Enrolment.OPEN,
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


def _answer(patient: Patient, draw: DrawRow | None) -> Randomisation:
    logged = draw.model_dump(include={"allocation_version", "flags"}) if draw else {}
    return Randomisation(patient_id=patient.patient_id, arm=patient.arm, randomised_at=patient.randomised_at, **logged)
