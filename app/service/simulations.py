"""Queues and reads simulations. Only its author sees one, since its scenario may come from closed results."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from pydantic import BaseModel
from sqlalchemy.orm import defer
from sqlmodel import Session, col, select

from app.db.tables import SimulationRow
from app.intake.protocols import read_document
from app.service._store.documents import Document
from app.service._store.ledger import audited
from app.service._text import invalid, is_id
from app.service.access import Actor, Permission
from app.service.chain import INSTALLATION
from app.service.core import Service
from app.service.errors import ConflictError, NotFoundError
from app.service.leases import Lease, claimable, take
from app.service.states import UNFINISHED, WorkStatus
from app.service.users.credentials import find_user

MOST_TRIALS = 10_000
MOST_UNFINISHED = 5


class Simulation(BaseModel):
    id: int
    status: WorkStatus
    scenario: str
    design: str
    trials: int
    trials_done: int
    queued_at: datetime
    finished_at: datetime | None
    failure: str | None


class SimulationWithResult(Simulation):
    """A simulation with its request and its `result`, which is what `prop simulate --json` prints."""

    request: dict[str, Any]
    result: dict[str, Any] | None


@dataclass(frozen=True)
class SimulationClaim:
    lease: Lease
    request: str


def start_simulation(service: Service, actor: Actor, source: bytes | str | Mapping[str, Any]) -> Simulation:
    """Check a request, in YAML or JSON, and queue it."""
    actor.require_somewhere(Permission.SIMULATE)
    from app.simulation.request import QueuedRequest  # it brings in the models

    request = read_document(source, "simulation", QueuedRequest).pinned()
    if request.trials > MOST_TRIALS:
        raise invalid("trials", f"is above the service's limit of {MOST_TRIALS:,}; use `prop simulate` for more")
    with audited(service, INSTALLATION, actor) as ledger:
        author = find_user(ledger.session, actor.name)
        own = select(SimulationRow.id).filter_by(user_id=author.id).where(col(SimulationRow.status).in_(UNFINISHED))
        if len(ledger.session.exec(own).all()) >= MOST_UNFINISHED:
            raise ConflictError(f"You have {MOST_UNFINISHED} unfinished simulations. Wait for one, or cancel it.")
        row = SimulationRow(user_id=author.id, request=request.model_dump_json(), queued_at=ledger.now)
        ledger.session.add(row)
        ledger.session.flush()
        ledger.audit("simulation.queued", {"simulation": row.id})
        return _described(row)


def list_simulations(service: Service, actor: Actor) -> list[Simulation]:
    actor.require_somewhere(Permission.SIMULATE)
    query = select(SimulationRow).filter_by(user_id=actor.user_id).order_by(col(SimulationRow.id))
    large: list[Any] = [SimulationRow.result, SimulationRow.report]
    with service.database.reading() as session:
        return [_described(row) for row in session.exec(query.options(*map(defer, large)))]


def read_simulation(service: Service, actor: Actor, simulation_id: int) -> SimulationWithResult:
    with service.database.reading() as session:
        row = _own(session, actor, simulation_id)
        result = json.loads(row.result) if row.result else None
        return SimulationWithResult(**dict(_described(row)), request=json.loads(row.request), result=result)


def read_simulation_report(service: Service, actor: Actor, simulation_id: int) -> Document:
    with service.database.reading() as session:
        row = _own(session, actor, simulation_id)
        if row.report is None:
            raise NotFoundError(f"The simulation is {row.status}, and has no report.", "no_document")
        return Document(f"simulation-{row.id}.pdf", row.report)


def cancel_simulation(service: Service, actor: Actor, simulation_id: int) -> Simulation:
    with audited(service, INSTALLATION, actor) as ledger:
        row = _own(ledger.session, actor, simulation_id)
        if row.status in UNFINISHED:
            row.status, row.finished_at = WorkStatus.CANCELLED, ledger.now
            ledger.audit("simulation.cancelled", {"simulation": row.id})
        return _described(row)


def claim(service: Service, worker: str) -> SimulationClaim | None:
    """Lease the oldest waiting simulation to a worker."""
    waiting = select(SimulationRow).where(claimable(SimulationRow, service.now())).order_by(col(SimulationRow.id))
    with service.database.reading() as session:
        if session.exec(waiting.limit(1)).first() is None:
            return None
    with service.database.writing(INSTALLATION) as session:
        row = session.exec(waiting.limit(1)).first()
        return SimulationClaim(take(row, worker, "simulating", service.now()), row.request) if row else None


def finish(
    service: Service,
    lease: Lease,
    *,
    result: str | None = None,
    report: bytes | None = None,
    failure: str | None = None,
) -> None:
    """Store a simulation's result or failure, unless the worker has lost its lease."""
    with service.database.writing(INSTALLATION) as session:
        row = session.get_one(SimulationRow, lease.id)
        if lease.holds(row):
            row.status = WorkStatus.FAILED if failure else WorkStatus.DONE
            row.result, row.report, row.failure, row.finished_at = result, report, failure, service.now()
            row.trials_done = row.trials_done if failure else _described(row).trials


def is_over(service: Service, lease: Lease) -> bool:
    with service.database.reading() as session:
        return session.exec(select(SimulationRow.status).filter_by(id=lease.id)).one() not in UNFINISHED


def _own(session: Session, actor: Actor, simulation_id: int) -> SimulationRow:
    actor.require_somewhere(Permission.SIMULATE)
    row = session.get(SimulationRow, simulation_id) if is_id(simulation_id) else None
    if row is None or row.user_id != actor.user_id:
        raise NotFoundError("You have no such simulation.")
    return row


def _described(row: SimulationRow) -> Simulation:
    request = json.loads(row.request)
    return Simulation(
        id=row.id,
        status=WorkStatus(row.status),
        scenario=request["scenario"]["name"],
        design=request["design"],
        trials=request["trials"],
        trials_done=row.trials_done,
        queued_at=row.queued_at,
        finished_at=row.finished_at,
        failure=row.failure,
    )
