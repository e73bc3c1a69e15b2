"""The service's commands: run it, manage its users, replay an analysis, and check the audit trail."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli import audit, users
from app.cli.installation import opened
from app.cli.output import JsonFlag, out, print_json
from app.problems import InvalidInputError, Problem

if TYPE_CHECKING:
    from app.service.core import Service

_log = logging.getLogger(__name__)
_GRACE_S = 20

commands = typer.Typer()
commands.add_typer(users.commands, name="user")
commands.add_typer(audit.commands, name="audit")


@commands.command()
def serve(
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port to listen on.")] = 8000,
    host: Annotated[
        str, typer.Option(help="The address to listen on. Put a TLS proxy before any but loopback.")
    ] = "127.0.0.1",
    worker: Annotated[bool, typer.Option(help="Also run a worker, whose fits have a process of their own.")] = True,
) -> None:
    """Run the service."""
    import socket

    import uvicorn

    from app.server.application import create_app

    with _started() as service:
        try:
            listener = socket.create_server(
                (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=2048
            )
        except OSError as error:
            raise InvalidInputError([Problem(f"cannot listen on {host}:{port}: {error.strerror}", "--port")]) from None
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        address = f"[{host}]" if ":" in host else host
        _log.info("Serving on http://%s:%d, with the API described at /docs", address, listener.getsockname()[1])
        # The stock access log prints addresses, which can hold patients' identifiers and reasons.
        config = uvicorn.Config(
            create_app(service, worker=worker),
            log_config=None,
            access_log=False,
            server_header=False,
            forwarded_allow_ips=service.settings.trusted_proxies,
            timeout_graceful_shutdown=_GRACE_S,
        )
        uvicorn.Server(config).run([listener])


@commands.command()
def worker() -> None:
    """Run one more worker on the same database."""
    from app.worker.loop import Worker

    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    with _started() as service, Worker(service) as running:
        _log.info("Worker %s is waiting for work.", running.name)
        stop.wait()


@commands.command()
def replay(
    trial: Annotated[str, typer.Argument(help="The trial's id.")],
    analysis: Annotated[int, typer.Argument(help="The analysis's number, from 1.")],
    run: Annotated[int | None, typer.Option(help="An earlier run of it, by id.")] = None,
    json: JsonFlag = False,
) -> None:
    """Recompute a past analysis from its snapshot. Exits 1 unless its numbers and decisions are the same."""
    from app.service.access import Actor
    from app.service.analysis.replay import replay

    with opened(must_exist=True) as service:
        found = replay(service, Actor.operator(), trial, analysis, run)
    if json:
        print_json(found.model_dump(mode="json"))
    else:
        verdict = "matches the stored result" if found.matches else "DOES NOT MATCH the stored result"
        out.print(f"Run {found.run_id} of {trial}, analysis {analysis}, {verdict}.")
        if not found.matches:
            out.print(f"The decisions are {'the same' if found.same_decisions else 'DIFFERENT'}.")
        lines = [] if found.snapshot_intact else ["The snapshot no longer has the digest that the run recorded."]
        lines += [
            f"{name} was {then or 'not recorded'}, and is now {now}."
            for name, (then, now) in found.software_changes.items()
        ]
        for line in (*lines, *found.differences):
            out.print(f"  {line}")
    raise typer.Exit(not found.matches)


@contextmanager
def _started() -> Iterator["Service"]:
    from app.operations.logs import log_to_standard_error
    from app.operations.startup import installation_warnings, require_means_to_report
    from app.settings import read_settings

    settings = read_settings()
    log_to_standard_error(requests=settings.log_requests)
    require_means_to_report(settings)
    with opened() as service:
        if service.signing_key.self_signed:
            _log.warning("Reports are sealed with a self-signed key. Set PROP_SIGNING_KEY_FILE to use your own.")
        for warning in installation_warnings(settings):
            _log.warning("%s", warning)
        yield service
