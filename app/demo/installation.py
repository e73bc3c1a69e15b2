"""A temporary installation for the demo, with a user for every role."""

import secrets
import shutil
import socket
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import uvicorn

from app.keys import signing_key
from app.problems import InvalidInputError, Problem
from app.server.application import create_app
from app.service.access import Actor
from app.service.core import Clock, Service
from app.service.roles import Role
from app.service.users.accounts import create_user
from app.service.users.credentials import LONGEST_TOKEN_DAYS, issue_token
from app.settings import Settings
from rules.analysis.evidence import Options


@dataclass(frozen=True)
class DemoUser:
    name: str
    password: str
    token: str


@dataclass(frozen=True)
class Installation:
    url: str
    settings: Settings
    logins: Mapping[Role, DemoUser]


@contextmanager
def demo_installation(host: Settings, options: Options, port: int, clock: Clock) -> Iterator[Installation]:
    """Serve the demo on loopback, from a new folder inside the real data folder. The real database is never opened."""
    if host.environment == "production" or host.signing_key_file:
        cause = "the demo must not sign with a real key; run it without PROP_SIGNING_KEY_FILE and PROP_ENVIRONMENT"
        raise InvalidInputError([Problem(cause)])
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise InvalidInputError([Problem(f"cannot listen on it: {error.strerror}", "--port")]) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with listener, closing(Service(_settings_inside(host), clock, options=options)) as service:
        logins = {role: _add_user(service, role) for role in Role}
        server = uvicorn.Server(uvicorn.Config(create_app(service, worker=True), log_config=None, access_log=False))
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            while not server.started and thread.is_alive():
                time.sleep(0.05)
            yield Installation(f"http://127.0.0.1:{listener.getsockname()[1]}", service.settings, logins)
        finally:
            server.should_exit = True
            thread.join()


def _settings_inside(host: Settings) -> Settings:
    """Make the demo's settings.

    They share the installation's self-signed key, so that `prop verify` trusts the reports.
    """
    signing_key(host)
    folder = Path(tempfile.mkdtemp(prefix=f"demo-{datetime.now(UTC):%Y%m%d}-", dir=host.data_dir)).resolve()
    shutil.copytree(host.data_dir / "keys", folder / "keys")
    return Settings.model_construct(data_dir=folder)


def _add_user(service: Service, role: Role) -> DemoUser:
    operator, password = Actor.operator(), secrets.token_urlsafe(15)
    full_name = f"Demo {role.replace('_', ' ').replace('dsmb', 'DSMB')}"
    create_user(service, operator, role.value, full_name, None, password, [(role, None)])
    return DemoUser(role.value, password, issue_token(service, operator, role.value, days=LONGEST_TOKEN_DAYS).token)
