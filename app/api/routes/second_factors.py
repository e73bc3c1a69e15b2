"""Routes that set up, renew, remove and reset a second factor."""

from app.http.bodies import Input
from app.http.guard import Caller, CurrentService, guarded_router, opened_to
from app.service.access import Permission
from app.service.users import second_factors
from app.service.users.second_factors import RecoveryCodes, SecondFactorSecret

router = guarded_router("Second factor")
_OWNER = opened_to("any user")


class OwnPassword(Input):
    password: str


class Code(Input):
    """The authenticator app's six digits, or a recovery code."""

    code: str


class PasswordAndCode(OwnPassword, Code):
    pass


@router.post("/me/second-factor", status_code=201, openapi_extra=_OWNER)
def begin_second_factor(service: CurrentService, actor: Caller, body: OwnPassword) -> SecondFactorSecret:
    """Get a secret for your authenticator app. It counts only once you have confirmed it."""
    return second_factors.begin(service, actor, body.password)


@router.post("/me/second-factor/confirmation", openapi_extra=_OWNER)
def confirm_second_factor(service: CurrentService, actor: Caller, body: Code) -> RecoveryCodes:
    """Turn your second factor on. Your other logins end, and the recovery codes are shown once."""
    return second_factors.confirm(service, actor, body.code)


@router.post("/me/second-factor/recovery-codes", openapi_extra=_OWNER)
def renew_recovery_codes(service: CurrentService, actor: Caller, body: PasswordAndCode) -> RecoveryCodes:
    """Replace all of your recovery codes."""
    return second_factors.renew_recovery_codes(service, actor, body.password, body.code)


@router.post("/me/second-factor/removal", status_code=204, openapi_extra=_OWNER)
def remove_second_factor(service: CurrentService, actor: Caller, body: PasswordAndCode) -> None:
    """Remove your second factor."""
    second_factors.remove(service, actor, body.password, body.code)


@router.delete("/users/{name}/second-factor", status_code=204, openapi_extra=opened_to(Permission.MANAGE_USERS))
def reset_second_factor(service: CurrentService, actor: Caller, name: str) -> None:
    """Remove a lost second factor, for anyone but yourself, a statistician or a DSMB member."""
    second_factors.reset(service, actor, name)
