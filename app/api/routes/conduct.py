"""Routes that pause, resume or end enrolment, and list, close or activate arms."""

from app.http.bodies import Reason
from app.http.guard import Caller, CurrentService, guarded_router, opened_to
from app.service.access import Permission
from app.service.trial import conduct
from app.service.trial.trials import TrialOutline

router = guarded_router("Conduct", "/trials/{trial_id}")
_MAY_HALT = opened_to(Permission.HALT)


@router.post("/enrolment/pause", openapi_extra=_MAY_HALT)
def pause_enrolment(service: CurrentService, actor: Caller, trial_id: str, body: Reason) -> TrialOutline:
    """Pause enrolment."""
    return conduct.pause_enrolment(service, actor, trial_id, body.reason)


@router.post("/enrolment/resume", openapi_extra=_MAY_HALT)
def resume_enrolment(service: CurrentService, actor: Caller, trial_id: str, body: Reason) -> TrialOutline:
    """Lift your own role's pause."""
    return conduct.resume_enrolment(service, actor, trial_id, body.reason)


@router.post("/enrolment/end", openapi_extra=_MAY_HALT)
def end_enrolment(service: CurrentService, actor: Caller, trial_id: str, body: Reason) -> TrialOutline:
    """End enrolment for good. The final analysis opens."""
    return conduct.end_enrolment(service, actor, trial_id, body.reason)


@router.get("/arms", openapi_extra=opened_to(Permission.READ_TRIAL))
def list_arms(service: CurrentService, actor: Caller, trial_id: str) -> list[conduct.ArmStanding]:
    """Every experimental arm ever opened. Suspensions and decisions are for the statistician and the DSMB."""
    return conduct.list_arms(service, actor, trial_id)


@router.post("/arms/{arm:path}/closure", openapi_extra=_MAY_HALT)
def close_arm(service: CurrentService, actor: Caller, trial_id: str, arm: str, body: Reason) -> conduct.ArmStanding:
    """Close an arm for good, or decline an added one."""
    return conduct.close_arm(service, actor, trial_id, arm, body.reason)


@router.post("/arms/{arm:path}/activation", openapi_extra=opened_to(Permission.ACTIVATE_ARM))
def activate_arm(service: CurrentService, actor: Caller, trial_id: str, arm: str) -> conduct.ArmStanding:
    """Let an added arm take patients."""
    return conduct.activate_arm(service, actor, trial_id, arm)
