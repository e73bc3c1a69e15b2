"""Queues reminder emails when a cut has passed or a step is overdue."""

from datetime import timedelta

from sqlmodel import col, select

from app.db.tables import AnalysisRow, TrialRow
from app.service._store.notices import Notice, notify
from app.service._store.trial import Trial, writing
from app.service.access import SYSTEM
from app.service.core import Service
from app.service.states import Status
from rules.schedule import Kind

_AWAITED = {
    Status.OPEN: Notice.TO_LOCK,
    Status.READY: Notice.TO_SIGN,
    Status.SIGNED: Notice.TO_ADOPT,
    Status.FAILED: Notice.FAILED,
}


def remind(service: Service) -> None:
    """Queue an email when a cut has passed, and again each time that something has waited for `overdue_days`."""
    if not service.settings.smtp_host:
        return
    with service.database.reading() as session:
        trial_ids = set(session.exec(select(AnalysisRow.trial_id).where(col(AnalysisRow.status).in_(_AWAITED))))
        trial_ids |= {key for key, arms in session.exec(select(TrialRow.id, TrialRow.awaiting_activation)) if arms}
        trial_ids = {key for key in trial_ids if _reminders(service, Trial(session, key))}
    for trial_id in trial_ids:
        with writing(service, SYSTEM, trial_id) as trial:
            for analysis, notice, overdue in _reminders(service, trial):
                notify(trial, analysis.number, notice, overdue=overdue)
                analysis.reminded_at = trial.now


def _reminders(service: Service, trial: Trial) -> list[tuple[AnalysisRow, Notice, bool]]:
    """List the reminders that are due, as (analysis, notice, whether it is overdue)."""
    now, patience = service.now(), timedelta(days=service.settings.overdue_days)
    interims = [a for a in trial.analyses if a.kind == Kind.INTERIM and a.status == Status.ADOPTED]
    awaited = [(a, _AWAITED[Status(a.status)]) for a in trial.analyses if a.status in _AWAITED]
    awaited += [(a, Notice.ARM_WAITS) for a in interims[-1:] if trial.row.awaiting_activation]
    due = []
    for analysis, notice in awaited:
        if now - max(analysis.cut, analysis.reminded_at or analysis.status_since) >= patience:
            due.append((analysis, notice, True))
        elif notice is Notice.TO_LOCK and analysis.cut <= now and analysis.reminded_at is None:
            due.append((analysis, notice, False))
    return due
