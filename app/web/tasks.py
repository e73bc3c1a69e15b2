"""Lists the tasks that wait for a user in a trial, using only what that user's roles may read."""

from collections.abc import Iterator
from dataclasses import dataclass

from app.service.access import Permission
from app.service.analysis import analyses
from app.service.states import Status
from app.service.trial import conduct
from app.service.trial.trials import TrialOutline
from app.web.visit import Visit

# By status: who must act, what they do to the analysis, and the page to start from.
_STEPS = {
    Status.OPEN: [(Permission.LOCK, "Lock the data for {}", "/lock")],
    Status.FAILED: [
        (Permission.LOCK, "Lock {} again: its run failed", "/lock"),
        (Permission.REISSUE, "See why {} failed", ""),
    ],
    Status.READY: [
        (Permission.REISSUE, "Read and sign {}", ""),
        (Permission.READ_RESULTS, "Read {}, not yet signed", ""),
    ],
    Status.SIGNED: [
        (Permission.ADOPT, "Read {}, and adopt or overrule it", ""),
        (Permission.READ_RESULTS, "Read {}, now with the chair", ""),
    ],
}


@dataclass(frozen=True)
class Task:
    words: str
    address: str


def waiting_tasks(visit: Visit, trial: TrialOutline) -> Iterator[Task]:
    actor, base, now = visit.actor, f"/trials/{trial.id}", visit.service.now()
    for analysis in trial.analyses:
        steps = [step for step in _STEPS.get(analysis.status, ()) if actor.may(step[0], trial.id)]
        if steps and analysis.cut <= now:
            _, words, page = steps[0]
            yield Task(words.format(f"analysis {analysis.number}"), f"{base}/analyses/{analysis.number}{page}")
    if actor.may(Permission.REISSUE, trial.id) and any(
        a.status in (Status.SIGNED, Status.ADOPTED) for a in trial.analyses
    ):
        for detail in analyses.list_analyses(*visit.caller, trial.id):
            if detail.data_changed:
                words = f"Decide whether to reissue analysis {detail.number}: its data changed after signing"
                yield Task(words, f"{base}/analyses/{detail.number}")
    if actor.may(Permission.ACTIVATE_ARM, trial.id):
        for arm in conduct.list_arms(*visit.caller, trial.id):
            if arm.status == "awaiting_activation":
                yield Task(f"Activate or decline the added arm {arm.arm}", f"{base}/conduct")
