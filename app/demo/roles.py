"""Act as each role of one trial, over HTTP."""

import time
from collections.abc import Callable
from typing import Any

import httpx

from app.demo.installation import Installation
from app.intake.folders import table_csv
from app.service.roles import Role
from rules.analysis.result import Analysis
from rules.protocol import Protocol
from rules.records import TrialData

_POLL_S = 0.5


class DemoError(Exception):
    """The service did not do what the demo asked."""


class RolePlayer:
    """Each method is one step of a trial, taken by the demo's user whose role it is."""

    def __init__(
        self, installation: Installation, http: httpx.Client, protocol: Protocol, say: Callable[[str], None]
    ) -> None:
        self._logins, self._http, self._protocol, self._say = installation.logins, http, protocol, say

    def register(self) -> None:
        self._request(Role.SPONSOR, "POST", "/v1/trials", json=self._protocol.model_dump(mode="json"))
        self._say(f"The sponsor registered trial {self._protocol.id}.")

    def upload(self, data: TrialData) -> None:
        """Upload every table in full, as sites export them."""
        files = {
            table: (f"{table}.csv", table_csv(table, records, self._protocol))
            for table, records in data.tables().items()
            if records
        }
        self.call(Role.DATA_MANAGER, "POST", "uploads", files=files)

    def lock(self, number: int, kind: str) -> None:
        self.call(Role.DATA_MANAGER, "POST", "analyses", number, "lock")
        self._say(f"The data manager locked the {kind} analysis.")

    def decide(self, number: int) -> Analysis:
        """Wait for a locked analysis, sign it, and adopt every recommendation."""
        if number == 1:
            self._say("  The first analysis on a machine compiles the models, which takes a few minutes.")
        ready = self._wait_for(number)
        signature = {"run_id": ready["run_id"], "password": self._logins[Role.STATISTICIAN].password}
        if ready["reservations"]:
            signature["reason"] = "A demonstration: signed despite the reservations, to show the next steps."
        self.call(Role.STATISTICIAN, "POST", "analyses", number, "signatures", json=signature)
        adoption = {"run_id": ready["run_id"], "password": self._logins[Role.DSMB_CHAIR].password}
        self.call(Role.DSMB_CHAIR, "POST", "analyses", number, "adoption", json=adoption)
        self._say("The statistician signed. The chair signed and adopted.")
        analysis = Analysis.model_validate(ready["result"])
        if analysis.add_arm:
            self.call(Role.SPONSOR, "POST", "arms", analysis.add_arm, "activation")
            self._say(f"The sponsor activated {analysis.add_arm}.")
        return analysis

    def call(self, role: Role, method: str, *path: object, **body: Any) -> Any:
        """Call a route under the trial's own."""
        return self._request(role, method, "/".join(["/v1/trials", self._protocol.id, *map(str, path)]), **body)

    def _wait_for(self, number: int) -> Any:
        stage = None
        while (analysis := self.call(Role.STATISTICIAN, "GET", "analyses", number))["status"] != "ready":
            if analysis["status"] == "failed":
                raise DemoError(f"The analysis failed: {analysis['failure']}")
            if (now := (analysis["run"] or {}).get("stage")) and now != stage:
                self._say(f"  {(stage := now)}…")
            time.sleep(_POLL_S)
        return analysis

    def _request(self, role: Role, method: str, path: str, **body: Any) -> Any:
        headers = {"Authorization": f"Bearer {self._logins[role].token}"}
        response = self._http.request(method, path, headers=headers, **body)
        if response.is_error:
            raise DemoError(f"{method} {path} answered {response.status_code}: {response.text}")
        return response.json()
