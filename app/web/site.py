"""Adds the pages to the application."""

from fastapi import FastAPI, Request, Response
from starlette.concurrency import run_in_threadpool

from app.api.problems import response_to
from app.web.pages import (
    accounts,
    analyses,
    assets,
    audit,
    conduct,
    protocols,
    records,
    sessions,
    signoff,
    simulations,
    trials,
    uploads,
)
from app.web.routing import lost

_SUBJECTS = (
    *(assets, sessions, accounts, trials, protocols, conduct),
    *(uploads, records, signoff, analyses, simulations, audit),
)


def install(app: FastAPI) -> None:
    for subject in _SUBJECTS:
        app.router.routes.extend(subject.pages.routes)
    for status in (404, 405):
        app.add_exception_handler(status, _no_such_address)


async def _no_such_address(request: Request, error: Exception) -> Response:
    if "text/html" in request.headers.get("accept", "") and not request.scope["path"].startswith("/v1/"):
        return await run_in_threadpool(lost, request, error)
    return response_to(error)
