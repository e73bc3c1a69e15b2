"""The entry point of the rig's processes. Each is forked after this module is imported, so a restart costs little."""

import functools
import gc
import os
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

from fastapi import FastAPI
from sqlalchemy.orm import configure_mappers
from starlette.routing import NoMatchFound

from app.cli.main import cli
from app.db.schema import columns_at, latest_revision
from app.server import application
from app.service import core, leases
from app.worker import loop
from reports.rendering import require_libraries
from tests.support.faults.fit import OPTIONS
from tests.support.stand_ins import BLANK_REPORTS

_app = application.create_app(None)
with suppress(NoMatchFound):
    _app.url_path_for("no such route")  # routes are built when first searched
columns_at(latest_revision())
configure_mappers()
require_libraries()
gc.freeze()


def _serving(service: core.Service, worker: bool) -> FastAPI:
    _app.state.service = service
    return _app


def run(arguments: list[str], environment: dict[str, str], log: Path) -> None:
    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), 2)
    for name in [name for name in os.environ if name.startswith("PROP_")]:
        del os.environ[name]
    os.environ.update(environment)
    leases.LEASE = timedelta(seconds=3)
    loop.ANALYSIS_NICENESS = 0  # or else a busy machine would hold the study up for hours
    core.Service = functools.partial(core.Service, options=OPTIONS, toolkit=BLANK_REPORTS)
    application.create_app = _serving
    cli(arguments)
