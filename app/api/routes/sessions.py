"""Routes that log in and out, and manage the caller's own account."""

from app.http.bodies import Input
from app.http.guard import Caller, CurrentService, guarded_router, opened_to
from app.service.users import accounts, credentials

router = guarded_router("Sessions")


class Login(Input):
    """`code` is for a user who has a second factor: the authenticator app's six digits, or a recovery code."""

    name: str
    password: str
    code: str | None = None


class PasswordChange(Input):
    new_password: str
    current_password: str | None = None


@router.post("/login", openapi_extra=opened_to("anyone"))
def log_in(service: CurrentService, body: Login) -> credentials.IssuedToken:
    """Trade a password for a short-lived token. Wrong passwords are throttled."""
    return credentials.log_in(service, body.name, body.password, body.code)


@router.post("/logout", status_code=204, openapi_extra=opened_to("any user"))
def log_out(service: CurrentService, actor: Caller) -> None:
    """Revoke the token that this request carries."""
    credentials.log_out(service, actor)


@router.get("/me", openapi_extra=opened_to("any user"))
def read_own_account(service: CurrentService, actor: Caller) -> accounts.User:
    """Your own account and roles."""
    return accounts.read_own_account(service, actor)


@router.put("/me/password", status_code=204, openapi_extra=opened_to("any user"))
def change_password(service: CurrentService, actor: Caller, body: PasswordChange) -> None:
    """Set your own password. If you have one already, give that too."""
    credentials.change_password(service, actor, body.new_password, body.current_password)
