"""Schemathesis on every operation of the OpenAPI description, in every role, against a server on loopback.

Generated identifiers would almost all get 404, so most are replaced by real ones, in a trial in the right state.
"""

import random
import socket
import threading
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import httpx
import hypothesis
import requests
import schemathesis
import uvicorn
from schemathesis import GenerationMode, checks

from app.server.application import create_app
from app.service import simulations
from app.service.core import Service
from app.service.roles import Role
from app.service.users import credentials
from app.settings import Settings
from models.effort import Effort
from rules.analysis.evidence import Options
from tests.support.authenticator import code_at, set_up
from tests.support.harness import OPERATOR, PASSWORD, Clock, SeededRandomness, Unit, ok, protocol_document
from tests.support.stand_ins import BLANK_REPORTS, Script

CHECKS = [
    checks.not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_headers_conformance,
    checks.response_schema_conformance,
]
_REAL_SHARE = 0.8
_SMALL = {"maximum": 12, "interim_every": 4, "minimum_per_arm": 1, "extra_per_added_arm": 4}
_REASON = {"reason": "A test."}
_STOP = {"stop": True, "password": PASSWORD} | _REASON
_CONFIRMATION = "/v1/me/second-factor/confirmation"
_SIMULATION = {"scenario": "1", "trials": 2, "seed": 1}


@dataclass
class Outcome:
    """`statuses` counts the answers by operation, and `roles` the requests by who sent them."""

    statuses: dict[str, Counter[int]] = field(default_factory=lambda: defaultdict(Counter))
    roles: Counter[str] = field(default_factory=Counter)
    failures: list[str] = field(default_factory=list)

    @property
    def never_succeeded(self) -> list[str]:
        return [label for label, statuses in self.statuses.items() if min(statuses) >= 300]


def fuzz(settings: Settings, examples: int, seed: int) -> Outcome:
    """Up to `examples` valid and as many invalid cases for each operation, and then one that should succeed."""
    outcome, rng = Outcome(), random.Random(seed)
    with _served(settings) as unit, requests.Session() as session:
        session.trust_env = False
        schema = schemathesis.openapi.from_dict(unit.http.get("/openapi.json").json())
        schema.config.generation.update(with_security_parameters=False)  # or else half the cases lose their token
        stage = _Stage(unit)
        operations = [each.ok() for each in schema.get_all_operations()]
        for operation in sorted(operations, key=lambda each: each.path == "/v1/me/password"):
            allowed = set(operation.definition.raw["x-roles"])
            ids, valid = stage.prepare(operation.method.upper(), operation.path)
            ids = {name: value for name, value in ids.items() if f"{{{name}}}" in operation.path}
            cases = [_made_real(case, ids, valid, rng) for case in _generated(operation, examples, seed)]
            cases.append(operation.Case(path_parameters=ids, **valid))
            if operation.path == _CONFIRMATION:  # the right code must come before wrong ones start the waits
                cases.reverse()
            for role in (*map(str, Role), "nobody"):
                # The guard refuses before it reads anything, so one case is enough for a role that it refuses.
                for case in cases if allowed & {role, "anyone", "any user"} else cases[-1:]:
                    response = case.call(str(unit.http.base_url), session, stage.headers(role, operation.path))
                    outcome.statuses[operation.label][response.status_code] += 1
                    outcome.roles[role] += 1
                    try:
                        case.validate_response(response, checks=CHECKS)
                    except BaseExceptionGroup as failure:
                        outcome.failures.append(f"{operation.label} as {role}: {failure.message}")
        for trial in ok(unit.sponsor.get("/trials")):
            outcome.failures += ok(unit.sponsor.get(f"/trials/{trial['id']}/audit/verification"))["findings"]
    return outcome


@contextmanager
def _served(settings: Settings) -> Iterator[Unit]:
    settings = settings.model_copy(update={"logins_per_minute": 100_000, "provisional_delay_s": 86400 * 10_000})
    options = replace(Options.bare(estimator=Script(promising={"r5"}, futile={"r2"})), details=True)
    with (
        closing(Service(settings, Clock(), SeededRandomness(), options, BLANK_REPORTS)) as service,
        socket.create_server(("127.0.0.1", 0)) as listener,
    ):
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        config = uvicorn.Config(create_app(service), log_config=None, access_log=False, timeout_keep_alive=3600)
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            with httpx.Client(base_url=f"http://127.0.0.1:{listener.getsockname()[1]}", trust_env=False) as http:
                http.timeout = httpx.Timeout(600)
                yield Unit(service, http)
        finally:
            server.should_exit = True
            thread.join()


def _generated(operation: Any, examples: int, seed: int) -> list[Any]:
    found: list[Any] = []
    quietly = hypothesis.settings(
        max_examples=examples,
        phases=[hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
        database=None,
        deadline=None,
    )
    for mode in GenerationMode:

        @hypothesis.seed(seed)
        @quietly
        @hypothesis.given(operation.as_strategy(mode))
        def collect(case: Any) -> None:
            found.append(case)

        try:
            collect()
        except (hypothesis.errors.Unsatisfiable, schemathesis.core.control.SkipTest):
            if mode is GenerationMode.POSITIVE:  # an operation without input has no invalid case
                raise
    return found


def _made_real(case: Any, ids: dict[str, Any], valid: dict[str, Any], rng: random.Random) -> Any:
    if rng.random() < _REAL_SHARE:
        case.path_parameters = ids
        if isinstance(case.body, dict) and isinstance(valid.get("body"), dict):
            real = {key: valid["body"][key] for key in ("id", "ids", "run_id", "password") if key in valid["body"]}
            case.body = case.body | real
    return case


class _Stage:
    """One real analysis for everything that reads, and a new scripted trial for each operation that writes."""

    def __init__(self, unit: Unit) -> None:
        self.unit, self.count, service = unit, 0, unit.service
        scripted, service.options = service.options, Options(Effort.QUICK, cross_check=False, forecast=False)
        unit.register(id="REAL")
        ok(unit.upload())
        ok(unit.data_manager.request("PUT", "mapping", content="{}"))
        self.simulation = ok(unit.statistician.post("/simulations", _SIMULATION))["id"]
        # The description says nothing of what a simulation's result holds, so none is computed.
        simulations.finish(service, simulations.claim(service, "none").lease, result="{}", report=b"%PDF")
        self.real_run = unit.decide(1)["run_id"]
        ok(unit.dsmb_chair.post("arms/r8/treatment", _STOP))
        service.options = scripted

    def headers(self, role: str, path: str) -> dict[str, str]:
        if path != _CONFIRMATION:  # whose code would expire
            self.unit.clock.advance(
                hours=13 if "second-factor" in path else 0, minutes=16
            )  # past any wait after wrong tries
        token = getattr(self.unit, role).token
        if token and path == "/v1/logout":
            token = credentials.issue_token(self.unit.service, OPERATOR, role).token
        return {"Authorization": f"Bearer {token}"} if token else {}

    def prepare(self, method: str, path: str) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return real values for an operation's path, and the rest of a request that should succeed."""
        unit, last, self.count = self.unit, path.rpartition("/")[2], self.count + 1
        ids: dict[str, Any] = {"trial_id": "REAL", "number": 1, "run_id": self.real_run, "version": 1, "arm": "r5"}
        unit.trial_id, body = "REAL", None
        if path.startswith("/v1/users"):
            ids |= self._spare_user(with_second_factor=last == "second-factor")
        elif path.startswith("/v1/simulations"):
            ids["id"] = self.simulation
        elif path.startswith("/v1/trials/"):
            ids |= self._new_trial(last) if method != "GET" else {}
            first = ok(unit.data_manager.get("records/patients", limit=1))[0]
            ids |= {"table": "patients", "id": first["id"], "patient_id": first["patient_id"]}
        elif path.startswith("/v1/me/second-factor/"):
            ids["code"] = self._second_factor(last)
        if method != "GET":
            body = self._body(path, last, ids)
        media_type = "multipart/form-data" if last == "uploads" else "application/json"
        return ids, {} if body is None else {"body": body, "media_type": media_type}

    def _second_factor(self, action: str) -> str:
        """Give the data manager a second factor, or begin to, and return a code that the action will take."""
        caller = self.unit.data_manager
        self.unit.clock.advance(days=2)
        self.unit.admin.request("DELETE", "/users/data_manager/second-factor")
        if action != "confirmation":
            return set_up(caller)[1][0]
        return code_at(ok(caller.post("/me/second-factor", {"password": PASSWORD}))["secret"], self.unit.clock.now)

    def _spare_user(self, with_second_factor: bool) -> dict[str, Any]:
        name = f"spare{self.count}"
        account = ok((spare := self.unit.add_user(name, "sponsor")).get("/me"))
        if with_second_factor:
            set_up(spare)
        token_id = ok(self.unit.admin.get(f"/users/{name}/tokens"))[0]["id"]
        return {"name": name, "grant_id": account["grants"][0]["id"], "token_id": token_id}

    def _new_trial(self, action: str) -> dict[str, Any]:
        unit, ids = self.unit, {"trial_id": f"T{self.count}", "arm": "r2"}
        unit.register_small(id=ids["trial_id"], amendments="chair_approves" if action == "ruling" else "sponsor")
        if action in ("ruling", "acknowledgement"):
            unit.register_small(id=ids["trial_id"], adoption="automatic")
        unit.enrol(4)
        if action in ("reinstatement", "treatment"):
            self._suspend_r2()
        if action == "answers":
            unit.clock.advance(days=5)
            ids["query_id"] = ok(unit.data_manager.get("queries/all"))[0]["id"]
        if action == "release":
            self._finish()
        if action == "resume":
            ok(unit.sponsor.post("enrolment/pause", _REASON))
        if action in ("signatures", "adoption", "reissue", "activation"):
            ok(unit.data_manager.post("analyses/1/lock"))
            while unit.worker.run_one():
                pass
            ids["run_id"] = unit.analysis(1)["run_id"]
        if action in ("adoption", "reissue", "activation"):
            ok(unit.sign(1))
        if action == "activation":
            ids["arm"] = ok(unit.adopt(1))["result"]["add_arm"]
        return ids

    def _finish(self) -> None:
        unit = self.unit
        ok(unit.sponsor.post("enrolment/end", _REASON))
        unit.clock.advance(days=10)
        for number in (1, 2):
            ok(unit.data_manager.post(f"analyses/{number}/lock"))
            while unit.worker.run_one():
                pass
            ok(unit.sign(number))
            ok(unit.adopt(number))

    def _suspend_r2(self) -> None:
        unit = self.unit
        rules = {"monitoring": {"each_event": True, "stop_probability": 0.05}, "enrolment": _SMALL}
        unit.enrol(2, ["r2"])
        dose = {"dosed_at": unit.clock.now.isoformat(), "amount_mg": 100}
        ok(unit.data_manager.post("records/doses", [dose | {"patient_id": name} for name in ("p2", "p5", "p6")]))
        ok(unit.sponsor.post("/trials", protocol_document(id=unit.trial_id, **rules), **_REASON))
        while unit.worker.run_one():
            pass

    def _body(self, path: str, last: str, ids: dict[str, Any]) -> Any:
        patient = {"patient_id": "new", "arm": "r2", "randomised_at": self.unit.clock.now.isoformat()}
        signature = {"run_id": ids["run_id"], "password": PASSWORD}
        own_password = {"current_password": PASSWORD, "new_password": f"{PASSWORD} staple"}
        bodies = {
            **dict.fromkeys(("pause", "resume", "end", "closure", "reissue", "safety-reviews"), _REASON),
            **dict.fromkeys(("signatures", "adoption"), signature),
            **dict.fromkeys(("reinstatement", "randomised-in-error"), _REASON),
            **{name: {"password": PASSWORD, "code": ids.get("code")} for name in ("recovery-codes", "removal")},
            "second-factor": {"password": PASSWORD} if path.startswith("/v1/me") else None,
            "confirmation": {"code": ids.get("code")},
            "release": {"password": PASSWORD},
            "answers": {"answer": "A test.", "close": True},
            "treatment": _STOP,
            "ruling": {"approve": True, "password": PASSWORD},
            "acknowledgement": {"ids": ["amendment-2"]},
            "login": {"name": "sponsor", "password": PASSWORD},
            "password": own_password if path == "/v1/me/password" else {"password": PASSWORD},
            "users": {"name": "newcomer"},
            "{name}": {"full_name": "A Newcomer"},
            "grants": {"role": "data_manager"},
            "tokens": {},
            "trials": protocol_document(id="NEW"),
            "protocol": protocol_document(id=ids["trial_id"], enrolment=_SMALL),
            "uploads": {"patients": f"{','.join(patient)}\n{','.join(patient.values())}".encode()},
            "mapping": {},
            "{table}": [patient],
            "correction": {"record": patient | {"patient_id": "p1"}} | _REASON,
            "retractions": {"ids": [ids.get("id")]} | _REASON,
            "randomisations": {"patient_id": "new"},
            "simulations": _SIMULATION,
        }
        return bodies.get(last)
