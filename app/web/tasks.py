"""Lists the tasks that wait for a user in a trial, using only what that user's roles may read."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from app.service.access import Permission
from app.service.analysis import analyses
from app.service.board import notices, suspensions
from app.service.states import Status
from app.service.trial import conduct
from app.service.trial.trials import TrialOutline
from app.web.visit import Visit
from reports import formats

# By status: who must act, what they do to the analysis, and the page to start from.
_STEPS = {
    Status.OPEN: [(Permission.LOCK, "Lock the data for {}", "/lock")],
    Status.FAILED: [
        (Permission.LOCK, "Lock {} again: its run failed", "/lock"),
        (Permission.READ_RESULTS, "See why {} failed", ""),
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
# By kind of notice: what the reader does, and what one and several are called.
_NOTICES: dict[Any, tuple[str, str, str]] = {
    "order": ("Act on {} about treatment", "order of the chair", "orders of the chair"),
    "severe_event": ("Review {}", "death or severe related event", "deaths or severe related events"),
    "amendment": ("Read {} to the protocol", "amendment", "amendments"),
}


@dataclass(frozen=True)
class Task:
    words: str
    address: str


def waiting_tasks(visit: Visit, trial: TrialOutline) -> Iterator[Task]:
    actor, base, now = visit.actor, f"/trials/{trial.id}", visit.service.now()
    yield from _safety_tasks(visit, trial)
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


def _safety_tasks(visit: Visit, trial: TrialOutline) -> Iterator[Task]:
    """List what cannot wait for an analysis. A task names no arm, since the start page is not confidential."""
    actor, base = visit.actor, f"/trials/{trial.id}"
    if actor.may(Permission.ORDER_SAFETY_REVIEW, trial.id):
        status = suspensions.read_safety(*visit.caller, trial.id)
        is_chair = actor.may(Permission.RULE_ON_SAFETY, trial.id)
        if any(concern.suspended for concern in status.concerns):
            yield Task("Rule on a suspended arm" if is_chair else "See why an arm is suspended", f"{base}/safety")
        if is_chair and any(concern.treatment_stopped is None for concern in status.concerns):
            yield Task("Say whether an arm's patients stop treatment", f"{base}/safety")
        if status.failure:
            yield Task("See why a safety check failed", f"{base}/safety")
    if actor.may(Permission.READ_ORDERS, trial.id):
        unread = Counter(each.kind for each in notices.list_notices(*visit.caller, trial.id) if not each.acknowledged)
        for kind, (words, one, several) in _NOTICES.items():
            if unread[kind]:
                yield Task(words.format(formats.count(unread[kind], one, several)), f"{base}/notices")
    if trial.waiting_amendment and actor.may(Permission.APPROVE_AMENDMENT, trial.id):
        yield Task("Approve or refuse an amendment", f"{base}/amendments/{trial.waiting_amendment}")
