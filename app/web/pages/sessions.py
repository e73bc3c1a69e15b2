"""Logging in and out, and one's own account."""

import secrets

from fastapi import Response

from app.service.users import accounts, credentials
from app.web import cookies
from app.web.routing import Pages, own_address
from app.web.visit import Visit

pages = Pages()


@pages.get("/login", "anyone")
def login_form(visit: Visit) -> Response:
    visit.cookie = visit.cookie or secrets.token_urlsafe(32)
    response = visit.page("login.html", wanted=own_address(visit.typed("next", visit.asked("next"))))
    cookies.keep(response, cookies.BEFORE_LOGIN, visit.cookie)
    return response


@pages.post("/login", "anyone", login_form, max_bytes=2**20)
def log_in(visit: Visit) -> Response:
    name, password, code = visit.typed("name").strip(), visit.typed("password"), visit.typed("code").strip()
    issued = credentials.log_in(visit.service, name, password, code)
    response = visit.go(own_address(visit.typed("next")))
    cookies.keep(response, cookies.SESSION, issued.token)
    return response


@pages.post("/logout", "any user")
def log_out(visit: Visit) -> Response:
    credentials.log_out(*visit.caller)
    response = visit.go("/login", "You are logged out.")
    cookies.forget(response, cookies.SESSION)
    return response


@pages.get("/account", "any user")
def account(visit: Visit, **_: int) -> Response:
    return visit.page(
        "account.html",
        user=accounts.read_own_account(*visit.caller),
        tokens=live_tokens(visit, visit.actor.name),
        shortest=credentials.SHORTEST_PASSWORD,
    )


@pages.post("/account", "any user", account)
def change_password(visit: Visit) -> Response:
    if visit.typed("password") != visit.typed("repeated_password"):
        raise visit.fault("repeated_password", "is not the same as the new password")
    credentials.change_password(*visit.caller, visit.typed("password"), visit.typed("current_password"))
    return visit.go("/", "Your password is changed, and your other logins have ended.")


@pages.post("/account/tokens/{token_id:id}/revocation", "any user", account)
def revoke_own_token(visit: Visit, token_id: int) -> Response:
    credentials.revoke_token(*visit.caller, visit.actor.name, token_id)
    return visit.go("/account", "It is revoked.")


def live_tokens(visit: Visit, name: str) -> list[credentials.Token]:
    now = visit.service.now()
    return [t for t in credentials.list_tokens(*visit.caller, name) if not t.revoked_at and t.expires_at > now]
