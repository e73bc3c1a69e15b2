"""Notices are what a user must read and acknowledge: severe events, amendments and the chair's orders.

They are worked out from the trial each time, so a corrected record corrects its notice.
"""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Literal

from pydantic import BaseModel
from sqlmodel import col, select

from app.db.tables import AcknowledgementRow, ProtocolRow
from app.service._store.notices import RECIPIENTS, TrialNotice
from app.service._store.safety import severe_event
from app.service._store.trial import Trial, reading, writing
from app.service._text import invalid
from app.service.access import Actor, Permission
from app.service.board.orders import describe_orders
from app.service.board.suspensions import audit_undisclosed
from app.service.chain import sha256
from app.service.core import Service
from app.service.errors import NotFoundError
from reports.protocol_changes import protocol_changes


class Notice(BaseModel):
    """Something that the user must read. `number` is the protocol's version or the order's number.

    `at` is when it happened, and `acknowledged` says whether this user has confirmed reading it.
    """

    id: str
    kind: Literal["severe_event", "amendment", "order"]
    at: datetime
    text: str
    number: int | None = None
    patients: list[str] = []
    acknowledged: bool = False


def list_notices(service: Service, actor: Actor, trial_id: str) -> list[Notice]:
    """The actor's notices, oldest first."""
    actor.require(Permission.READ_ORDERS, trial_id)
    with reading(service, trial_id) as trial:
        return _notices(trial, actor)


def acknowledge(service: Service, actor: Actor, trial_id: str, ids: Sequence[str]) -> list[Notice]:
    """Confirm having read these notices, which ends their tasks for this user alone."""
    actor.require(Permission.READ_ORDERS, trial_id)
    if not ids:
        raise invalid("ids", "must name at least one notice")
    with writing(service, actor, trial_id) as trial:
        notices = {notice.id: notice for notice in _notices(trial, actor)}
        if not notices.keys() >= set(ids):
            raise NotFoundError("A notice is not yours, or its record has changed. Read your notices again.")
        if new := [notices[each] for each in dict.fromkeys(ids) if not notices[each].acknowledged]:
            for notice in new:
                notice.acknowledged = True
                trial.session.add(
                    AcknowledgementRow(trial_id=trial_id, user_name=actor.name, notice=notice.id, at=trial.now)
                )
            if actor.may(Permission.READ_RESULTS, trial_id):
                audit_undisclosed(trial, "notices.acknowledged", notices=[notice.id for notice in new])
            else:
                trial.audit("order.acknowledged", {"orders": [notice.number for notice in new]})
        return list(notices.values())


def _notices(trial: Trial, actor: Actor) -> list[Notice]:
    sources = {TrialNotice.SEVERE_EVENT: _severe_events, TrialNotice.AMENDED: _amendments, TrialNotice.ORDER: _orders}
    found = {
        notice.id: notice
        for kind, source in sources.items()
        if actor.roles(trial.id).intersection(RECIPIENTS[kind])
        for notice in source(trial, actor)
    }
    read = select(AcknowledgementRow.notice).filter_by(trial_id=trial.id, user_name=actor.name)
    for each in found.keys() & set(trial.session.exec(read)):
        found[each].acknowledged = True
    return sorted(found.values(), key=lambda notice: (notice.at, notice.id))


def _severe_events(trial: Trial, _: Actor) -> Iterator[Notice]:
    data = trial.data("adverse_events", "outcomes")
    events = list(filter(None, [*map(severe_event, data.adverse_events), *map(severe_event, data.outcomes)]))
    arms = {patient.patient_id: patient.arm for patient in trial.data("patients").patients} if events else {}
    for patient_id, at, what in events:
        name = f"event-{sha256(repr((patient_id, at.timestamp(), what)))[:16]}"
        text = f"{what} (arm {arms[patient_id]})."
        yield Notice(id=name, kind="severe_event", at=at, text=text, patients=[patient_id])


def _amendments(trial: Trial, _: Actor) -> Iterator[Notice]:
    query = select(ProtocolRow.version, ProtocolRow.at).filter_by(trial_id=trial.id).where(col(ProtocolRow.version) > 1)
    for version, at in trial.session.exec(query).all():
        changes = protocol_changes(trial.protocol_at(version - 1), trial.protocol_at(version))
        said = " ".join(f"{change.what}: was {change.before}, is now {change.after}." for change in changes)
        text = f"The protocol was amended to version {version}. {said}"
        yield Notice(id=f"amendment-{version}", kind="amendment", at=at, text=text, number=version)


def _orders(trial: Trial, actor: Actor) -> Iterator[Notice]:
    for order in describe_orders(trial, actor, unblinded=False):
        what = "must get no further dose" if order.stop else "may be treated again"
        patients = order.patients or []
        # A patient who is entered late gives the notice a new id, so that it is read again.
        name = f"order-{order.number}" + (f"-{sha256(repr(sorted(patients)))[:8]}" if patients else "")
        text = f"By order of the chair of the DSMB, the patients of arm {order.arm} {what}."
        yield Notice(id=name, kind="order", at=order.at, text=text, number=order.number, patients=patients)
