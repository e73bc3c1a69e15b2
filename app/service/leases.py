"""Queued work is held under a lease, so that it passes to another worker when one dies, and still ends once."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from sqlalchemy import ColumnElement, update
from sqlmodel import col

from app.db.tables import QueuedRow
from app.service.core import Service
from app.service.states import WorkStatus

LEASE = timedelta(seconds=20)


@dataclass(frozen=True)
class Lease:
    """A worker's right to one piece of queued work.

    `attempt` is a fencing token: a worker whose work was taken over holds an old one, and can store nothing.
    """

    table: type[QueuedRow]
    id: int
    attempt: int

    def holds(self, row: QueuedRow) -> bool:
        return (row.status, row.attempt) == (WorkStatus.RUNNING, self.attempt)


def claimable(table: type[QueuedRow], now: datetime) -> ColumnElement[bool]:
    """The SQL condition for work that is queued and due, or whose lease has run out."""
    until = col(table.lease_until)
    lapsed = (col(table.status) == WorkStatus.RUNNING) & (until < now)
    return ((col(table.status) == WorkStatus.QUEUED) & (until.is_(None) | (until <= now))) | lapsed


def take(row: QueuedRow, worker: str, stage: str, now: datetime) -> Lease:
    row.status, row.worker, row.attempt = WorkStatus.RUNNING, worker, row.attempt + 1
    hold(row, stage, now)
    return Lease(type(row), row.id, row.attempt)


def hold(row: QueuedRow, stage: str, now: datetime) -> None:
    row.stage, row.lease_until = stage, now + LEASE


def retry_later(row: QueuedRow, now: datetime) -> None:
    """Put failed work back in the queue. It waits a minute at first, and twice as long each time, up to an hour."""
    row.status, row.stage = WorkStatus.QUEUED, None
    row.lease_until = now + timedelta(minutes=min(2 ** min(row.attempt - 1, 6), 60))


def renew(service: Service, lease: Lease, **progress: Any) -> bool:
    """Extend a lease and record progress. Returns whether the work is still this worker's."""
    return _update(service, lease, lease_until=service.now() + LEASE, **progress)


def release(service: Service, lease: Lease) -> None:
    """Hand the work back at once, as a worker does that is asked to stop."""
    _update(service, lease, status=WorkStatus.QUEUED, stage=None, lease_until=None)


def _update(service: Service, lease: Lease, **values: Any) -> bool:
    statement = update(lease.table).filter_by(id=lease.id, attempt=lease.attempt, status=WorkStatus.RUNNING)
    with service.database.writing("#leases") as session:
        return session.connection().execute(statement.values(**values)).rowcount == 1
