"""Conduct the demo's trial over HTTP, acting as each role in turn."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

from app.demo.clock import CatchingUpClock
from app.demo.roles import DemoError, RolePlayer
from app.service.roles import Role
from rules.allocation.urn import Urn, stratum_of
from rules.analysis.result import Analysis
from rules.cut import at_cut
from rules.protocol import Protocol
from rules.simulation import Cohort, builtin_scenario, default_protocol
from rules.simulation.icu import Site

# Two of its three arms are too toxic, and an untried regimen is safe and works.
_SITES = {name: Site() for name in ("North", "South", "West")}
_SCENARIO = builtin_scenario("5").model_copy(update={"default_design": "recommended", "sites": _SITES})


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

    def run(self, roles: RolePlayer) -> Iterator[Analysis]:
        """Yields each analysis as it is adopted, and leaves the clock at the present."""
        self._roles = roles
        roles.register()
        while True:
            trial = roles.call(Role.DATA_MANAGER, "GET")
            waiting = [analysis for analysis in trial["analyses"] if analysis["status"] != "adopted"]
            if waiting:
                self._lock(waiting[0])
                yield (analysis := roles.decide(waiting[0]["number"]))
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
        allocation = self._roles.call(Role.RANDOMISER, "GET", "allocation")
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
        self._roles.call(Role.RANDOMISER, "POST", "randomisations", json=draw)
        if (index + 1) % 10 == 0:
            self._upload(arrival)
            self._say(f"{index + 1} patients are randomised, and their data so far entered.")

    def _upload(self, until: datetime) -> None:
        """The draws have already entered the patients."""
        self._roles.upload(replace(at_cut(self._cohort.records_of(self._arms), until).data, patients=()))

    def _lock(self, analysis: Any) -> None:
        cut = datetime.fromisoformat(analysis["cut"])
        # Once a cut has passed, the service starts a provisional run, which the run of record would have to displace.
        self.clock.skip_to(cut - timedelta(seconds=1))
        self._upload(cut)
        self.clock.skip_to(cut)
        self._roles.lock(analysis["number"], analysis["kind"])


def _cohort_in_the_past(protocol: Protocol, seed: int) -> Cohort:
    """Make a cohort whose last possible patient finished follow-up weeks ago."""
    now, enrolment = datetime.now(UTC), protocol.enrolment
    most = enrolment.maximum + enrolment.max_added_arms * enrolment.extra_per_added_arm
    enrolling = Cohort(protocol, _SCENARIO, seed, now).arrival(most) - now
    return Cohort(protocol, _SCENARIO, seed, now - enrolling - timedelta(days=30))
