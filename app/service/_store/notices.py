"""Queues the emails to a trial's staff. Their texts are fixed here, so that no email can carry a result."""

from collections.abc import Mapping
from enum import StrEnum

from sqlmodel import col, or_, select

from app.db.tables import EmailRow, GrantRow, UserRow
from app.service._store.ledger import Ledger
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
    REPORT_FAILED = "has a result whose reports could not be made: please see whether anything waits for you"
    PROVISIONAL_FAILED = "had a provisional run that failed"
    DATA_CHANGED = "was signed before a change to its data, and may need to be reissued"
    ARM_WAITS = "added an arm that waits for the sponsor"


class TrialNotice(StrEnum):
    """What an email says about the trial itself."""

    SEVERE_EVENT = "a death or a severe related event has been entered"
    CHECKED = "a safety check has finished: please see whether anything waits for you"
    CHECK_FAILED = "a safety check has failed, and will be tried again"
    ORDER = "the chair of the DSMB has signed an order about treatment: please act on it now"
    LETTER_FAILED = "the letter of the chair's order could not be made, and will be tried again"
    AMENDED = "the protocol has been amended"
    AMENDMENT_WAITS = "an amendment waits for the chair's signature"
    AMENDMENT_RULED_ON = "the chair has ruled on an amendment"
    RELEASED = "the chair has released the results to the sponsor"


_SAFETY_READERS = (Role.STATISTICIAN, Role.DSMB_CHAIR)
RECIPIENTS: Mapping[Notice | TrialNotice, tuple[Role, ...]] = {
    Notice.TO_LOCK: (Role.DATA_MANAGER,),
    Notice.REOPENED: (Role.DATA_MANAGER, Role.STATISTICIAN),
    # The chair hears of every ready analysis, so that hearing says nothing about a suspension.
    Notice.TO_SIGN: (Role.STATISTICIAN, Role.DSMB_CHAIR),
    Notice.TO_ADOPT: (Role.DSMB_CHAIR, Role.DSMB),
    Notice.ADOPTED: (Role.SPONSOR, Role.STATISTICIAN),
    Notice.FAILED: (Role.STATISTICIAN, Role.DATA_MANAGER),
    Notice.REPORT_FAILED: _SAFETY_READERS,
    Notice.PROVISIONAL_FAILED: (Role.STATISTICIAN,),
    Notice.DATA_CHANGED: (Role.STATISTICIAN,),
    Notice.ARM_WAITS: (Role.SPONSOR,),
    TrialNotice.SEVERE_EVENT: _SAFETY_READERS,
    # They hear of every check, so that whoever runs the mail server cannot tell which ones fired.
    TrialNotice.CHECKED: _SAFETY_READERS,
    TrialNotice.CHECK_FAILED: _SAFETY_READERS,
    TrialNotice.ORDER: (Role.SPONSOR, Role.DATA_MANAGER, Role.STATISTICIAN),
    TrialNotice.LETTER_FAILED: _SAFETY_READERS,
    TrialNotice.AMENDED: (Role.DSMB, *_SAFETY_READERS),
    TrialNotice.AMENDMENT_WAITS: (Role.DSMB, *_SAFETY_READERS),
    TrialNotice.AMENDMENT_RULED_ON: (Role.SPONSOR,),
    TrialNotice.RELEASED: (Role.SPONSOR, Role.DSMB, *_SAFETY_READERS),
}


def notify(trial: WritableTrial, number: int, notice: Notice, *, overdue: bool = False) -> None:
    send(trial.ledger, trial.id, RECIPIENTS[notice], f"analysis {number} {notice}", "Overdue: " if overdue else "")


def announce(trial: WritableTrial, notice: TrialNotice) -> None:
    send(trial.ledger, trial.id, RECIPIENTS[notice], notice)


def send(ledger: Ledger, trial_id: str | None, roles: tuple[Role, ...], news: str, prefix: str = "") -> None:
    """Queue an email to those who hold these roles in a trial, or for None in any trial. `news` must hold no result."""
    settings = ledger.service.settings
    if not settings.smtp_host:
        return
    addresses = (
        select(UserRow.email)
        .join(GrantRow)
        .where(col(GrantRow.role).in_(roles), col(GrantRow.revoked_at).is_(None), ~col(UserRow.disabled))
    )
    if trial_id:
        addresses = addresses.where(or_(GrantRow.trial_id == trial_id, col(GrantRow.trial_id).is_(None)))
    subject, place = f"{prefix}{trial_id or 'All trials'}: {news}", f"trial {trial_id}" if trial_id else "all trials"
    body = f"In {place}, {news}.\n\nSign in to {settings.public_url or 'the service'}.\n"
    for address in set(ledger.session.exec(addresses)):
        if address:
            ledger.session.add(EmailRow(recipient=address, subject=subject, body=body, send_after=ledger.now))
