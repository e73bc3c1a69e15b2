"""`prop serve` in a process of its own, on a scratch database, for benchmarks that go through HTTP."""

import http.client
import json
import os
import re
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from app.intake.tables.batches import SourceFile
from app.intake.tables.layouts import ESSENTIAL_TABLES
from app.service.access import Actor
from app.service.core import Service
from app.service.roles import Role
from app.service.trial import data_entry, trials
from app.service.users import accounts, credentials
from app.settings import Settings
from tests.support.postgresql import scratch_schema

OPERATOR = Actor.operator()


def databases() -> list[str]:
    """Give the databases to measure: SQLite, and PostgreSQL if PROP_TEST_POSTGRES_URL names a server."""
    return ["SQLite", *(["PostgreSQL"] if os.environ.get("PROP_TEST_POSTGRES_URL") else [])]


@contextmanager
def scratch_settings(database: str) -> Iterator[Settings]:
    with tempfile.TemporaryDirectory() as folder:
        if database == "SQLite":
            yield Settings(data_dir=Path(folder), database_url=None)
            return
        with scratch_schema(os.environ["PROP_TEST_POSTGRES_URL"]) as url:
            yield Settings(data_dir=Path(folder), database_url=url)


@contextmanager
def serving(settings: Settings, *options: str) -> Iterator[int]:
    """Yields the port, once the service answers."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PROP_")}
    environment |= {"PROP_DATA_DIR": str(settings.data_dir), "PROP_DATABASE_URL": settings.database_url or ""}
    log = settings.data_dir / f"serve-{secrets.token_hex(4)}.log"
    command = [sys.executable, "-m", "app.cli.main", "serve", "--port", "0", *options]
    with log.open("w") as errors, subprocess.Popen(command, env=environment, stderr=errors) as server:
        try:
            while not (found := re.search(r"Serving on http://127\.0\.0\.1:(\d+)", log.read_text())):
                if server.poll() is not None:
                    raise RuntimeError(log.read_text())
                time.sleep(0.2)
            with closing(Client(int(found[1]), "")) as client:
                client.send("GET", "/v1/me")
            yield int(found[1])
        finally:
            server.terminate()


class Client:
    """An HTTP client with one open connection. It uses the standard library, which adds least to the measured times."""

    def __init__(self, port: int, token: str) -> None:
        self._connection = http.client.HTTPConnection("127.0.0.1", port, timeout=300)
        self._headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}

    def send(self, method: str, path: str, body: Any = None) -> tuple[int, Any]:
        self._connection.request(method, path, None if body is None else json.dumps(body).encode(), self._headers)
        response = self._connection.getresponse()
        return response.status, json.loads(response.read())

    def close(self) -> None:
        self._connection.close()


def token_for(service: Service, role: Role) -> str:
    accounts.create_user(service, OPERATOR, role.value, roles=[(role, None)])
    return credentials.issue_token(service, OPERATOR, role.value).token


def register_with_data(service: Service, protocol: dict[str, Any], folder: Path) -> None:
    trials.register(service, OPERATOR, protocol)
    files = [SourceFile(f"{table}.csv", (folder / f"{table}.csv").read_bytes(), table) for table in ESSENTIAL_TABLES]
    data_entry.upload(service, OPERATOR, protocol["id"], files)
