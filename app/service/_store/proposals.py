"""Amendments that wait for the chair's signature, and which changes need it."""

from sqlmodel import col, select

from app.db.tables import ProposalRow, ProposalRulingRow
from app.service._store.trial import Trial
from reports.protocol_changes import protocol_changes
from rules.protocol import Protocol

# These change no rule, prior or threshold. Any other key needs the signature, and so does any that is added later.
_CLERICAL_KEYS = {
    "title",
    "enrolment.planned_per_month",
    "pkpd.biomarker.name",
    "pkpd.pk_sampling_h",
    "pkpd.pd_sampling_h",
    "data.date_order",
    "data.decimal_mark",
}


def needs_the_chair(old: Protocol, new: Protocol) -> bool:
    """Whether an amendment waits for the chair. The protocol in force decides, so the key cannot amend itself away."""
    changed = {change.key for change in protocol_changes(old, new)}
    return old.amendments == "chair_approves" and not changed <= _CLERICAL_KEYS


def latest_proposal(trial: Trial) -> ProposalRow | None:
    query = select(ProposalRow).filter_by(trial_id=trial.id).order_by(col(ProposalRow.number).desc())
    return trial.session.exec(query.limit(1)).first()


def waiting_proposal(trial: Trial) -> ProposalRow | None:
    """The proposal that waits for the chair. A later proposal, or a later version of the protocol, supersedes it."""
    latest = latest_proposal(trial) if trial.protocol.amendments == "chair_approves" else None
    if latest is None or latest.base_version != trial.row.protocol_version:
        return None
    return None if trial.session.get(ProposalRulingRow, (trial.id, latest.number)) else latest
