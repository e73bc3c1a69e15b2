"""Routes that list, answer and close the data queries."""

from typing import Annotated, Any

from fastapi import Query, Response

from app.http.bodies import Input, attachment
from app.http.guard import LARGEST_NUMBER, Caller, CurrentService, guarded_router, opened_to
from app.problems import Problem
from app.service.access import Permission
from app.service.trial import queries

router = guarded_router("Records", "/trials/{trial_id}")
_READERS = opened_to(Permission.READ_RECORDS)
_CSV: dict[Any, Any] = {200: {"content": {"text/csv": {"schema": {"type": "string"}}}}}
UpToCutOf = Annotated[int | None, Query(ge=1, le=LARGEST_NUMBER, description="Only up to this analysis's cut.")]


class NewAnswer(Input):
    """With `close`, the answer is the reason for closing the query. Without it, a closed query reopens."""

    answer: str
    close: bool = False


@router.get("/queries", openapi_extra=_READERS)
def list_queries(service: CurrentService, actor: Caller, trial_id: str, analysis: UpToCutOf = None) -> list[Problem]:
    """The open data queries: values that are still missing or doubtful."""
    return queries.open_queries(service, actor, trial_id, analysis)


@router.get("/queries.csv", response_class=Response, responses=_CSV, openapi_extra=_READERS)
def download_queries(service: CurrentService, actor: Caller, trial_id: str, analysis: UpToCutOf = None) -> Response:
    """The open data queries, as a sheet to send to the sites."""
    text = queries.open_queries_csv(service, actor, trial_id, analysis)
    return attachment(f"{trial_id}-queries.csv", text.encode(), "text/csv")


@router.get("/queries/all", openapi_extra=_READERS)
def list_all_queries(
    service: CurrentService, actor: Caller, trial_id: str, analysis: UpToCutOf = None
) -> list[queries.DataQuery]:
    """The data queries, open and closed, each with its id and its answers."""
    return queries.list_queries(service, actor, trial_id, analysis)


@router.post("/queries/{query_id}/answers", openapi_extra=opened_to(Permission.WRITE_RECORDS))
def answer_query(
    service: CurrentService, actor: Caller, trial_id: str, query_id: str, body: NewAnswer
) -> queries.DataQuery:
    """Answer a query, or close it. A closed query comes back if the data behind it change."""
    return queries.answer_query(service, actor, trial_id, query_id, body.answer, body.close)
