"""Pages that show and verify the audit trail of a trial or of the installation, as far as the user may see it."""

import json
from collections.abc import Iterator

from fastapi import Response

from app.http.bodies import attachment
from app.service import audit
from app.service.access import Permission
from app.service.chain import Entry
from app.web.routing import Pages
from app.web.visit import Visit

pages = Pages()
_PER_PAGE = 50
_LONGEST_VALUE = 300
_FOR_CHECKING_ONLY = ("salt", "rows")


@pages.get("/audit", Permission.MANAGE_USERS)
@pages.get("/trials/{trial_id}/audit", Permission.READ_AUDIT)
def trail(visit: Visit, trial_id: str | None = None) -> Response:
    """The newest entries first, up to the one that `to` names."""
    newest = audit.export_trail(*visit.caller, trial_id, limit=0, blinded=True).head.sequence
    last = min(visit.number("to") or newest, newest)
    after = max(last - _PER_PAGE, 0)
    export = audit.export_trail(*visit.caller, trial_id, after, last - after)
    return visit.page("audit.html", export=export, after=after, is_newest=last == newest, facts=_facts)


@pages.get("/audit.json", Permission.MANAGE_USERS)
@pages.get("/trials/{trial_id}/audit.json", Permission.READ_AUDIT)
def download_trail(visit: Visit, trial_id: str | None = None) -> Response:
    text = audit.export_trail(*visit.caller, trial_id).model_dump_json()
    return attachment(f"{trial_id or 'installation'}-audit.json", text.encode(), "application/json")


@pages.get("/audit/verification", Permission.MANAGE_USERS)
@pages.get("/trials/{trial_id}/audit/verification", Permission.READ_AUDIT)
def verification(visit: Visit, trial_id: str | None = None) -> Response:
    return visit.page("verification.html", verdict=audit.verify_trail(*visit.caller, trial_id))


def _facts(entry: Entry) -> Iterator[tuple[str, str]]:
    for part in (entry.details, entry.data, entry.closed):
        for name, value in (part or {}).items():
            if name not in _FOR_CHECKING_ONLY and value not in (None, [], {}):
                text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
                is_whole = isinstance(value, str) or len(text) <= _LONGEST_VALUE
                yield name, text if is_whole else f"{text[:_LONGEST_VALUE]}…"
