"""The admin's pages: users, roles and tokens."""

from fastapi import Response

from app.service.access import Permission
from app.service.errors import NotFoundError
from app.service.roles import READS_RESULTS, Role
from app.service.users import accounts, credentials, second_factors
from app.web.pages.sessions import live_tokens
from app.web.rendering import role_name, segment
from app.web.routing import Pages
from app.web.visit import Visit

pages = Pages()
_ADMINS = Permission.MANAGE_USERS
_ROLES = {role.value: role_name(role) for role in Role}


@pages.get("/users", _ADMINS)
def users(visit: Visit) -> Response:
    return visit.page("users.html", users=accounts.list_users(*visit.caller), of_all_trials=_of_all_trials(visit))


@pages.get("/new-user", _ADMINS)
def new_user_form(visit: Visit) -> Response:
    visit.actor.require(_ADMINS, None)
    return visit.page("new_user.html", roles=_ROLES, shortest=credentials.SHORTEST_PASSWORD)


@pages.post("/new-user", _ADMINS, new_user_form)
def create_user(visit: Visit) -> Response:
    name, full_name, email = (visit.typed(key).strip() for key in ("name", "full_name", "email"))
    roles = [_chosen_role(visit)] if visit.typed("role") else []
    accounts.create_user(*visit.caller, name, full_name, email, visit.typed("password") or None, roles)
    return _back(visit, name, "The user is added.")


@pages.get("/users/{name}", _ADMINS)
def user(visit: Visit, name: str, **_: int) -> Response:
    found = next((each for each in accounts.list_users(*visit.caller) if each.name == name), None)
    if found is None:
        raise NotFoundError("There is no such user.")
    return visit.page(
        "user.html",
        user=found,
        roles=_ROLES,
        of_all_trials=_of_all_trials(visit),
        tokens=live_tokens(visit, name) if _of_all_trials(visit) else [],
        reads_results=any(grant.role in READS_RESULTS for grant in found.grants),
        shortest=credentials.SHORTEST_PASSWORD,
        days=credentials.DEFAULT_TOKEN_DAYS,
    )


@pages.post("/users/{name}", _ADMINS, user)
def update_user(visit: Visit, name: str) -> Response:
    details = {key: visit.typed(key).strip() for key in ("full_name", "email")}
    accounts.update_user(*visit.caller, name, **details, disabled=visit.typed("disabled") == "yes")
    return _back(visit, name, "The details are saved.")


@pages.post("/users/{name}/password", _ADMINS, user)
def reset_password(visit: Visit, name: str) -> Response:
    credentials.reset_password(*visit.caller, name, visit.typed("password"))
    return _back(visit, name, "The temporary password is set. Its owner chooses another at their next login.")


@pages.post("/users/{name}/second-factor/reset", _ADMINS, user)
def reset_second_factor(visit: Visit, name: str) -> Response:
    second_factors.reset(*visit.caller, name)
    return _back(visit, name, "The second factor is removed.")


@pages.post("/users/{name}/grants", _ADMINS, user)
def grant_role(visit: Visit, name: str) -> Response:
    accounts.grant_role(*visit.caller, name, *_chosen_role(visit))
    return _back(visit, name, "The role is granted.")


@pages.post("/users/{name}/grants/{grant_id:id}/revocation", _ADMINS, user)
def revoke_role(visit: Visit, name: str, grant_id: int) -> Response:
    accounts.revoke_role(*visit.caller, name, grant_id)
    return _back(visit, name, "The role is revoked.")


@pages.post("/users/{name}/tokens", _ADMINS, user)
def issue_token(visit: Visit, name: str) -> Response:
    issued = credentials.issue_token(*visit.caller, name, visit.typed("label"), visit.number("days") or 0)
    return visit.page("token.html", name=name, issued=issued)


@pages.post("/users/{name}/tokens/{token_id:id}/revocation", _ADMINS, user)
def revoke_token(visit: Visit, name: str, token_id: int) -> Response:
    credentials.revoke_token(*visit.caller, name, token_id)
    return _back(visit, name, "It is revoked.")


def _of_all_trials(visit: Visit) -> bool:
    return visit.actor.may(_ADMINS, None)


def _chosen_role(visit: Visit) -> tuple[Role, str | None]:
    """Read the role and its trial from the form. "All trials" must be ticked, so that a blank never grants them."""
    trial_id, everywhere = visit.typed("trial_id").strip(), visit.typed("all_trials") == "yes"
    if visit.typed("role") not in _ROLES:
        raise visit.fault("role", "must be chosen from the list")
    if bool(trial_id) == everywhere:
        raise visit.fault("trial_id", "must name one trial, or else be blank with “In all trials” ticked")
    return Role(visit.typed("role")), trial_id or None


def _back(visit: Visit, name: str, notice: str) -> Response:
    return visit.go(f"/users/{segment(name)}", notice)
