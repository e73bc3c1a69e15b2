"""Routes that manage users, their roles and their tokens."""

from pydantic import Field

from app.http.bodies import Input
from app.http.guard import Caller, CurrentService, Number, guarded_router, opened_to
from app.service.access import Permission
from app.service.roles import Role
from app.service.users import accounts, credentials

router = guarded_router("Users", "/users")
_ADMINS = opened_to(Permission.MANAGE_USERS)


class NewGrant(Input):
    role: Role
    trial_id: str | None = Field(None, description="Null for all trials.")


class NewUser(Input):
    name: str
    full_name: str | None = None
    email: str | None = None
    password: str | None = Field(None, description="Temporary: its owner can only use it to choose another.")
    grants: list[NewGrant] = Field([], max_length=100)


class UserChange(Input):
    full_name: str | None = None
    email: str | None = Field(None, description="An empty string removes the address.")
    disabled: bool | None = None


class NewPassword(Input):
    password: str


class NewToken(Input):
    label: str = "api"
    days: float = Field(credentials.DEFAULT_TOKEN_DAYS, gt=0, le=credentials.LONGEST_TOKEN_DAYS)


@router.get("", openapi_extra=_ADMINS)
def list_users(service: CurrentService, actor: Caller) -> list[accounts.User]:
    """Every user, with their roles past and present."""
    return accounts.list_users(service, actor)


@router.post("", status_code=201, openapi_extra=_ADMINS)
def create_user(service: CurrentService, actor: Caller, body: NewUser) -> accounts.User:
    """Add a user."""
    roles = [(grant.role, grant.trial_id) for grant in body.grants]
    return accounts.create_user(service, actor, body.name, body.full_name, body.email, body.password, roles)


@router.patch("/{name}", openapi_extra=_ADMINS)
def update_user(service: CurrentService, actor: Caller, name: str, body: UserChange) -> accounts.User:
    """Change a user's details, or disable them."""
    return accounts.update_user(service, actor, name, **dict(body))


@router.put("/{name}/password", status_code=204, openapi_extra=_ADMINS)
def reset_password(service: CurrentService, actor: Caller, name: str, body: NewPassword) -> None:
    """Set a temporary password, for anyone but a statistician or a DSMB member."""
    credentials.reset_password(service, actor, name, body.password)


@router.post("/{name}/grants", openapi_extra=_ADMINS)
def grant_role(service: CurrentService, actor: Caller, name: str, body: NewGrant) -> accounts.User:
    """Grant a role, unless it would take the user across the firewall."""
    return accounts.grant_role(service, actor, name, body.role, body.trial_id)


@router.delete("/{name}/grants/{grant_id}", openapi_extra=_ADMINS)
def revoke_role(service: CurrentService, actor: Caller, name: str, grant_id: Number) -> accounts.User:
    """Revoke a role. The grant stays on record."""
    return accounts.revoke_role(service, actor, name, grant_id)


@router.post("/{name}/tokens", status_code=201, openapi_extra=_ADMINS)
def issue_token(
    service: CurrentService, actor: Caller, name: str, body: NewToken | None = None
) -> credentials.IssuedToken:
    """Issue a token, for anyone but a statistician or a DSMB member. It is shown once."""
    return credentials.issue_token(service, actor, name, **dict(body or {}))


@router.get("/{name}/tokens", openapi_extra=opened_to("any user"))
def list_tokens(service: CurrentService, actor: Caller, name: str) -> list[credentials.Token]:
    """Your own tokens, or for an admin anyone's, without their secrets."""
    return credentials.list_tokens(service, actor, name)


@router.delete("/{name}/tokens/{token_id}", status_code=204, openapi_extra=opened_to("any user"))
def revoke_token(service: CurrentService, actor: Caller, name: str, token_id: Number) -> None:
    """Revoke one of your own tokens, or as an admin anyone's."""
    credentials.revoke_token(service, actor, name, token_id)
