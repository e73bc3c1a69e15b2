"""The chair's release of the results to the sponsor, which ends the firewall between them in one trial."""

from datetime import datetime

from pydantic import BaseModel

from app.db.tables import ReleaseRow
from app.service._store.notices import TrialNotice, announce
from app.service._store.trial import Trial, reading, writing
from app.service._text import optional_reason
from app.service.access import Actor, Permission
from app.service.core import Service
from app.service.errors import ConflictError
from app.service.states import Status
from app.service.users.credentials import confirm_password
from rules.schedule import Kind


class Release(BaseModel):
    """Whether the sponsor has the results. `possible` is true once the final analysis is adopted."""

    released: bool
    possible: bool
    chair: str | None = None
    at: datetime | None = None


def read_release(service: Service, actor: Actor, trial_id: str) -> Release:
    actor.require(Permission.READ_TRIAL, trial_id)
    with reading(service, trial_id) as trial:
        return _release(trial)


def release_results(service: Service, actor: Actor, trial_id: str, password: str, reason: str | None = None) -> Release:
    """Let the sponsor read every result of this trial, for good. Asking again changes nothing."""
    actor.require(Permission.RELEASE, trial_id)
    reason = optional_reason(reason)
    confirm_password(service, actor, password, "release")
    with writing(service, actor, trial_id) as trial:
        if not (found := _release(trial)).released:
            if not found.possible:
                raise ConflictError("The results can be released only once the final analysis is adopted.", "not_final")
            trial.session.add(ReleaseRow(trial_id=trial_id, chair=actor.name, reason=reason, at=trial.now))
            trial.audit("results.released", closed={"reason": reason})
            announce(trial, TrialNotice.RELEASED)
        return _release(trial)


def _release(trial: Trial) -> Release:
    if row := trial.session.get(ReleaseRow, trial.id):
        return Release(released=True, possible=True, chair=row.chair, at=row.at)
    adopted = any(analysis.kind == Kind.FINAL and analysis.status == Status.ADOPTED for analysis in trial.analyses)
    return Release(released=False, possible=adopted)
