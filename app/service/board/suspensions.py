"""Use cases that show what the safety checks found and which arms wait for the chair, and that lift a suspension."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from pydantic import BaseModel
from sqlmodel import col, select

from app.db.tables import ResultRow, RunRow, SafetyCheckRow, SafetyResultRow, SuspensionRow
from app.service._store.safety import (
    NO_ANALYSIS,
    end_suspensions,
    standing_suspensions,
    stopped_arms,
    treatment_rulings,
    unfinished_checks,
)
from app.service._store.trial import Trial, WritableTrial, writing
from app.service._text import required_reason
from app.service.access import Actor, Permission
from app.service.analysis._report_contexts import on_treatment
from app.service.core import Service
from app.service.errors import ConflictError
from app.service.states import WorkStatus
from reports.formats import moment
from rules.analysis.monitoring import SafetyCheck
from rules.analysis.result import Analysis, ArmResult
from rules.arms import Arm, Decision

_PATIENCE = timedelta(minutes=30)


class SafetyConcern(BaseModel):
    """An arm that is suspended, or that closed while it was, or for safety.

    `analysis` is the one that suspended it, if any did. `reasons` are that analysis's and the latest safety check's.
    `on_treatment` lists its patients who may still get a dose. `treatment_stopped` is null until the chair has said.
    """

    arm: str
    suspended: bool
    analysis: int | None
    reasons: list[str]
    on_treatment: list[str]
    treatment_stopped: bool | None
    may_be_lifted: bool


class SafetyStatus(BaseModel):
    """What needs the board's attention. `failure` says why a safety check has failed, or that it is overdue."""

    monitored: bool
    concerns: list[SafetyConcern]
    failure: str | None


class EndedSuspension(BaseModel):
    arm: str
    ended_at: datetime
    ended_by: str
    reason: str


class SafetyCheckRun(BaseModel):
    """One safety check. `cut` is when it read the data, and `ended` lists its suspensions that have ended."""

    id: int
    status: WorkStatus
    attempt: int
    queued_at: datetime
    failure: str | None
    cut: datetime | None = None
    input_digest: str | None = None
    protocol_version: int | None = None
    seed: int | None = None
    result: SafetyCheck | None = None
    ended: list[EndedSuspension] = []


def read_safety(service: Service, actor: Actor, trial_id: str) -> SafetyStatus:
    actor.require(Permission.READ_RESULTS, trial_id)
    with writing(service, actor, trial_id) as trial:
        trial.audit("closed.read", {"what": "safety"})
        return safety_status(trial)


def list_checks(service: Service, actor: Actor, trial_id: str) -> list[SafetyCheckRun]:
    """Every safety check, oldest first."""
    actor.require(Permission.READ_RESULTS, trial_id)
    with writing(service, actor, trial_id) as trial:
        trial.audit("closed.read", {"what": "safety checks"})
        session = trial.session
        rows = session.exec(select(SafetyCheckRow).filter_by(trial_id=trial_id).order_by(col(SafetyCheckRow.id)))
        checks = {row.id: SafetyCheckRun.model_validate(row, from_attributes=True) for row in rows}
        for found in session.exec(select(SafetyResultRow).filter_by(trial_id=trial_id)):
            inputs = found.model_dump(include={"cut", "input_digest", "protocol_version", "seed"})
            result = SafetyCheck.model_validate_json(found.content)
            checks[found.check_id] = checks[found.check_id].model_copy(update=inputs | {"result": result})
        for row in session.exec(select(SuspensionRow).filter_by(trial_id=trial_id).order_by(SuspensionRow.arm)):
            if row.ended_at:
                checks[row.check_id].ended.append(EndedSuspension.model_validate(row, from_attributes=True))
        return list(checks.values())


def lift_suspension(service: Service, actor: Actor, trial_id: str, arm: str, reason: str) -> SafetyStatus:
    """Let an arm that a safety check suspended take patients again. A later check may suspend it anew."""
    actor.require(Permission.RULE_ON_SAFETY, trial_id)
    reason = required_reason(reason, "to lift a suspension")
    with writing(service, actor, trial_id) as trial:
        if cause := _why_not_lifted(trial, arm):
            raise ConflictError(cause)
        end_suspensions(trial, [row for row, _ in standing_suspensions(trial) if row.arm == arm], reason)
        trial.row.suspended = {name: number for name, number in trial.row.suspended.items() if name != arm}
        audit_undisclosed(trial, "suspension.lifted", arm=arm, reason=reason)
        trial.publish_allocation()
        return safety_status(trial)


def audit_undisclosed(trial: WritableTrial, what: str, **closed: object) -> None:
    """Audit an act of the board under a name that all such acts share, so that blinded roles cannot tell which."""
    trial.audit("board.noted", closed={"what": what, **closed})


def safety_status(trial: WritableTrial) -> SafetyStatus:
    """Describe the arms of concern. The caller must record the reading in the audit trail."""
    held, standing = trial.row.suspended, standing_suspensions(trial)
    latest_check = {row.arm: row.check_id for row, _ in standing}
    arms = [
        arm
        for arm in trial.history.arms
        if arm.arm in held
        or arm.arm in latest_check
        or arm.decision is Decision.STOP_SAFETY
        or _closed_unsafe(trial, arm)
    ]
    patients = on_treatment(trial, [arm.arm for arm in arms], trial.now)
    concerns = [
        SafetyConcern(
            arm=arm.arm,
            suspended=arm.arm in held,
            analysis=held.get(arm.arm) or None,
            reasons=_reasons(trial, arm, latest_check.get(arm.arm)),
            on_treatment=patients[arm.arm],
            treatment_stopped=_treatment_stopped(trial, arm),
            may_be_lifted=_why_not_lifted(trial, arm.arm) is None,
        )
        for arm in arms
    ]
    monitored = trial.protocol.monitoring.each_event
    return SafetyStatus(monitored=monitored, concerns=concerns, failure=_failure(trial))


def _failure(trial: WritableTrial) -> str | None:
    """Say why a check has no result. One that no worker runs, or that kills each worker, stores no failure itself."""
    for check in unfinished_checks(trial):
        if check.failure:
            return check.failure
        if trial.now - check.queued_at > _PATIENCE:
            return f"No worker has finished the check that was queued on {moment(check.queued_at)}. Tell the operator."
    return None


def _why_not_lifted(trial: Trial, arm: str) -> str | None:
    if arm not in trial.row.suspended:
        return "The arm is not suspended."
    if (number := trial.row.suspended[arm]) != NO_ANALYSIS:
        return f"Analysis {number} suspended this arm. Rule on that analysis, or on a later one."
    if arm in stopped_arms(trial):
        return "Your order to stop this arm's treatment is in force. Let treatment resume first."
    return None


def _findings(trial: Trial, arm: str, number: int | None = None) -> Iterator[ArmResult]:
    """Yield what the runs of record found for an arm, the latest first, in one analysis or in all."""
    query = select(ResultRow.content).join(RunRow).where(RunRow.trial_id == trial.id, ~col(RunRow.provisional))
    query = query.where(RunRow.analysis_number == number) if number else query
    for content in trial.session.exec(query.order_by(col(RunRow.id).desc())).all():
        if content and (found := Analysis.model_validate_json(content).experimental_arms.get(arm)):
            yield found


def _closed_unsafe(trial: Trial, arm: Arm) -> str | None:
    """If people closed an arm that its last analysis had found unsafe, return that analysis's reason."""
    if arm.decision is not Decision.CLOSED:
        return None
    last = next((found for found in _findings(trial, arm.arm) if found.previous_decision is None), None)
    return last.reason if last and last.decision is Decision.STOP_SAFETY else None


def _reasons(trial: Trial, arm: Arm, check_id: int | None) -> list[str]:
    reasons = []
    if number := trial.row.suspended.get(arm.arm):
        found = _findings(trial, arm.arm, number)
        reasons += [each.reason for each in found if each.decision is Decision.STOP_SAFETY][:1]
    elif reason := _closed_unsafe(trial, arm):
        reasons.append(reason)
    if check_id:
        check = SafetyCheck.model_validate_json(trial.session.get_one(SafetyResultRow, check_id).content)
        reasons.append(check.arms[arm.arm].reason)
    return reasons


def _treatment_stopped(trial: Trial, arm: Arm) -> bool | None:
    """Say whether the chair has stopped an arm's treatment, or return None if they have still to say.

    A ruling that treatment goes on answers only for the standing of the arm when it was made. The chair is asked again
    once the arm has closed, or has been suspended anew.
    """
    rulings = [ruling for ruling in treatment_rulings(trial) if ruling.arm == arm.arm]
    if not rulings or rulings[-1].stop:
        return True if rulings else None
    return False if rulings[-1].standing == standing_of(trial, arm) else None


def standing_of(trial: Trial, arm: Arm) -> str:
    """Name what makes an arm a concern at present, so that a later change of it can be told."""
    if arm.decision:
        return str(arm.decision)
    first_check = next((row.check_id for row, _ in standing_suspensions(trial) if row.arm == arm.arm), None)
    return f"suspended by analysis {trial.row.suspended.get(arm.arm) or None}, check {first_check}"
