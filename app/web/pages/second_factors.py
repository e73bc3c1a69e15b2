"""Setting up, renewing and removing one's own second factor."""

import io

import segno
from fastapi import Response
from markupsafe import Markup

from app.service.users import accounts, second_factors
from app.web.routing import Pages
from app.web.visit import Visit
from reports.embedding import image

pages = Pages("/account/second-factor")


@pages.get("", "any user")
def second_factor(visit: Visit) -> Response:
    return visit.page("second_factor.html", user=accounts.read_own_account(*visit.caller))


@pages.post("", "any user", second_factor)
def begin(visit: Visit) -> Response:
    new = second_factors.begin(*visit.caller, visit.typed("password"))
    return visit.page("second_factor_new.html", secret=new.secret, picture=_qr_code(new.uri))


def _code_again(visit: Visit) -> Response:
    if accounts.read_own_account(*visit.caller).has_second_factor:
        return second_factor(visit)
    return visit.page("second_factor_new.html", secret=None)


@pages.post("/confirmation", "any user", _code_again)
def confirm(visit: Visit) -> Response:
    codes = second_factors.confirm(*visit.caller, visit.typed("code"))
    return visit.page("recovery_codes.html", codes=codes.recovery_codes)


@pages.post("/change", "any user", second_factor)
def change(visit: Visit) -> Response:
    given = (*visit.caller, visit.typed("password"), visit.typed("code"))
    if visit.typed("step") == "remove":
        second_factors.remove(*given)
        return visit.go("/account/second-factor", "Your second factor is removed.")
    return visit.page("recovery_codes.html", codes=second_factors.renew_recovery_codes(*given).recovery_codes)


def _qr_code(uri: str) -> Markup:
    segno.make_qr(uri).save(svg := io.BytesIO(), kind="svg", scale=5, light="white")
    return image(svg.getvalue().decode(), "QR code of the key that is written below")
