"""The chair's view of who is unblinded, and the release of the results to the sponsor."""

from fastapi import Response

from app.service.access import Permission
from app.service.trial import release
from app.service.users import unblinding
from app.web.routing import Pages
from app.web.visit import Visit

pages = Pages("/trials/{trial_id}")


@pages.get("/firewall", Permission.READ_UNBLINDINGS)
def firewall(visit: Visit, trial_id: str) -> Response:
    return visit.page(
        "firewall.html",
        unblindings=unblinding.list_unblindings(*visit.caller, trial_id),
        release=release.read_release(*visit.caller, trial_id),
    )


@pages.post("/release", Permission.RELEASE, firewall)
def release_results(visit: Visit, trial_id: str) -> Response:
    release.release_results(*visit.caller, trial_id, visit.typed("password"), visit.typed("reason"))
    return visit.go(f"/trials/{trial_id}", "The results are released to the sponsor.")
