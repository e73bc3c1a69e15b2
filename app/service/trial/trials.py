"""Registering and amending a protocol, and what every role may know of a trial."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any

from pydantic import BaseModel
from sqlmodel import col, select

from app.db.tables import ProposalRow, ProtocolRow, TrialRow
from app.intake.checks.errors import check_trial
from app.intake.protocols import read_protocol
from app.intake.tables.batches import Batch
from app.problems import InvalidInputError, Problem
from app.service._store.ledger import audited
from app.service._store.lifecycle import after_amendment, next_threshold, update_schedule_and_allocation
from app.service._store.notices import TrialNotice, announce
from app.service._store.proposals import latest_proposal, needs_the_chair, waiting_proposal
from app.service._store.trial import Trial, WritableTrial, history_json, parse_protocol, reading, writing
from app.service._text import invalid, is_id, optional_reason
from app.service.access import Actor, Permission
from app.service.core import Service
from app.service.errors import ConflictError, NotFoundError
from app.service.roles import Role
from app.service.states import EnrolmentStatus, Status
from rules.arms import ArmHistory
from rules.pkpd import Pkpd
from rules.protocol import MAX_PATIENTS, Protocol
from rules.schedule import Kind, interim_sizes, maximum_enrolment

ProtocolSource = bytes | str | Mapping[str, Any]


class AnalysisOutline(BaseModel):
    """What blinded roles may know of an analysis. `threshold` is the number of patients that opened an interim."""

    number: int
    kind: Kind
    threshold: int | None
    cut: datetime
    status: Status


class TrialOutline(BaseModel):
    """What every role may know of a trial. `next_threshold` is the enrolment of the next interim, or null.

    `waiting_amendment` is the number of an amendment that waits for the chair's signature, or null.
    """

    id: str
    title: str
    protocol_version: int
    enrolment: EnrolmentStatus
    paused_by: list[Role]
    enrolled: int
    maximum: int
    next_threshold: int | None
    analyses: list[AnalysisOutline]
    waiting_amendment: int | None = None


class ProtocolVersion(BaseModel):
    version: int
    at: datetime
    author: str
    reason: str | None
    protocol: Protocol


def register(
    service: Service, actor: Actor, source: ProtocolSource, reason: str | None = None
) -> tuple[TrialOutline, bool]:
    """Register a protocol, or amend the trial that it names. Also says whether the trial is new."""
    actor.require_somewhere(Permission.REGISTER)
    protocol, reason = read_protocol(source, "protocol"), optional_reason(reason)
    actor.require(Permission.REGISTER, protocol.id)
    with audited(service, protocol.id, actor) as ledger:
        is_new = ledger.session.get(TrialRow, protocol.id) is None
        if is_new:
            history = history_json(ArmHistory.at_start(protocol))
            ledger.session.add(TrialRow(id=protocol.id, registered_at=ledger.now, protocol_version=0, history=history))
            ledger.session.flush()
        trial = WritableTrial(ledger)
        if is_new:
            _add_version(trial, protocol, actor.name, reason)
            trial.audit("trial.registered", {"version": 1, "protocol": protocol, "reason": reason})
            update_schedule_and_allocation(trial)
        else:
            _amend(trial, protocol, reason)
        return outline(trial), is_new


def amend(service: Service, actor: Actor, trial_id: str, source: ProtocolSource, reason: str | None) -> TrialOutline:
    """Amend the protocol from now on, or propose the amendment if it needs the chair's signature.

    An analysis that has a result of record keeps the version that it ran on.
    """
    actor.require(Permission.REGISTER, trial_id)
    protocol, reason = read_protocol(source, "protocol"), optional_reason(reason)
    if protocol.id != trial_id:
        raise invalid("id", "must stay as it is, since it names the trial")
    with writing(service, actor, trial_id) as trial:
        _amend(trial, protocol, reason)
        return outline(trial)


def list_trials(service: Service, actor: Actor) -> list[TrialOutline]:
    """The trials in which the actor has a role."""
    actor.require_somewhere(Permission.READ_TRIAL)
    with service.database.reading() as session:
        ids = session.exec(select(TrialRow.id).order_by(TrialRow.id)).all()
        return [outline(Trial(session, trial_id)) for trial_id in ids if actor.may(Permission.READ_TRIAL, trial_id)]


def read_trial(service: Service, actor: Actor, trial_id: str) -> TrialOutline:
    actor.require(Permission.READ_TRIAL, trial_id)
    with reading(service, trial_id) as trial:
        return outline(trial)


def read_protocol_version(service: Service, actor: Actor, trial_id: str, version: int | None = None) -> ProtocolVersion:
    """The version in force, or an earlier one."""
    actor.require(Permission.READ_TRIAL, trial_id)
    with reading(service, trial_id) as trial:
        version = trial.row.protocol_version if version is None else version
        row = trial.session.get(ProtocolRow, (trial_id, version)) if is_id(version) else None
        if row is None:
            raise NotFoundError("The protocol has no such version.")
        return _version(row)


def list_protocol_versions(service: Service, actor: Actor, trial_id: str) -> list[ProtocolVersion]:
    actor.require(Permission.READ_TRIAL, trial_id)
    with reading(service, trial_id) as trial:
        query = select(ProtocolRow).filter_by(trial_id=trial_id).order_by(col(ProtocolRow.version))
        return [_version(row) for row in trial.session.exec(query)]


def outline(trial: Trial) -> TrialOutline:
    return TrialOutline(
        id=trial.id,
        title=trial.protocol.title,
        protocol_version=trial.row.protocol_version,
        enrolment=trial.enrolment,
        paused_by=[Role(role) for role in trial.row.paused_by],
        enrolled=trial.enrolled,
        maximum=maximum_enrolment(trial.protocol, trial.history),
        next_threshold=next_threshold(trial),
        analyses=[AnalysisOutline.model_validate(row, from_attributes=True) for row in trial.analyses],
        waiting_amendment=proposal.number if (proposal := waiting_proposal(trial)) else None,
    )


def _version(row: ProtocolRow) -> ProtocolVersion:
    protocol = parse_protocol(row.content)
    return ProtocolVersion(version=row.version, at=row.at, author=row.author, reason=row.reason, protocol=protocol)


def _add_version(trial: WritableTrial, protocol: Protocol, author: str, reason: str | None) -> None:
    """Store a protocol with its defaults written out, so that a later release cannot change a trial under way."""
    trial.row.protocol_version += 1
    version, content = trial.row.protocol_version, protocol.model_dump_json()
    trial.session.add(
        ProtocolRow(trial_id=trial.id, version=version, content=content, author=author, reason=reason, at=trial.now)
    )
    trial.session.flush()


def _amend(trial: WritableTrial, new: Protocol, reason: str | None) -> None:
    if not _protocol_differences(trial.protocol, new):
        return
    if _is_under_way(trial):
        trial.actor.require(Permission.AMEND, trial.id)
        if reason is None:
            raise ConflictError("This trial has patients, so amending its protocol takes a reason.", "reason_needed")
    if needs_the_chair(trial.protocol, new):
        _propose(trial, new, reason)
    else:
        apply_amendment(trial, new, trial.actor.name, reason)


def _propose(trial: WritableTrial, new: Protocol, reason: str | None) -> None:
    _refuse_conflicts(trial, new)
    content, waiting, latest = new.model_dump_json(), waiting_proposal(trial), latest_proposal(trial)
    if waiting and (waiting.content, waiting.reason) == (content, reason):
        return  # the request was sent twice
    number, version = latest.number + 1 if latest else 1, trial.row.protocol_version
    origin: dict[str, Any] = {"author": trial.actor.name, "reason": reason, "at": trial.now}
    trial.session.add(ProposalRow(trial_id=trial.id, number=number, base_version=version, content=content, **origin))
    differences = _protocol_differences(trial.protocol, new)
    trial.audit("amendment.proposed", {"amendment": number, "changes": differences, "reason": reason})
    announce(trial, TrialNotice.AMENDMENT_WAITS)


def apply_amendment(trial: WritableTrial, new: Protocol, author: str, reason: str | None) -> None:
    """Put a new version of the protocol in force, and tell the board. The caller has checked who may do so."""
    _refuse_conflicts(trial, new)
    old, differences = trial.protocol, _protocol_differences(trial.protocol, new)
    if _is_under_way(trial):
        if interim_sizes(new, MAX_PATIENTS) != interim_sizes(old, MAX_PATIENTS):
            trial.row.scheduled_through = max(trial.row.scheduled_through, trial.enrolled)
    elif new.starting_regimens != old.starting_regimens:
        kept = {arm.arm: arm for arm in trial.history.arms}
        trial.set_history(ArmHistory(tuple(kept.get(arm.arm, arm) for arm in ArmHistory.at_start(new).arms)))
    _add_version(trial, new, author, reason)
    trial.audit("protocol.amended", {"version": trial.row.protocol_version, "changes": differences, "reason": reason})
    announce(trial, TrialNotice.AMENDED)
    after_amendment(trial)


def _is_under_way(trial: Trial) -> bool:
    return bool(trial.enrolled or trial.analyses)


def _refuse_conflicts(trial: WritableTrial, new: Protocol) -> None:
    if _is_under_way(trial) and (problems := list(_amendment_problems(trial, new))):
        raise InvalidInputError(problems)


def _protocol_differences(old: Protocol, new: Protocol) -> dict[str, dict[str, Any]]:
    return dict(_differences(old.model_dump(mode="json"), new.model_dump(mode="json")))


def _amendment_problems(trial: WritableTrial, new: Protocol) -> Iterator[Problem]:
    """List where an amendment conflicts with the trial so far.

    The sponsor reads these, so they name no patient and depend on no recommendation that is not yet adopted.
    """
    old = trial.protocol
    if set(new.starting_regimens) != set(old.starting_regimens):
        yield Problem("cannot change once a patient is in", "protocol", column="starting_regimens")
    tried = {arm.arm for arm in trial.history.arms} | (trial.row.enrolled_by_arm.keys() & old.regimens.keys())
    if changed := sorted(name for name in tried if new.regimens.get(name) != old.regimens[name]):
        cause = "has been opened, so it cannot be changed or removed; add a regimen under a new name"
        yield from (Problem(cause, "protocol", column=f"regimens.{name}") for name in changed)
        return
    stored = trial.stored().records
    yield from _changed_units(old.pkpd, new.pkpd, {sample.analyte for sample in stored["samples"].values()})
    if errors := sum(problem.severity == "error" for problem in check_trial(Batch(), stored, new, trial.now)):
        yield Problem(f"would leave {errors} errors in the stored records", "protocol")


def _changed_units(old: Pkpd, new: Pkpd, sampled: set[str]) -> Iterator[Problem]:
    """Stored samples were converted to the old units. A drug's molar mass may be corrected, as it is no unit."""
    before, after = old.assays, new.assays
    for name in sorted(sampled & before.keys() & after.keys()):
        was, now = before[name], after[name]
        changed = [now.unit_key] * (was.unit not in (None, now.unit))
        changed += [now.molar_mass_key] * (not was.is_drug and was.molar_mass_g_mol not in (None, now.molar_mass_g_mol))
        yield from (Problem("cannot change, since samples are stored in it", "protocol", column=key) for key in changed)


def _differences(old: Any, new: Any, key: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}" if key else name)
    elif old != new:
        yield key, {"old": old, "new": new}
