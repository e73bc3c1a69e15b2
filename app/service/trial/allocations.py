"""Use cases that read the allocation: the target shares, their history, and the next patient's probabilities."""

from collections.abc import Mapping
from datetime import datetime, timedelta

from pydantic import BaseModel
from sqlmodel import col, select

from app.db.tables import AllocationRow
from app.problems import InvalidInputError
from app.service._store.draws import next_probabilities
from app.service._store.trial import ALLOCATION_IN_FORCE, reading, writing
from app.service.access import Actor, Permission
from app.service.core import Service
from app.service.states import EnrolmentStatus
from app.service.trial._baseline import checked_patient, stratum_problems
from rules.allocation.urn import stratum_of

_MACHINE_READS_AUDITED_EVERY = timedelta(hours=1)


class Allocation(BaseModel):
    """The target shares, which under simple randomisation are also the next patient's probabilities.

    They are empty unless `enrolment` is `open`.
    """

    probabilities: dict[str, float]
    version: int
    enrolment: EnrolmentStatus


class PastAllocation(Allocation):
    at: datetime
    enrolled: int


class NextProbabilities(Allocation):
    """The next patient's probabilities in one stratum. `version` is that of the target shares behind them."""


def next_read_is_audited(service: Service, actor: Actor, trial_id: str) -> bool:
    """Whether this reading of the allocation is audited: always for a person, and once an hour for a randomiser.

    The clock decides, since an entry for each new version would reveal a suspension to blinded readers.
    """
    audited_at = service.allocation_read_audited_at.get((trial_id, actor.name))
    is_due = audited_at is None or service.now() - audited_at >= _MACHINE_READS_AUDITED_EVERY
    return is_due or actor.may(Permission.READ_RESULTS, trial_id)


def read_allocation(service: Service, actor: Actor, trial_id: str) -> Allocation:
    """Read the allocation in force, from one indexed row. Only an audited reading waits for the trial's writers."""
    admit_reader(service, actor, trial_id)
    with service.database.connect() as connection:
        row = connection.execute(ALLOCATION_IN_FORCE, {"trial_id": trial_id}).one()
    return Allocation(probabilities=row.probabilities, version=row.version, enrolment=row.enrolment)


def read_next_probabilities(
    service: Service, actor: Actor, trial_id: str, site: str | None, covariates: Mapping[str, float]
) -> NextProbabilities:
    """What the service would draw from, for a patient of this site and these covariates."""
    admit_reader(service, actor, trial_id)
    with reading(service, trial_id) as trial:
        protocol, allocation = trial.protocol, trial.allocation()
        assert allocation
        patient = checked_patient(protocol, service.now(), {"patient_id": "next"}, site, covariates)
        if problems := stratum_problems(protocol, patient):
            raise InvalidInputError(problems)
        stratum = stratum_of(protocol, patient.site, patient.covariates)
        probabilities = next_probabilities(trial, allocation.probabilities, stratum)
        enrolment = EnrolmentStatus(allocation.enrolment)
        return NextProbabilities(probabilities=probabilities, version=allocation.version, enrolment=enrolment)


def list_allocations(service: Service, actor: Actor, trial_id: str) -> list[PastAllocation]:
    actor.require(Permission.READ_ALLOCATION, trial_id)
    with writing(service, actor, trial_id) as trial:
        trial.audit("closed.read", {"what": "allocations"})
        query = select(AllocationRow).filter_by(trial_id=trial_id).order_by(col(AllocationRow.version))
        return [PastAllocation.model_validate(row, from_attributes=True) for row in trial.session.exec(query)]


def admit_reader(service: Service, actor: Actor, trial_id: str) -> None:
    """Check that the actor may read the allocation, and audit the reading if that is due."""
    actor.require(Permission.READ_ALLOCATION, trial_id)
    if next_read_is_audited(service, actor, trial_id):
        with writing(service, actor, trial_id) as trial:
            trial.audit("closed.read", {"what": "allocation"})
        service.allocation_read_audited_at[trial_id, actor.name] = trial.now
