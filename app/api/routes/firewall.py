"""Routes that show the chair who is unblinded, and release a trial's results to the sponsor."""

from app.http.bodies import Input
from app.http.guard import Caller, CurrentService, guarded_router, opened_to
from app.service.access import Permission
from app.service.trial import release
from app.service.users import unblinding

router = guarded_router("Firewall", "/trials/{trial_id}")


class NewRelease(Input):
    password: str
    reason: str | None = None


@router.get("/unblindings", openapi_extra=opened_to(Permission.READ_UNBLINDINGS))
def list_unblindings(service: CurrentService, actor: Caller, trial_id: str) -> list[unblinding.Unblinding]:
    """Every unblinded role that ever applied in this trial, and its holder's tokens, the newest first."""
    return unblinding.list_unblindings(service, actor, trial_id)


@router.get("/release", openapi_extra=opened_to(Permission.READ_TRIAL))
def read_release(service: CurrentService, actor: Caller, trial_id: str) -> release.Release:
    """Whether the results have been released to the sponsor."""
    return release.read_release(service, actor, trial_id)


@router.post("/release", openapi_extra=opened_to(Permission.RELEASE))
def release_results(service: CurrentService, actor: Caller, trial_id: str, body: NewRelease) -> release.Release:
    """After the final adoption, let the sponsor read this trial's results and allocation. It cannot be undone."""
    return release.release_results(service, actor, trial_id, body.password, body.reason)
