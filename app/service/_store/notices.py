"""Queues the emails to a trial's staff. Their texts are fixed here, so that no email can carry a result."""

from collections.abc import Mapping
from enum import StrEnum

from sqlmodel import col, or_, select

from app.db.tables import EmailRow, GrantRow, UserRow
from app.service._store.trial import WritableTrial
from app.service.roles import Role


class Notice(StrEnum):
    """What an email says about an analysis. Each value completes a sentence that starts with, say, "Analysis 2"."""

    TO_LOCK = "waits for its data to be locked"
    REOPENED = "was reopened by a change to its data, and waits for a new lock"
    TO_SIGN = "is ready, and waits for the statistician's signature"
    TO_ADOPT = "is signed, and waits for the chair"
    ADOPTED = "has been adopted: please see whether anything waits for you"
    FAILED = "has failed"
    PROVISIONAL_FAILED = "had a provisional run that failed"
    DATA_CHANGED = "was signed before a change to its data, and may need to be reissued"
    ARM_WAITS = "added an arm that waits for the sponsor"


_RECIPIENTS: Mapping[Notice, tuple[Role, ...]] = {
    Notice.TO_LOCK: (Role.DATA_MANAGER,),
    Notice.REOPENED: (Role.DATA_MANAGER, Role.STATISTICIAN),
    # The chair hears of every ready analysis, so that hearing says nothing about a suspension.
    Notice.TO_SIGN: (Role.STATISTICIAN, Role.DSMB_CHAIR),
    Notice.TO_ADOPT: (Role.DSMB_CHAIR, Role.DSMB),
    Notice.ADOPTED: (Role.SPONSOR, Role.STATISTICIAN),
    Notice.FAILED: (Role.STATISTICIAN, Role.DATA_MANAGER),
    Notice.PROVISIONAL_FAILED: (Role.STATISTICIAN,),
    Notice.DATA_CHANGED: (Role.STATISTICIAN,),
    Notice.ARM_WAITS: (Role.SPONSOR,),
}


def notify(trial: WritableTrial, number: int, notice: Notice, *, overdue: bool = False) -> None:
    settings = trial.service.settings
    if not settings.smtp_host:
        return
    addresses = (
        select(UserRow.email)
        .join(GrantRow)
        .where(col(GrantRow.role).in_(_RECIPIENTS[notice]), col(GrantRow.revoked_at).is_(None), ~col(UserRow.disabled))
        .where(or_(GrantRow.trial_id == trial.id, col(GrantRow.trial_id).is_(None)))
    )
    subject = f"{'Overdue: ' if overdue else ''}{trial.id}: analysis {number} {notice}"
    body = f"In trial {trial.id}, analysis {number} {notice}.\n\nSign in to {settings.public_url or 'the service'}.\n"
    for address in set(trial.session.exec(addresses)):
        if address:
            trial.session.add(EmailRow(recipient=address, subject=subject, body=body, send_after=trial.now))
