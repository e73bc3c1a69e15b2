"""The list of a person's trials, and where one of them stands."""

from datetime import timedelta

from fastapi import Response
from markupsafe import Markup

from app.service.access import Permission
from app.service.analysis import analyses
from app.service.errors import NotFoundError
from app.service.states import Status
from app.service.trial import allocations, conduct, patients, randomisation, release, trials
from app.service.users import unblinding
from app.web.routing import Pages
from app.web.tasks import waiting_tasks
from app.web.visit import Visit
from reports.embedding import image
from rules.cut import DataAtCut
from rules.protocol import CONTROL, Protocol
from rules.records import Patient, TrialData
from rules.schedule import open_maximum

pages = Pages()
_NEW_FOR = timedelta(days=14)


@pages.get("/", "any user")
def home(visit: Visit) -> Response:
    if visit.first_step:
        return visit.go(visit.first_step)
    found = trials.list_trials(*visit.caller) if visit.may("READ_TRIAL") else []
    tasks = [(trial, task) for trial in found for task in waiting_tasks(visit, trial)]
    return visit.page("home.html", trials=found, tasks=tasks)


@pages.get("/trials/{trial_id}", Permission.READ_TRIAL)
def overview(visit: Visit, trial_id: str) -> Response:
    trial = trials.read_trial(*visit.caller, trial_id)
    protocol = trials.read_protocol_version(*visit.caller, trial_id).protocol
    return visit.page(
        "trial.html",
        trial=trial,
        protocol=protocol,
        arms=conduct.list_arms(*visit.caller, trial_id),
        tasks=list(waiting_tasks(visit, trial)),
        letters=[each.number for each in trial.analyses if _has_letter(visit, trial_id, each)],
        now=visit.service.now(),
        release=release.read_release(*visit.caller, trial_id),
        accrual=_accrual_plot(visit, trial_id, protocol),
        newly_unblinded=_newly_unblinded(visit, trial_id),
    )


@pages.get("/trials/{trial_id}/allocation", Permission.READ_ALLOCATION)
def allocation(visit: Visit, trial_id: str) -> Response:
    versions = allocations.list_allocations(*visit.caller, trial_id)
    return visit.page("allocation.html", versions=versions, draws=randomisation.list_draws(*visit.caller, trial_id))


def _accrual_plot(visit: Visit, trial_id: str, protocol: Protocol) -> Markup | None:
    """Plot accrual against plan as the open report does, from the times of randomisation and the protocol alone."""
    times = patients.randomisation_times(*visit.caller, trial_id) if visit.may("READ_OPEN_REPORT") else []
    if not times:
        return None
    from reports.figures import enrolment  # it brings in Matplotlib

    pooled = TrialData(tuple(Patient("", CONTROL, at) for at in times))
    maximum, planned = open_maximum(protocol, len(times)), protocol.enrolment.planned_per_month
    svg = enrolment.accrual(DataAtCut(max(visit.service.now(), times[-1]), pooled), maximum, planned)
    return image(svg, f"Accrual over time: {len(times)} of {maximum} patients since {times[0]:%Y-%m-%d}")


def _newly_unblinded(visit: Visit, trial_id: str) -> list[str]:
    """For the chair, who may get no email: the others who were lately given an unblinded role or a token."""
    if not visit.may("RELEASE"):
        return []
    since, found = visit.service.now() - _NEW_FOR, unblinding.list_unblindings(*visit.caller, trial_id)
    return list(dict.fromkeys(e.full_name for e in found if e.at >= since and e.user_name != visit.actor.name))


def _has_letter(visit: Visit, trial_id: str, analysis: trials.AnalysisOutline) -> bool:
    """Whether the user can read a letter for this analysis. An automatic adoption has none, and a reissue keeps it."""
    if not visit.may("READ_LETTER") or analysis.status is Status.SUPERSEDED:
        return False
    try:
        analyses.read_document(*visit.caller, trial_id, analysis.number, "letter")
    except NotFoundError:
        return False
    return True
