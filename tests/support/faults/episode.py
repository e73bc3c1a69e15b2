"""One episode of the fault study: four activities, a fault during each, and what must be true afterwards.

Everything is done and checked over HTTP. A broken promise raises AssertionError.
"""

import itertools
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import httpx

from reports.signing import verify
from tests.support.faults.fit import HANGS
from tests.support.faults.rig import PASSWORD, PATIENCE_S, Rig, wait_for
from tests.support.harness import protocol_document

ACTIVITIES = ("uploads", "randomisation", "analysis", "signing")
# wait(timeout_s, writes=None) waits for the activity to end, or for so many of its writes, and says whether it has.
Wait = Callable[..., bool]
Fault = Callable[[str, Wait], None]

_LARGE = {"maximum": 5000, "interim_every": 4999, "max_added_arms": 0}
_SMALL = {"maximum": 12, "interim_every": 4, "minimum_per_arm": 1}
_ARMS = ("control", "r2", "r6", "r8")
_ROWS_IN_AN_UPLOAD = {"patients": 5, "doses": 10, "samples": 15, "outcomes": 5}
_SIGNATURES = {"ready": [], "signed": ["statistician"], "adopted": ["statistician", "dsmb_chair"]}
_PAST = datetime(2026, 1, 5, tzinfo=UTC)


class Episode:
    """One episode. `tally` counts by (activity, outcome), and `durations_s` says how long each activity took."""

    def __init__(self, rig: Rig, http: httpx.Client, name: str) -> None:
        self.rig, self.http, self.name = rig, http, name
        self.tally: Counter[tuple[str, str]] = Counter()
        self.durations_s: dict[str, float] = {}
        self._uploads: dict[int, bool] = {}
        self._draws: dict[str, str | None] = {}
        self._promised = "ready"

    def run(self, fault: Fault) -> None:
        for trial in ("uploads", "randomisation"):
            self._register(trial, enrolment=_LARGE)
        numbers = itertools.count()
        self._during(fault, "uploads", 2, lambda: self._upload(next(numbers)))
        self.tally["uploads", "stored unacknowledged"] += self._check_uploads()
        self._during(fault, "randomisation", 3, lambda: self._randomise(f"p{next(numbers)}"))
        self._retry_draws()

        self._open_analysis("analysis")
        self._during(fault, "analysis", 1, self._lock_and_wait)
        self._must("data_manager", "POST", "analysis/analyses/1/lock")
        wait_for(lambda: self._status("analysis") != "running", "the analysis")
        self._run = self._must("dsmb", "GET", "analysis/analyses/1").json()["run"]
        self.tally["analysis", "run again"] += self._run["attempt"] > 1

        self._during(fault, "signing", 1, self._sign_and_adopt)
        self.tally["signing", "stored unacknowledged"] += self._check_signing() != self._promised
        wait_for(lambda: self._sign_and_adopt() or self._status("analysis") == "adopted", "the adoption")
        self.check()

    def check(self) -> None:
        """Check what must be true after the episode. This can be repeated after later faults."""
        self._check_uploads()
        assert self._stored_draws() == self._draws, "The stored draws are not those that were answered."
        assert self._check_signing() == "adopted"
        entries = self._must("sponsor", "GET", "analysis/audit").json()["entries"]
        once = Counter(entry["action"] for entry in entries if not entry["details"].get("provisional"))
        assert (once["analysis.locked"], once["run.finished"], once["run.failed"]) == (1, 1, 0), once
        runs = self._must("dsmb", "GET", "analysis/analyses/1/runs").json()
        assert [(run["id"], run["status"]) for run in runs] == [(self._run["id"], "done")], runs
        for trial in ("uploads", "randomisation", "analysis"):
            assert (verdict := self._must("sponsor", "GET", f"{trial}/audit/verification").json())["intact"], verdict
        assert (verdict := self._must("admin", "GET", "/audit/verification").json())["intact"], verdict

    def hang(self, timeout_s: float) -> float:
        """A fit that never ends is killed and reported, and the worker goes on. Returns the limit that was used."""
        marker, trial = self.rig.logs / f"{self.name}-hung", f"hang-{timeout_s:g}"
        self.rig.worker.kill()
        self.rig.worker.start(PROP_ANALYSIS_TIMEOUT_S=str(timeout_s))
        self._open_analysis(trial, title=f"{HANGS}{marker}")
        self._must("data_manager", "POST", f"{trial}/analyses/1/lock")
        wait_for(lambda: self._status(trial) == "failed", "the fit to be stopped")
        if not marker.exists():  # the machine is so slow that the fit never began
            return self.hang(2 * timeout_s)
        failure = self._must("statistician", "GET", f"{trial}/analyses/1").json()["failure"]
        assert f"stopped after {timeout_s:g} seconds" in failure, failure
        assert "stopped after" in self.rig.worker.log.read_text(), "The log does not report it."
        assert not Path("/proc", marker.read_text()).exists(), "The hung fit is still running."
        assert self.rig.worker.process.is_alive()
        self.rig.worker.kill()
        self.rig.worker.start()
        return timeout_s

    def can_write_to(self, trial: str) -> bool:
        """Whether one of this episode's trials takes a write now. Reading closed results is one: it is audited."""
        return self._send("dsmb", "GET", f"{trial}/arms") is not None

    def _during(self, fault: Fault, activity: str, clients: int, step: Callable[[], bool]) -> None:
        """Each client repeats the step for as long as it returns True, and the fault lasts."""
        over, started_s = threading.Event(), time.monotonic()
        self._activity, self._over = activity, over

        def client() -> None:
            while step() and not over.is_set():
                pass
            self.durations_s[activity] = time.monotonic() - started_s

        def wait_for_it(timeout_s: float, writes: int | None = None) -> bool:
            if writes:
                return wait_for(lambda: self.tally[activity, "acknowledged"] >= writes, f"{writes} writes")
            return not wait(running, timeout_s).not_done

        with ThreadPoolExecutor(clients) as pool:
            running = [pool.submit(client) for _ in range(clients)]
            try:
                fault(activity, wait_for_it)
            finally:
                over.set()
        for each in running:
            each.result()

    def _send(self, role: str, method: str, path: str, **options: Any) -> httpx.Response | None:
        """Send a request. Return None if there was no answer, or one that says to try again.

        A relative path starts with a trial's part.
        """
        address = f"{self.rig.api.address}/v1{path if path.startswith('/') else f'/trials/{self.name}-{path}'}"
        token = {"Authorization": f"Bearer {self.rig.tokens[role]}"}
        try:
            response = self.http.request(method, address, headers=token, timeout=PATIENCE_S, **options)
        except httpx.TransportError:
            return None
        assert response.status_code < 500 or response.status_code in (503, 507), f"{method} {path}: {response.text}"
        return response if response.status_code < 500 else None

    def _must(self, role: str, method: str, path: str, **options: Any) -> httpx.Response:
        response = wait_for(lambda: self._send(role, method, path, **options), f"{method} {path}")
        assert response.is_success, f"{method} {path}: {response.text}"
        return response

    def _write(self, role: str, path: str, **options: Any) -> httpx.Response | None:
        response = self._send(role, "POST", path, **options)
        assert response is None or response.is_success, f"{path}: {response.text}"
        self.tally[self._activity, "acknowledged" if response else "cut off or refused"] += 1
        return response

    def _register(self, trial: str, **changes: Any) -> None:
        self._must("sponsor", "POST", "/trials", json=protocol_document(id=f"{self.name}-{trial}", **changes))

    def _records(self, trial: str, table: str) -> list[dict[str, Any]]:
        found: list[dict[str, Any]] = []
        path = f"{trial}/records/{table}"
        while page := self._must("data_manager", "GET", path, params={"after": found[-1]["id"] if found else 0}).json():
            found += page
        return [each["values"] for each in found]

    def _upload(self, number: int) -> bool:
        def at(hours: int) -> str:
            return (_PAST + timedelta(hours=hours, minutes=number)).isoformat()

        ids = [f"u{number}-{k}" for k in range(5)]
        tables = {
            "patients": ["patient_id,arm,randomised_at", *(f"{p},r2,{at(0)}" for p in ids)],
            "doses": ["patient_id,dosed_at,amount_mg", *(f"{p},{at(h)},100" for p in ids for h in (1, 25))],
            "samples": ["patient_id,sampled_at,analyte,value", *(f"{p},{at(h)},pk,1" for p in ids for h in (2, 4, 8))],
            "outcomes": [
                "patient_id,discharged_at,died_at,withdrawn_at,last_seen_at",
                *(f"{p},,,,{at(30)}" for p in ids),
            ],
        }
        files = {table: (f"{table}.csv", "\n".join(lines)) for table, lines in tables.items()}
        self._uploads[number] = self._write("data_manager", "uploads/uploads", files=files) is not None
        return self._uploads[number] and number < 900

    def _check_uploads(self) -> int:
        """Returns how many were stored although their answer was lost."""
        stored: dict[int, Counter[str]] = {number: Counter() for number in self._uploads}
        for table in _ROWS_IN_AN_UPLOAD:
            for record in self._records("uploads", table):
                stored[int(record["patient_id"][1:].partition("-")[0])][table] += 1
        for number, acknowledged in self._uploads.items():
            allowed = [_ROWS_IN_AN_UPLOAD] if acknowledged else [_ROWS_IN_AN_UPLOAD, {}]
            assert stored[number] in allowed, f"Upload {number} (acknowledged: {acknowledged}) left {stored[number]}."
        assert self._must("sponsor", "GET", "uploads").json()["enrolled"] == sum(c["patients"] for c in stored.values())
        return sum(bool(stored[number]) and not acknowledged for number, acknowledged in self._uploads.items())

    def _randomise(self, patient: str) -> bool:
        response = self._write("randomiser", "randomisation/randomisations", json={"patient_id": patient})
        self._draws[patient] = response.json()["arm"] if response else None
        return response is not None and len(self._draws) < 4000

    def _stored_draws(self) -> dict[str, str]:
        log = self._must("randomiser", "GET", "randomisation/randomisations").json()
        draws = {draw["patient_id"]: draw["arm"] for draw in log}
        patients = {record["patient_id"]: record["arm"] for record in self._records("randomisation", "patients")}
        assert draws == patients, "A draw was stored without its patient, or a patient without a draw."
        assert self._must("sponsor", "GET", "randomisation").json()["enrolled"] == len(draws)
        return draws

    def _retry_draws(self) -> None:
        """Repeat the draws whose answers were lost. Each patient must get the arm that was stored, if one was."""
        stored = self._stored_draws()
        for patient in [patient for patient, arm in self._draws.items() if arm is None]:
            again = self._must("randomiser", "POST", "randomisation/randomisations", json={"patient_id": patient})
            self._draws[patient] = again.json()["arm"]
            assert stored.get(patient) in (None, self._draws[patient]), "A retry changed the arm."
            self.tally["randomisation", "stored unacknowledged"] += patient in stored

    def _open_analysis(self, trial: str, **changes: Any) -> None:
        self._register(trial, enrolment=_SMALL, **changes)
        times = ((_PAST + timedelta(hours=hours)).isoformat() for hours in itertools.count())
        rows = [{"patient_id": arm, "arm": arm, "randomised_at": next(times)} for arm in _ARMS]
        self._must("data_manager", "POST", f"{trial}/records/patients", json=rows)

    def _status(self, trial: str) -> str:
        return self._must("sponsor", "GET", trial).json()["analyses"][0]["status"]

    def _lock_and_wait(self) -> bool:
        if self._write("data_manager", "analysis/analyses/1/lock"):
            assert self._status("analysis") != "open", "An acknowledged lock was lost."
            while not self._over.wait(0.2) and self._status("analysis") == "running":
                pass
        return False

    def _sign_and_adopt(self) -> bool:
        body = {"run_id": self._run["id"], "password": PASSWORD}
        steps = (("ready", "statistician", "signatures", "signed"), ("signed", "dsmb_chair", "adoption", "adopted"))
        status = self._status("analysis") if self._over.is_set() else "ready"
        for before, role, route, after in steps:
            if status == before and self._write(role, f"analysis/analyses/1/{route}", json=body):
                status = self._promised = after
        return False

    def _check_signing(self) -> str:
        """Check that the status, the signatures, both PDFs and the arms agree on how far signing got.

        Return the status.
        """
        analysis = self._must("dsmb", "GET", "analysis/analyses/1").json()
        status, order = analysis["status"], list(_SIGNATURES)
        assert order.index(status) >= order.index(self._promised), f"It was {self._promised}, and is {status}."
        stored = [each["role"] for each in analysis["run"]["signatures"] if each["document"] == "closed"]
        report = verify(self._must("dsmb", "GET", "analysis/analyses/1/report").content, [self.rig.certificate])
        assert report.trusted and [each.role for each in report.signatures][1:] == stored == _SIGNATURES[status]
        letter = wait_for(lambda: self._send("sponsor", "GET", "analysis/analyses/1/letter"), "the letter")
        r2_is_closed = "r2" not in self._must("randomiser", "GET", "analysis/allocation").json()["probabilities"]
        assert {letter.is_success, bool(analysis["run"]["adoption"]), r2_is_closed} == {status == "adopted"}
        return status
