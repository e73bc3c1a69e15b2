"""The data queries: listing, answering and closing them, and the lock that follows."""

from fastapi import Response

from app.http.bodies import attachment
from app.service.access import Permission
from app.service.analysis import analyses
from app.service.trial import queries, trials
from app.web.routing import Pages
from app.web.visit import Visit, fingerprint

pages = Pages("/trials/{trial_id}")
_READERS = Permission.READ_RECORDS


@pages.get("/queries", _READERS)
def query_list(visit: Visit, trial_id: str) -> Response:
    found = queries.list_queries(*visit.caller, trial_id)
    return visit.page("queries.html", queries=_open(found), answered=[q for q in found if q.status == "closed"])


@pages.get("/queries.csv", _READERS)
def download_queries(visit: Visit, trial_id: str) -> Response:
    text = queries.open_queries_csv(*visit.caller, trial_id, visit.number("analysis"))
    return attachment(f"{trial_id}-queries.csv", text.encode(), "text/csv")


@pages.get("/queries/{query_id}", _READERS)
def query_page(visit: Visit, trial_id: str, query_id: str) -> Response:
    return visit.page("query.html", query=queries.read_query(*visit.caller, trial_id, query_id))


@pages.post("/queries/{query_id}", Permission.WRITE_RECORDS, query_page)
def answer_query(visit: Visit, trial_id: str, query_id: str) -> Response:
    close = visit.typed("step") == "close"
    queries.answer_query(*visit.caller, trial_id, query_id, visit.typed("reason"), close)
    return visit.go(f"/trials/{trial_id}/queries", "The query is closed." if close else "The answer is stored.")


@pages.get("/analyses/{number:id}/lock", Permission.LOCK)
def lock_form(visit: Visit, trial_id: str, number: int) -> Response:
    found = _open(queries.list_queries(*visit.caller, trial_id, number))
    return visit.page(
        "lock.html",
        analysis=trials.read_trial(*visit.caller, trial_id).analyses[number - 1],
        queries=found,
        seen=_fingerprint(found),
        now=visit.service.now(),
    )


@pages.post("/analyses/{number:id}/lock", Permission.LOCK, lock_form)
def lock(visit: Visit, trial_id: str, number: int) -> Response:
    found = _open(queries.list_queries(*visit.caller, trial_id, number))
    visit.require_seen(_fingerprint(found), "The open queries have changed. Please read them again.")
    analyses.lock(*visit.caller, trial_id, number)
    return visit.go(f"/trials/{trial_id}", f"The data are locked for analysis {number}.")


def _open(found: list[queries.DataQuery]) -> list[queries.DataQuery]:
    return [query for query in found if query.status != "closed"]


def _fingerprint(found: list[queries.DataQuery]) -> str:
    return fingerprint(sorted(query.id for query in found))
