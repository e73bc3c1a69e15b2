"""Routes that export and verify the audit trails of a trial and of the installation."""

from typing import Annotated

from fastapi import Query

from app.http.guard import LARGEST_NUMBER, Caller, CurrentService, guarded_router, opened_to
from app.service import audit
from app.service.access import Permission
from app.service.chain import Export

router = guarded_router("Audit")
_READERS = opened_to(Permission.READ_AUDIT)
_ADMINS = opened_to(Permission.MANAGE_USERS)
After = Annotated[int, Query(ge=0, le=LARGEST_NUMBER, description="Start after this sequence number.")]
Limit = Annotated[int | None, Query(ge=1, le=LARGEST_NUMBER)]


@router.get("/trials/{trial_id}/audit", openapi_extra=_READERS)
def export_trial_audit(
    service: CurrentService, actor: Caller, trial_id: str, after: After = 0, limit: Limit = None
) -> Export:
    """The trial's audit trail, without the parts that your role may not see. It verifies either way."""
    return audit.export_trail(service, actor, trial_id, after, limit)


@router.get("/trials/{trial_id}/audit/verification", openapi_extra=_READERS)
def verify_trial_audit(service: CurrentService, actor: Caller, trial_id: str) -> audit.Verdict:
    """Check the chain, the stored rows against it, and it against the heads in the stored reports."""
    return audit.verify_trail(service, actor, trial_id)


@router.get("/audit", openapi_extra=_ADMINS)
def export_installation_audit(service: CurrentService, actor: Caller, after: After = 0, limit: Limit = None) -> Export:
    """The trail of users, roles, tokens and logins."""
    return audit.export_trail(service, actor, None, after, limit)


@router.get("/audit/verification", openapi_extra=_ADMINS)
def verify_installation_audit(service: CurrentService, actor: Caller) -> audit.Verdict:
    """Check the installation's chain, and the stored users, roles and tokens against it."""
    return audit.verify_trail(service, actor, None)
