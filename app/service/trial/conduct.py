"""What the chair and the sponsor can do at any time: pause or end enrolment, and close or activate an arm."""

from dataclasses import replace
from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel

from app.service._store.lifecycle import refit_open_analyses, update_schedule_and_allocation
from app.service._store.safety import standing_suspensions
from app.service._store.trial import Trial, WritableTrial, reading, writing
from app.service._text import required_reason
from app.service.access import Actor, Permission
from app.service.core import Service
from app.service.errors import ConflictError, NotFoundError
from app.service.states import EnrolmentStatus
from app.service.trial.trials import TrialOutline, outline
from rules.arms import Arm, Decision


class ArmStanding(BaseModel):
    """The status of an experimental arm. To a blinded role, a suspended arm is `open`, and `decision` is null."""

    arm: str
    status: Literal["open", "awaiting_activation", "suspended", "closed"]
    opened_at: datetime | None
    closed_at: datetime | None
    decision: Decision | None


def list_arms(service: Service, actor: Actor, trial_id: str) -> list[ArmStanding]:
    """Every experimental arm ever opened."""
    actor.require(Permission.READ_TRIAL, trial_id)
    if not actor.may(Permission.READ_RESULTS, trial_id):
        with reading(service, trial_id) as trial:
            return [_standing(trial, arm, unblinded=False) for arm in trial.history.arms]
    with writing(service, actor, trial_id) as trial:
        trial.audit("closed.read", {"what": "arms"})
        return [_standing(trial, arm, unblinded=True) for arm in trial.history.arms]


def pause_enrolment(service: Service, actor: Actor, trial_id: str, reason: str) -> TrialOutline:
    """Pause enrolment. The chair's pause and the sponsor's are separate, and each lifts only their own."""
    actor.require(Permission.HALT, trial_id)
    with writing(service, actor, trial_id) as trial:
        _refuse_if_ended(trial)
        _audit_with_reason(trial, "enrolment.paused", reason)
        trial.row.paused_by = sorted({*trial.row.paused_by, *(actor.roles(trial_id) & Permission.HALT.roles)})
        update_schedule_and_allocation(trial)
        return outline(trial)


def resume_enrolment(service: Service, actor: Actor, trial_id: str, reason: str) -> TrialOutline:
    actor.require(Permission.HALT, trial_id)
    with writing(service, actor, trial_id) as trial:
        remaining = [role for role in trial.row.paused_by if role not in actor.roles(trial_id)]
        if remaining == trial.row.paused_by:
            raise ConflictError(f"Only the {remaining[0]} can lift their pause." if remaining else "There is no pause.")
        _audit_with_reason(trial, "enrolment.resumed", reason)
        trial.row.paused_by = remaining
        update_schedule_and_allocation(trial)
        return outline(trial)


def end_enrolment(service: Service, actor: Actor, trial_id: str, reason: str) -> TrialOutline:
    """End enrolment for good. The final analysis still decides on the arms that are open."""
    actor.require(Permission.HALT, trial_id)
    with writing(service, actor, trial_id) as trial:
        _refuse_if_ended(trial)
        _audit_with_reason(trial, "enrolment.ended", reason)
        trial.row.ended_at = trial.now
        update_schedule_and_allocation(trial)
        return outline(trial)


def close_arm(service: Service, actor: Actor, trial_id: str, arm: str, reason: str) -> ArmStanding:
    """Close an arm for good. This is also how the sponsor declines an added one.

    If the chair closes one that a safety check suspended, it has stopped for safety, which limits later additions.
    """
    actor.require(Permission.HALT, trial_id)
    with writing(service, actor, trial_id) as trial:
        if _arm(trial, arm).decision:
            raise ConflictError("The arm is closed already.")
        _audit_with_reason(trial, "arm.closed", reason, arm=arm)
        is_unsafe = any(row.arm == arm for row, _ in standing_suspensions(trial))
        by_chair = actor.may(Permission.RULE_ON_SAFETY, trial_id)
        decision = Decision.STOP_SAFETY if is_unsafe and by_chair else Decision.CLOSED
        trial.set_history(trial.history.after({arm: decision}, trial.now))
        refit_open_analyses(trial)
        update_schedule_and_allocation(trial)
        return _standing(trial, _arm(trial, arm), unblinded=False)


def activate_arm(service: Service, actor: Actor, trial_id: str, arm: str) -> ArmStanding:
    """Let an added arm take patients. It counts as opened from now."""
    actor.require(Permission.ACTIVATE_ARM, trial_id)
    with writing(service, actor, trial_id) as trial:
        if _arm(trial, arm).arm not in trial.row.awaiting_activation:
            raise ConflictError("The arm is not waiting to be activated.")
        trial.audit("arm.activated", {"arm": arm})
        trial.row.awaiting_activation = [name for name in trial.row.awaiting_activation if name != arm]
        arms = tuple(replace(each, opened_at=trial.now) if each.arm == arm else each for each in trial.history.arms)
        trial.set_history(replace(trial.history, arms=arms))
        update_schedule_and_allocation(trial)
        return _standing(trial, _arm(trial, arm), unblinded=False)


def _arm(trial: Trial, name: str) -> Arm:
    for arm in trial.history.arms:
        if arm.arm == name:
            return arm
    raise NotFoundError("No experimental arm of that name has been opened.")


def _standing(trial: Trial, arm: Arm, *, unblinded: bool) -> ArmStanding:
    status: Any = "open"
    if arm.decision:
        status = "closed"
    elif unblinded and arm.arm in trial.row.suspended:
        status = "suspended"
    elif arm.arm in trial.row.awaiting_activation:
        status = "awaiting_activation"
    decision = arm.decision if unblinded else None
    return ArmStanding(arm=arm.arm, status=status, opened_at=arm.opened_at, closed_at=arm.closed_at, decision=decision)


def _refuse_if_ended(trial: Trial) -> None:
    if trial.row.ended_at:
        raise ConflictError("Enrolment has ended.", EnrolmentStatus.ENDED)


def _audit_with_reason(trial: WritableTrial, action: str, reason: str, **details: str) -> None:
    """Audit an action. The chair's reason may quote results, so it is closed. The sponsor's reason is open."""
    why = {"reason": required_reason(reason, "for the audit trail")}
    if trial.actor.may(Permission.READ_RESULTS, trial.id):
        trial.audit(action, details, closed=why)
    else:
        trial.audit(action, details | why)
