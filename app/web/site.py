"""Adds the pages to the application."""

from fastapi import FastAPI

from app.web.pages import (
    accounts,
    analyses,
    assets,
    audit,
    board,
    conduct,
    firewall,
    patients,
    protocols,
    queries,
    records,
    second_factors,
    sessions,
    signoff,
    simulations,
    trials,
    uploads,
)
from app.web.routing import no_route_response

_SUBJECTS = (
    *(assets, sessions, second_factors, accounts, trials, protocols, conduct, board, firewall),
    *(uploads, records, patients, queries, signoff, analyses, simulations, audit),
)


def install(app: FastAPI) -> None:
    for subject in _SUBJECTS:
        app.router.routes.extend(subject.pages.routes)
    for status in (404, 405):
        app.add_exception_handler(status, no_route_response)
