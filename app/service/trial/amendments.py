"""Use cases for amendments that need the chair's signature: list them, and approve or refuse the one that waits."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel
from sqlmodel import col, select

from app.db.tables import ProposalRow, ProposalRulingRow
from app.service._store.notices import TrialNotice, announce
from app.service._store.proposals import needs_the_chair as needs_the_chair
from app.service._store.proposals import waiting_proposal
from app.service._store.trial import Trial, parse_protocol, reading, writing
from app.service._text import is_id, optional_reason, required_reason
from app.service.access import Actor, Permission
from app.service.core import Service
from app.service.errors import ConflictError, NotFoundError
from app.service.trial.trials import apply_amendment
from app.service.users.credentials import confirm_password
from reports.protocol_changes import ProtocolChange, protocol_changes
from rules.protocol import Protocol

APPROVAL_MEANING = "I approve this amendment on behalf of the DSMB."
REFUSAL_MEANING = "I refuse this amendment on behalf of the DSMB."


class ProposedAmendment(BaseModel):
    """An amendment that needs the chair's signature. `changes` are from version `base_version` of the protocol.

    It is superseded by a later proposal, or if the protocol changes while it waits.
    """

    number: int
    status: Literal["waiting", "approved", "refused", "superseded"]
    base_version: int
    author: str
    at: datetime
    reason: str | None
    changes: list[ProtocolChange]
    protocol: Protocol
    chair: str | None
    ruled_at: datetime | None


def list_proposals(service: Service, actor: Actor, trial_id: str) -> list[ProposedAmendment]:
    actor.require(Permission.READ_TRIAL, trial_id)
    with reading(service, trial_id) as trial:
        query = select(ProposalRow).filter_by(trial_id=trial_id).order_by(col(ProposalRow.number))
        return [_described(trial, row) for row in trial.session.exec(query).all()]


def rule_on_proposal(
    service: Service, actor: Actor, trial_id: str, number: int, *, approve: bool, password: str, reason: str | None
) -> ProposedAmendment:
    """Sign an approval, which takes effect at once, or a refusal. The reason is closed: it may quote results."""
    actor.require(Permission.APPROVE_AMENDMENT, trial_id)
    reason = optional_reason(reason) if approve else required_reason(reason, "to refuse an amendment")
    with reading(service, trial_id) as seen:
        _waiting(seen, actor, number)
    confirm_password(service, actor, password)
    with writing(service, actor, trial_id) as trial:
        proposal = _waiting(trial, actor, number)
        shown = {"full_name": actor.full_name, "meaning": APPROVAL_MEANING if approve else REFUSAL_MEANING}
        signed: dict[str, Any] = {"user_name": actor.name, "reason": reason, "at": trial.now, **shown}
        trial.session.add(ProposalRulingRow(trial_id=trial_id, number=number, approved=approve, **signed))
        action = "amendment.approved" if approve else "amendment.refused"
        trial.audit(action, {"amendment": number, **shown}, closed={"reason": reason})
        if approve:
            apply_amendment(trial, parse_protocol(proposal.content), proposal.author, proposal.reason)
        announce(trial, TrialNotice.AMENDMENT_RULED_ON)
        return _described(trial, proposal)


def _waiting(trial: Trial, actor: Actor, number: int) -> ProposalRow:
    proposal = trial.session.get(ProposalRow, (trial.id, number)) if is_id(number) else None
    if proposal is None:
        raise NotFoundError("The trial has no such amendment.")
    if (status := _described(trial, proposal).status) != "waiting":
        raise ConflictError(f"This amendment is {status}, and no longer waits for your signature.", status)
    if proposal.author == actor.name:
        raise ConflictError("Nobody signs an amendment that they proposed.")
    return proposal


def _described(trial: Trial, row: ProposalRow) -> ProposedAmendment:
    ruling, waiting = trial.session.get(ProposalRulingRow, (trial.id, row.number)), waiting_proposal(trial)
    unruled = "waiting" if waiting and waiting.number == row.number else "superseded"
    protocol = parse_protocol(row.content)
    return ProposedAmendment(
        **row.model_dump(include={"number", "base_version", "author", "at", "reason"}),
        status=unruled if ruling is None else "approved" if ruling.approved else "refused",
        changes=protocol_changes(trial.protocol_at(row.base_version), protocol),
        protocol=protocol,
        chair=ruling.full_name if ruling else None,
        ruled_at=ruling.at if ruling else None,
    )
