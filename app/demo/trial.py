"""Conduct the demo's trial over HTTP, acting as each role in turn."""

import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

import httpx

from app.demo.clock import CatchingUpClock
from app.demo.installation import Installation
from app.intake.folders import table_csv
from app.service.roles import Role
from rules.allocation.urn import Urn, stratum_of
from rules.analysis.result import Analysis
from rules.cut import at_cut
from rules.protocol import Protocol
from rules.records import RECORD_TYPES
from rules.simulation import Cohort, builtin_scenario, default_protocol
from rules.simulation.icu import Site

# Two of its three arms are too toxic, and an untried regimen is safe and works.
_SITES = {name: Site() for name in ("North", "South", "West")}
_SCENARIO = builtin_scenario("5").model_copy(update={"default_design": "recommended", "sites": _SITES})
_POLL_S = 0.5


class DemoError(Exception):
    """The service did not do what the demo asked."""


def demo_protocol() -> Protocol:
    """Return the recommended design, with the interim late enough to be the only one even if an arm is added."""
    document = default_protocol(_SCENARIO).model_dump()
    document["enrolment"] |= {"interim_every": 50, "planned_per_month": 10}
    return Protocol.model_validate(
        document | {"id": "DEMO", "title": "Antiviral regimens in the ICU (simulated patients)", "sites": list(_SITES)}
    )


class DemoTrial:
    """A simulated trial that is entered into the service.

    The service must run on `clock`, so that events come in order.
    """

    def __init__(self, seed: int, say: Callable[[str], None]) -> None:
        self.protocol = demo_protocol()
        self._cohort, self._say = _cohort_in_the_past(self.protocol, seed), say
        self.clock = CatchingUpClock(self._cohort.arrival(0) - timedelta(days=7))
        self._arms: dict[int, str] = {}
        self._urn = Urn()

    def run(self, installation: Installation, http: httpx.Client) -> Iterator[Analysis]:
        """Yields each analysis as it is adopted, and leaves the clock at the present."""
        self._logins, self._http = installation.logins, http
        self._call(Role.SPONSOR, "POST", "/v1/trials", json=self.protocol.model_dump(mode="json"))
        self._say(f"The sponsor registered trial {self.protocol.id}.")
        while True:
            trial = self._call(Role.DATA_MANAGER, "GET", self._path())
            waiting = [analysis for analysis in trial["analyses"] if analysis["status"] != "adopted"]
            if waiting:
                self._lock(waiting[0])
                yield (analysis := self._decide(waiting[0]["number"]))
                if analysis.kind == "final":
                    self.clock.skip_to(datetime.now(UTC))
                    return
            elif trial["enrolment"] == "open":
                self._enrol(trial["enrolled"])
            else:
                raise DemoError(f"Enrolment is {trial['enrolment']}, but no analysis has opened.")

    def _enrol(self, index: int) -> None:
        """Enrol patients as an outside randomisation system would, so that the seed decides each arm."""
        self.clock.skip_to(arrival := self._cohort.arrival(index))
        allocation = self._call(Role.RANDOMISER, "GET", self._path("allocation"))
        shares, site = allocation["probabilities"], self._cohort.site(index)
        stratum = stratum_of(self.protocol, site, {})
        self._arms[index] = self._cohort.draw_arm(index, self._urn.probabilities(shares, stratum))
        self._urn.record(shares, self._arms[index], stratum)
        draw = {
            "patient_id": self._cohort.patient_id(index),
            "site": site,
            "arm": self._arms[index],
            "randomised_at": arrival.isoformat(),
            "allocation_version": allocation["version"],
        }
        self._call(Role.RANDOMISER, "POST", self._path("randomisations"), json=draw)
        if (index + 1) % 10 == 0:
            self._upload(arrival)
            self._say(f"{index + 1} patients are randomised, and their data so far entered.")

    def _upload(self, until: datetime) -> None:
        """Upload every table in full, as sites export them."""
        data = at_cut(self._cohort.records_of(self._arms), until).data
        files = {
            table: (f"{table}.csv", table_csv(table, records, self.protocol))
            for table in RECORD_TYPES
            if table != "patients" and (records := getattr(data, table))
        }
        self._call(Role.DATA_MANAGER, "POST", self._path("uploads"), files=files)

    def _lock(self, analysis: Any) -> None:
        cut = datetime.fromisoformat(analysis["cut"])
        # Once a cut has passed, the service starts a provisional run, which the run of record would have to displace.
        self.clock.skip_to(cut - timedelta(seconds=1))
        self._upload(cut)
        self.clock.skip_to(cut)
        self._call(Role.DATA_MANAGER, "POST", self._path("analyses", analysis["number"], "lock"))
        self._say(f"The data manager locked the {analysis['kind']} analysis.")

    def _decide(self, number: int) -> Analysis:
        path = self._path("analyses", number)
        if number == 1:
            self._say("  The first analysis on a machine compiles the models, which takes a few minutes.")
        ready = self._wait_for(path)
        signature = {"run_id": ready["run_id"], "password": self._logins[Role.STATISTICIAN].password}
        if ready["reservations"]:
            signature["reason"] = "Simulated patients: signed despite the reservations, to show the next steps."
        self._call(Role.STATISTICIAN, "POST", f"{path}/signatures", json=signature)
        adoption = {"run_id": ready["run_id"], "password": self._logins[Role.DSMB_CHAIR].password}
        self._call(Role.DSMB_CHAIR, "POST", f"{path}/adoption", json=adoption)
        self._say("The statistician signed. The chair signed and adopted.")
        analysis = Analysis.model_validate(ready["result"])
        if analysis.add_arm:
            self._call(Role.SPONSOR, "POST", self._path("arms", analysis.add_arm, "activation"))
            self._say(f"The sponsor activated {analysis.add_arm}.")
        return analysis

    def _wait_for(self, path: str) -> Any:
        stage = None
        while (analysis := self._call(Role.STATISTICIAN, "GET", path))["status"] != "ready":
            if analysis["status"] == "failed":
                raise DemoError(f"The analysis failed: {analysis['failure']}")
            if (now := (analysis["run"] or {}).get("stage")) and now != stage:
                self._say(f"  {(stage := now)}…")
            time.sleep(_POLL_S)
        return analysis

    def _path(self, *parts: object) -> str:
        return "/".join(["/v1/trials", self.protocol.id, *map(str, parts)])

    def _call(self, role: Role, method: str, path: str, **body: Any) -> Any:
        headers = {"Authorization": f"Bearer {self._logins[role].token}"}
        response = self._http.request(method, path, headers=headers, **body)
        if response.is_error:
            raise DemoError(f"{method} {path} answered {response.status_code}: {response.text}")
        return response.json()


def _cohort_in_the_past(protocol: Protocol, seed: int) -> Cohort:
    """Make a cohort whose last possible patient finished follow-up weeks ago."""
    now, enrolment = datetime.now(UTC), protocol.enrolment
    most = enrolment.maximum + enrolment.max_added_arms * enrolment.extra_per_added_arm
    enrolling = Cohort(protocol, _SCENARIO, seed, now).arrival(most) - now
    return Cohort(protocol, _SCENARIO, seed, now - enrolling - timedelta(days=30))
