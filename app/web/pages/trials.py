"""The list of a person's trials, and where one of them stands."""

from fastapi import Response

from app.service.access import Permission
from app.service.analysis import analyses
from app.service.errors import NotFoundError
from app.service.states import Status
from app.service.trial import allocations, conduct, randomisation, trials
from app.web.routing import Pages
from app.web.tasks import waiting_tasks
from app.web.visit import Visit

pages = Pages()


@pages.get("/", "any user")
def home(visit: Visit) -> Response:
    if visit.actor.must_change_password:
        return visit.go("/account")
    found = trials.list_trials(*visit.caller) if visit.may("READ_TRIAL") else []
    tasks = [(trial, task) for trial in found for task in waiting_tasks(visit, trial)]
    return visit.page("home.html", trials=found, tasks=tasks)


@pages.get("/trials/{trial_id}", Permission.READ_TRIAL)
def overview(visit: Visit, trial_id: str) -> Response:
    trial = trials.read_trial(*visit.caller, trial_id)
    return visit.page(
        "trial.html",
        trial=trial,
        protocol=trials.read_protocol_version(*visit.caller, trial_id).protocol,
        arms=conduct.list_arms(*visit.caller, trial_id),
        tasks=list(waiting_tasks(visit, trial)),
        letters=[each.number for each in trial.analyses if _has_letter(visit, trial_id, each)],
        now=visit.service.now(),
    )


@pages.get("/trials/{trial_id}/allocation", Permission.READ_ALLOCATION)
def allocation(visit: Visit, trial_id: str) -> Response:
    versions = allocations.list_allocations(*visit.caller, trial_id)
    return visit.page("allocation.html", versions=versions, draws=randomisation.list_draws(*visit.caller, trial_id))


def _has_letter(visit: Visit, trial_id: str, analysis: trials.AnalysisOutline) -> bool:
    """Whether the user can read a letter for this analysis. An automatic adoption has none, and a reissue keeps it."""
    if not visit.may("READ_LETTER") or analysis.status is Status.SUPERSEDED:
        return False
    try:
        analyses.read_document(*visit.caller, trial_id, analysis.number, "letter")
    except NotFoundError:
        return False
    return True
