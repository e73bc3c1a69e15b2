"""Sets the cookies, and protects forms against cross-site request forgery (CSRF)."""

import hmac

from fastapi import Request, Response

from app.service.errors import ForbiddenError

# A browser takes a __Host- cookie only from this very host, and only over TLS or loopback.
SESSION = "__Host-prop-session"
BEFORE_LOGIN = "__Host-prop-login"
NOTICE = "__Host-prop-notice"


def keep(response: Response, name: str, value: str, seconds: int | None = None) -> None:
    """Set a cookie, for `seconds` or until the browser closes. SameSite=Lax allows links from emails, but not forms."""
    response.set_cookie(name, value, max_age=seconds, secure=True, httponly=True, samesite="lax")


def forget(response: Response, name: str) -> None:
    keep(response, name, "", seconds=0)


def form_token(cookie: str) -> str:
    """Derive a form's CSRF token from the cookie. The token does not reveal the cookie."""
    return hmac.new(cookie.encode(), b"prop form", "sha256").hexdigest()


def require_own_form(request: Request, cookie: str, token: str) -> None:
    if not cookie:
        raise ForbiddenError(
            "Your browser did not keep this service's cookie. Allow cookies, and use an address that starts with "
            "https://. Plain http:// works only on the server's own machine.",
            "no_cookie",
        )
    from_elsewhere = request.headers.get("sec-fetch-site", "same-origin") not in ("same-origin", "none")
    if from_elsewhere or not hmac.compare_digest(form_token(cookie).encode(), token.encode(errors="replace")):
        raise ForbiddenError(
            "This form came from an earlier login or from another site, so nothing was done. Open the page afresh.",
            "foreign_form",
        )
