"""The service's test harness: a service on either database, a client for each role, a worker to step and a clock to
set.

In a conftest.py: `from tests.support.harness import database_url, make_unit, unit`.
"""

import os
import random
import warnings
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cache

import pytest
import yaml
from pwdlib import PasswordHash
from pwdlib.hashers.argon2 import Argon2Hasher

from app.reference import TRIAL_FOLDERS
from app.server.application import create_app
from app.service.access import Actor
from app.service.core import Service
from app.service.roles import Role
from app.service.users import accounts, credentials
from app.settings import Settings
from app.worker.loop import Worker
from reports.signing import SigningKey
from rules.analysis.evidence import Options
from tests.support.postgresql import scratch_schema
from tests.support.stand_ins import BLANK_REPORTS, Script

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "Using `httpx`")
    from fastapi.testclient import TestClient

PASSWORD = "correct horse battery"
START = datetime(2026, 6, 1, tzinfo=UTC)
TOXIC_ARMS = TRIAL_FOLDERS / "toxic-arms"
TABLES = ("patients", "doses", "samples", "adverse_events", "outcomes")
# No row may be deleted from any of these, nor changed in the first.
APPEND_ONLY = (
    *("protocols", "records", "allocations", "draws", "snapshots"),
    *("results", "documents", "signatures", "adoptions", "audit_entries"),
    *("safety_results", "treatment_rulings", "proposals", "proposal_rulings", "acknowledgements"),
    *("query_answers", "releases", "mappings"),
)
KEPT = (
    "users",
    "grants",
    "tokens",
    "second_factors",
    "trials",
    "analyses",
    "runs",
    "safety_checks",
    "suspensions",
    "order_letters",
)
OPERATOR = Actor.operator()
on_sqlite_only = pytest.mark.parametrize("database_url", ["sqlite"], indirect=True)


@dataclass
class Clock:
    now: datetime = START

    def __call__(self):
        return self.now

    def advance(self, **span):
        self.now += timedelta(**span)


class SeededRandomness:
    def __init__(self, seed=1):
        self.uniform = random.Random(seed).random

    def analysis_seed(self, trial_id, number):
        return number


@contextmanager
def scratch_postgresql():
    """The address of an empty schema of its own, on the server that PROP_TEST_POSTGRES_URL names."""
    if not (server := os.environ.get("PROP_TEST_POSTGRES_URL")):
        pytest.skip("needs a PostgreSQL server, named by PROP_TEST_POSTGRES_URL")
    with scratch_schema(server) as url:
        yield url


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request):
    """Give each database's address in turn. It is None for SQLite, which is the default."""
    if request.param == "sqlite":
        yield None
    else:
        with scratch_postgresql() as url:
            yield url


def protocol_document(**changes):
    """The toxic-arms protocol, with the id T. A change that is a mapping is merged into its section."""
    document = yaml.load((TOXIC_ARMS / "protocol.yaml").read_bytes(), yaml.CSafeLoader) | {"id": "T"}
    for key, value in changes.items():
        document[key] = document.get(key, {}) | value if isinstance(value, dict) else value
    return document


def ok(response):
    """The JSON of a response that must have succeeded."""
    assert response.is_success, response.text
    return response.json() if response.content else None


def refused(response, status, code=None):
    """The problem details of a response that must have been refused."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    assert code in (None, response.json()["code"]), response.text
    return response.json()


class Caller:
    """One user's client. A path that does not start with a slash is within the unit's trial."""

    def __init__(self, unit, name, token):
        self.unit, self.name, self.token = unit, name, token

    def request(self, method, path="", headers=None, **options):
        path = path if path.startswith("/") else f"/trials/{self.unit.trial_id}/{path}".rstrip("/")
        bearer = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        return self.unit.http.request(method, f"/v1{path}", headers=bearer | (headers or {}), **options)

    def get(self, path="", **params):
        return self.request("GET", path, params=params)

    def post(self, path, json=None, **params):
        return self.request("POST", path, json=json, params=params)

    @property
    def actor(self):
        return credentials.authenticate(self.unit.service, self.token)


class Unit:
    """`unit.sponsor`, `unit.dsmb_chair` and so on are callers named after their role, all with the same password."""

    def __init__(self, service, http):
        self.service, self.http, self.clock = service, http, service.clock
        self.script = service.options.estimator
        self.worker = Worker(service, in_process=True)
        self.trial_id = "T"
        self.nobody = Caller(self, None, None)
        for role in Role:
            setattr(self, role, self.add_user(role.value, role))

    def add_user(self, name, role, trial_id=None):
        full_name, email = f"Dr {name.replace('_', ' ').title()}", f"{name}@example.org"
        accounts.create_user(self.service, OPERATOR, name, full_name, email, PASSWORD, [(Role(role), trial_id)])
        return Caller(self, name, credentials.issue_token(self.service, OPERATOR, name, days=1000).token)

    def register(self, **changes):
        self.trial_id = ok(self.sponsor.post("/trials", protocol_document(**changes)))["id"]

    def register_small(self, **changes):
        """Register a trial with an interim every 4 patients, up to 12, and 4 more with an added arm."""
        small = {"maximum": 12, "interim_every": 4, "minimum_per_arm": 1, "extra_per_added_arm": 4}
        self.register(**changes | {"enrolment": small | changes.get("enrolment", {})})

    def upload(self, folder=TOXIC_ARMS, **params):
        files = {table: (f"{table}.csv", (folder / f"{table}.csv").read_bytes()) for table in TABLES}
        return self.data_manager.request("POST", "uploads", files=files, params=params)

    def enrol(self, count, arms=("control", "r2", "r6", "r8")):
        """Enter patients p1, p2... an hour apart, on these arms in turn."""
        rows, first = [], self.trial()["enrolled"] + 1
        for number in range(first, first + count):
            self.clock.advance(hours=1)
            arm = arms[(number - 1) % len(arms)]
            rows.append({"patient_id": f"p{number}", "arm": arm, "randomised_at": self.clock.now.isoformat()})
        return ok(self.data_manager.post("records/patients", rows))

    def trial(self):
        return ok(self.sponsor.get())

    def statuses(self):
        return [(analysis["kind"], analysis["status"]) for analysis in self.trial()["analyses"]]

    def analysis(self, number):
        return ok(self.statistician.get(f"analyses/{number}"))

    def probabilities(self):
        return ok(self.randomiser.get("allocation"))["probabilities"]

    def work(self):
        self.worker.run_until_idle()

    def run(self, number):
        """Lock an analysis, and let the worker finish it."""
        ok(self.data_manager.post(f"analyses/{number}/lock"))
        self.work()
        return self.analysis(number)

    def sign(self, number, who=None, **more):
        body = {"run_id": self.analysis(number)["run_id"], "password": PASSWORD} | more
        return (who or self.statistician).post(f"analyses/{number}/signatures", body)

    def adopt(self, number, **more):
        """The chair signs and adopts in one step."""
        body = {"run_id": self.analysis(number)["run_id"], "password": PASSWORD} | more
        return self.dsmb_chair.post(f"analyses/{number}/adoption", body)

    def decide(self, number, **overruling):
        """Take an analysis from its lock to its adoption."""
        self.run(number)
        ok(self.sign(number))
        return ok(self.adopt(number, **overruling))


@cache
def _key_file():
    return SigningKey.generate().to_pkcs12()


@cache
def _shared_app():
    """Build the application once, since that costs more than most tests do. It keeps no state but its service."""
    return create_app(None)


@pytest.fixture
def make_unit(tmp_path, database_url, monkeypatch):
    """Make a `Unit`. Its models are a `Script` and its reports are blank, unless `options` and `toolkit` are passed."""
    weak = PasswordHash((Argon2Hasher(time_cost=1, memory_cost=8, parallelism=1),))
    monkeypatch.setattr(credentials, "_hasher", lambda: weak)
    (tmp_path / "data" / "keys").mkdir(parents=True)
    (tmp_path / "data" / "keys" / "signing-key.p12").write_bytes(_key_file())
    with ExitStack() as stack:

        def make(options=None, toolkit=BLANK_REPORTS, randomness=None, clock=None, **settings):
            settings = {
                "data_dir": tmp_path / "data",
                "database_url": database_url,
                "provisional_delay_s": 0,
            } | settings
            options = options or replace(Options.bare(estimator=Script()), details=True)
            service = Service(
                Settings(**settings), clock or Clock(), randomness or SeededRandomness(), options, toolkit
            )
            app = _shared_app()
            app.state.service = stack.enter_context(closing(service))
            return Unit(service, stack.enter_context(TestClient(app, base_url="https://testserver")))

        yield make


@pytest.fixture
def unit(make_unit):
    return make_unit()
