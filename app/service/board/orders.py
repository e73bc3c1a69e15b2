"""The chair's signed ruling on whether an arm's patients stop treatment, and the order and letter that disclose it.

An order takes effect when it is signed. Its letter follows, and is tried again by a worker if it cannot be made.
"""

from datetime import datetime

from pydantic import BaseModel
from sqlmodel import select

from app.db.tables import OrderLetterRow, TreatmentRulingRow
from app.failures import in_words
from app.service._store.documents import Document
from app.service._store.ledger import head_of
from app.service._store.notices import TrialNotice, announce
from app.service._store.safety import stopped_arms, treatment_rulings
from app.service._store.trial import Trial, reading, writing
from app.service._text import required_reason
from app.service.access import SYSTEM, Actor, Permission
from app.service.analysis._report_contexts import on_treatment
from app.service.board.suspensions import SafetyStatus, audit_undisclosed, safety_status, standing_of
from app.service.chain import sha256
from app.service.core import Service
from app.service.errors import ConflictError, NotFoundError
from app.service.leases import claimable, retry_later, take
from app.service.roles import Role
from app.service.states import WorkStatus
from app.service.users.credentials import confirm_password
from reports.context import AuditHead, ReportContext
from rules.arms import Arm

STOP_MEANING = "I order that this arm's patients get no further dose."
GO_ON_MEANING = "I rule that this arm's patients may go on with their treatment."


class TreatmentOrder(BaseModel):
    """The chair's order to stop an arm's treatment, or to let it resume after such an order.

    `patients` are those who may still have been due a dose. It is null for a role that may not read patients' records.
    `reason` and `letter_failure` are only for the statistician and the DSMB.
    """

    number: int
    arm: str
    stop: bool
    at: datetime
    full_name: str
    meaning: str
    in_force: bool
    has_letter: bool
    patients: list[str] | None
    reason: str | None
    letter_failure: str | None


def rule_on_treatment(
    service: Service, actor: Actor, trial_id: str, arm: str, *, stop: bool, reason: str, password: str
) -> SafetyStatus:
    """Say whether the patients of a suspended or closed arm stop treatment. Only a stop, or its end, is disclosed."""
    actor.require(Permission.RULE_ON_SAFETY, trial_id)
    reason = required_reason(reason, "to rule on treatment")
    with reading(service, trial_id) as seen:
        _arm_to_rule_on(seen, arm, stop)
    confirm_password(service, actor, password)
    with writing(service, actor, trial_id) as trial:
        standing = standing_of(trial, _arm_to_rule_on(trial, arm, stop))
        is_order = stop or arm in stopped_arms(trial)
        ruling = TreatmentRulingRow(
            trial_id=trial_id,
            number=len(_orders(trial)) + 1 if is_order else None,
            arm=arm,
            stop=stop,
            standing=standing,
            user_name=actor.name,
            full_name=actor.full_name,
            meaning=STOP_MEANING if stop else GO_ON_MEANING,
            reason=reason,
            at=trial.now,
        )
        trial.session.add(ruling)
        trial.session.flush()
        if is_order:
            trial.session.add(OrderLetterRow(ruling_id=ruling.id, trial_id=trial_id, queued_at=trial.now))
            shown = ruling.model_dump(include={"arm", "full_name", "meaning"}) | {"order": ruling.number}
            trial.audit("treatment.stopped" if stop else "treatment.resumed", shown, closed={"reason": reason})
            announce(trial, TrialNotice.ORDER)
        else:
            audit_undisclosed(trial, "treatment.continued", arm=arm, meaning=ruling.meaning, reason=reason)
        status = safety_status(trial)
    if is_order:
        write_letter(service, actor.name, ruling.id)
    return status


def list_orders(service: Service, actor: Actor, trial_id: str) -> list[TreatmentOrder]:
    """Every order about treatment, oldest first."""
    actor.require(Permission.READ_ORDERS, trial_id)
    with reading(service, trial_id) as trial:
        orders = describe_orders(trial, actor, unblinded=actor.may(Permission.READ_RESULTS, trial_id))
    if any(order.reason for order in orders):
        with writing(service, actor, trial_id) as held:
            held.audit("closed.read", {"what": "orders"})
    return orders


def read_order_letter(service: Service, actor: Actor, trial_id: str, number: int) -> Document:
    actor.require(Permission.READ_LETTER, trial_id)
    with reading(service, trial_id) as trial:
        order = next((order for order in _orders(trial) if order.number == number), None)
        if order is None:
            raise NotFoundError("The trial has no such order.")
        pdf = trial.session.exec(select(OrderLetterRow.pdf).filter_by(ruling_id=order.id)).one()
        if pdf is None:
            raise NotFoundError("The order is in force, and its letter is still being made.", "no_document")
        return Document(f"{trial_id}-order-{number}.pdf", pdf)


def describe_orders(trial: Trial, actor: Actor, *, unblinded: bool) -> list[TreatmentOrder]:
    orders = _orders(trial)
    latest = {order.arm: order.number for order in orders}
    query = select(OrderLetterRow.ruling_id, OrderLetterRow.status, OrderLetterRow.failure).filter_by(trial_id=trial.id)
    letters = {ruling_id: (status, failure) for ruling_id, status, failure in trial.session.exec(query)}
    return [
        TreatmentOrder(
            **order.model_dump(include={"number", "arm", "stop", "at", "full_name", "meaning"}),
            in_force=latest[order.arm] == order.number,
            has_letter=letters[order.id][0] == WorkStatus.DONE,
            patients=_patients(trial, order, orders) if actor.may(Permission.READ_RECORDS, trial.id) else None,
            reason=order.reason if unblinded else None,
            letter_failure=letters[order.id][1] if unblinded else None,
        )
        for order in orders
    ]


def write_letter(service: Service, worker: str, ruling_id: int | None = None) -> bool:
    """Make, seal and sign the letter of one order, or else the next that is due. Returns whether there was one."""
    with service.database.reading() as session:
        due = select(OrderLetterRow.trial_id, OrderLetterRow.id).where(claimable(OrderLetterRow, service.now()))
        found = session.exec((due.filter_by(ruling_id=ruling_id) if ruling_id else due).limit(1)).first()
    if found is None:
        return False
    trial_id, letter_id = found
    with writing(service, SYSTEM, trial_id) as trial:
        still_free = select(OrderLetterRow).filter_by(id=letter_id).where(claimable(OrderLetterRow, trial.now))
        if (letter := trial.session.exec(still_free).first()) is None:
            return True
        take(letter, worker, "reporting", trial.now)
        order, head = trial.session.get_one(TreatmentRulingRow, letter.ruling_id), head_of(trial.session, trial_id)
        protocol, version = trial.protocol, trial.row.protocol_version
    toolkit, url, pdf, failure = service.toolkit, service.settings.timestamp_url, None, None
    try:
        key, now = service.signing_key, service.now()
        audit_head = AuditHead(head.sequence, head.hash)
        context = ReportContext(now, key.self_signed, protocol_version=version, audit_head=audit_head)
        plain = toolkit.order_letter(protocol, context, order.number, order.arm, order.stop, order.at, order.full_name)
        sealed = toolkit.seal(plain, key, now, url)
        pdf = toolkit.sign_personally(sealed, key, Role.DSMB_CHAIR.value, order.full_name, order.meaning, now, url)
    except Exception as error:  # whatever went wrong, the order stands and the board must hear of it
        failure = in_words(error)
    with writing(service, SYSTEM, trial_id) as trial:
        letter = trial.session.get_one(OrderLetterRow, letter_id)
        if letter.pdf is None and pdf:
            letter.status, letter.stage, letter.lease_until = WorkStatus.DONE, None, None
            letter.pdf, letter.failure = pdf, None
            trial.audit("letter.written", {"order": order.number}, closed={"letter_sha256": sha256(pdf)})
        elif letter.pdf is None:
            if letter.failure is None:
                announce(trial, TrialNotice.LETTER_FAILED)
            letter.failure = failure
            retry_later(letter, trial.now)
    return True


def _orders(trial: Trial) -> list[TreatmentRulingRow]:
    return [ruling for ruling in treatment_rulings(trial) if ruling.number]


def _arm_to_rule_on(trial: Trial, name: str, stop: bool) -> Arm:
    arm = next((arm for arm in trial.history.arms if arm.arm == name), None)
    if arm is None:
        raise NotFoundError("No experimental arm of that name has been opened.")
    if not (arm.decision or name in trial.row.suspended):
        raise ConflictError("The arm is still taking patients. Close it first.")
    if stop and name in stopped_arms(trial):
        raise ConflictError("Its treatment is stopped already.", "already_signed")
    return arm


def _patients(trial: Trial, order: TreatmentRulingRow, orders: list[TreatmentRulingRow]) -> list[str]:
    """List an order's patients from the records as they stand, so that one who is entered late is not missed."""
    found = on_treatment(trial, [order.arm], order.at)[order.arm]
    until = next((later.at for later in orders if later.arm == order.arm and later.id > order.id), None)
    if order.stop:
        since = [p for p in trial.data("patients").patients if p.arm == order.arm and p.randomised_at > order.at]
        found += sorted(p.patient_id for p in since if until is None or p.randomised_at < until)
    return found
