"""Builds the FastAPI application from the API's routes, the web pages and the monitoring."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext
from importlib.metadata import version

from fastapi import FastAPI

from app import web
from app.api import description
from app.api.routes import (
    analyses,
    audit,
    board,
    conduct,
    firewall,
    patients,
    queries,
    randomisation,
    records,
    second_factors,
    sessions,
    simulations,
    trials,
    users,
)
from app.http import problem_details
from app.server import monitoring
from app.service.core import Service
from app.worker.loop import Worker

_RESOURCES = (
    *(sessions, second_factors, users, trials, conduct, records, patients, queries),
    *(randomisation, analyses, board, firewall, audit, simulations),
)


def create_app(service: Service, *, worker: bool = False) -> FastAPI:
    """Build the application. `service` supplies the settings, the clock, the randomness and the analysis options.

    With `worker`, a worker runs in the background for as long as the application does.
    """

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        with Worker(service) if worker else nullcontext():
            yield

    app = FastAPI(
        title="prop-trial",
        version=version("prop-trial"),
        summary="Runs PK/PD-informed adaptive platform trials.",
        lifespan=lifespan,
        # The stock pages load scripts from other hosts, and the stock telemetry records exceptions' messages.
        openapi_url=None,
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    problem_details.install(app)
    for resource in _RESOURCES:
        app.include_router(resource.router, prefix="/v1")
    description.install(app)
    web.install(app)
    monitoring.install(app)  # last, so that it sees every request first
    return app
