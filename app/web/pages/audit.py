"""Pages that show and verify the audit trail of a trial or of the installation, as far as the user may see it."""

import re
from collections.abc import Iterator
from typing import Any

from fastapi import Response

from app.http.bodies import attachment
from app.service import audit
from app.service.access import Permission
from app.service.chain import Entry
from app.web.routing import Pages
from app.web.visit import Visit
from reports.protocol_changes import key_in_words

pages = Pages()
_PER_PAGE = 50
_LONGEST_VALUE = 300
_FOR_CHECKING_ONLY = ("salt", "rows")
_KEY = re.compile(r"[a-z][a-z0-9]*(_[a-z0-9]+)+")
# What stands under these names is a user's own text, and is shown as typed.
_TYPED = (
    *("id", "trial_id", "title", "user", "full_name", "reason", "query", "answer", "files", "originals"),
    *("key", "patient_id", "record_id", "site", "arm", "term", "randomised_in_error"),
)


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
                text = _in_words(value, name in _TYPED)
                is_whole = isinstance(value, str) or len(text) <= _LONGEST_VALUE
                yield name, text if is_whole else f"{text[:_LONGEST_VALUE]}…"


def _in_words(value: Any, as_typed: bool) -> str:
    if isinstance(value, dict):
        names = {name: key_in_words(name).lower() for name in value if _KEY.search(name) and not as_typed}
        pairs = (f"{names.get(k, k)}: {_in_words(each, as_typed or k in _TYPED)}" for k, each in value.items())
        return f"({'; '.join(pairs)})"
    if isinstance(value, list):
        return ", ".join(_in_words(each, as_typed) for each in value) or "none"
    if isinstance(value, str):
        return value.replace("_", " ") if _KEY.fullmatch(value) and not as_typed else value
    return "none" if value is None else "yes" if value is True else "no" if value is False else str(value)
