"""Scenario 5 over HTTP, from the first patient to the final analysis, with the real models on a test clock."""

from dataclasses import replace
from datetime import datetime

import pytest

from app.intake.folders import table_csv
from app.keys import trusted_certificates
from app.service.analysis.replay import replay
from reports.signing import verify
from rules.analysis.evidence import Options
from rules.cut import at_cut
from rules.simulation import Cohort, builtin_scenario, default_protocol, simulate_trial
from rules.simulation.streams import Purpose, Streams
from tests.support.harness import OPERATOR, START, TABLES, ok, refused

SCENARIO = builtin_scenario("5")
PROTOCOL = default_protocol(SCENARIO)
OPTIONS = replace(Options.bare(), details=True)


@pytest.fixture(scope="module")
def simulated():
    """The first simulated trial that stops both high arms at its first interim, adds one, and goes on to 100."""
    for seed in range(20):
        trial = simulate_trial(PROTOCOL, SCENARIO, "prop-rar", seed, options=OPTIONS, start=START)
        first = trial.analyses[0]
        stops = {"r2": "continue", "r6": "stop_safety", "r8": "stop_safety"}
        if first.add_arm and first.decisions == stops and trial.analyses[-1].enrolled == 100:
            return seed, trial
    pytest.fail("scenario 5 should often go this way")


class Conducted:
    """The service is given the simulator's random numbers, and the sites send it what they know by each cut."""

    def __init__(self, make_unit, seed):
        self.cohort, self.streams = Cohort(PROTOCOL, SCENARIO, seed, START), Streams(seed, 0)
        self.arms, self.offered = {}, []
        self.unit = unit = make_unit(OPTIONS, randomness=self)
        unit.trial_id = ok(unit.sponsor.post("/trials", PROTOCOL.model_dump(mode="json")))["id"]

    def uniform(self):
        return self.streams.uniform(Purpose.RANDOMISATION, len(self.arms))

    def analysis_seed(self, trial_id, number):
        return self.cohort.analysis_seed(number)

    def enrol_to(self, total):
        for index in range(len(self.arms), total):
            self.unit.clock.now = self.cohort.arrival(index)
            self.offered.append(self.unit.probabilities())
            drawn = self.unit.randomiser.post("randomisations", {"patient_id": self.cohort.patient_id(index)})
            self.arms[index] = ok(drawn)["arm"]

    def send_data(self):
        known = at_cut(self.cohort.records_of(self.arms), self.unit.clock.now).data
        files = {table: (f"{table}.csv", table_csv(table, getattr(known, table), PROTOCOL)) for table in TABLES}
        ok(self.unit.data_manager.request("POST", "uploads", files=files))

    def decide(self, number, **overruling):
        self.send_data()
        analysis = self.unit.run(number)
        ok(self.unit.sign(number, reason="Looked at the fit" if analysis["reservations"] else None))
        for arm in ok(self.unit.adopt(number, **overruling))["run"]["adoption"]["ruling"]["opens"]:
            ok(self.unit.sponsor.post(f"arms/{arm}/activation"))
        return analysis["result"]

    def finish(self, number):
        refused(self.unit.randomiser.post("randomisations", {"patient_id": "one more"}), 409, "full")
        self.unit.clock.advance(days=2)
        self.send_data()  # the last first dose settles the cut
        self.unit.clock.now = datetime.fromisoformat(self.unit.trial()["analyses"][number - 1]["cut"])
        return self.decide(number)


def share_when_caught_up(result, added):
    """R^q over its sum, between the added arm and r2, with q = 40 / (2 * 100)."""
    rankings = result["adaptation"]["rankings"]
    ahead = sum(r["probability"] for r in rankings if r["order"].index(added) < r["order"].index("r2"))
    behind = sum(r["probability"] for r in rankings if r["order"].index(added) > r["order"].index("r2"))
    return ahead**0.2 / (ahead**0.2 + behind**0.2)


def test_the_service_decides_as_the_simulator_does(make_unit, simulated):
    seed, expected = simulated
    trial, results = Conducted(make_unit, seed), []
    for number, threshold in ((1, 40), (2, 80)):
        trial.enrol_to(threshold)
        results.append(trial.decide(number))
    trial.enrol_to(100)
    results.append(trial.finish(3))

    assert list(trial.arms.values()) == [patient.arm for patient in expected.data.patients]
    assert results == [analysis.document() | {"diagnostics": None} for analysis in expected.analyses]


def test_a_trial_with_a_safety_stop_an_added_arm_catch_up_a_correction_and_an_overruling(make_unit, simulated):
    seed, expected = simulated
    trial, added = Conducted(make_unit, seed), expected.analyses[0].add_arm
    unit = trial.unit
    trial.enrol_to(40)
    trial.send_data()
    dose = ok(unit.data_manager.get("records/doses"))[0]

    def correct(record, amount_mg):
        row = {key: record["values"][key] for key in ("patient_id", "dosed_at")} | {"amount_mg": amount_mg}
        body = {"record": row, "reason": "Checked against the pharmacy's log"}
        ok(unit.data_manager.post(f"records/doses/{record['id']}/correction", body))

    correct(dose, dose["values"]["amount_mg"] * 2)
    mistaken = unit.run(1)
    correct(ok(unit.data_manager.get("records/doses"))[-1], dose["values"]["amount_mg"])
    assert unit.statuses() == [("interim", "open")]
    assert unit.run(1)["run"]["input_digest"] != mistaken["run"]["input_digest"]
    assert "r6" not in unit.probabilities()
    first = trial.decide(1)
    assert unit.probabilities().keys() == {"control", "r2", added}

    trial.enrol_to(80)
    assert all("r6" not in offered for offered in trial.offered[40:])
    eighth = [index for index, arm in trial.arms.items() if arm == added][7]
    catching_up = trial.offered[40]
    assert all(offered == catching_up for offered in trial.offered[40 : eighth + 1])
    assert catching_up[added] >= 1 / len(catching_up)
    assert trial.offered[eighth + 1][added] == pytest.approx(2 / 3 * share_when_caught_up(first, added))
    second = trial.decide(2, decisions={"r2": "closed", added: "continue"}, reason="The board's own judgement")
    assert second["arms"]["r2"]["decision"] != "closed"
    assert unit.probabilities() == {"control": 0.5, added: 0.5}
    trial.enrol_to(100)
    final = trial.finish(3)
    assert (final["kind"], final["enrolled"], final["allocation"]) == ("final", 100, {})
    assert unit.statuses() == [("interim", "adopted"), ("interim", "adopted"), ("final", "adopted")]

    for number in (1, 2, 3):
        found = verify(unit.dsmb.get(f"analyses/{number}/report").content, trusted_certificates(unit.service.settings))
        assert found.trusted and [each.role for each in found.signatures] == ["seal", "statistician", "dsmb_chair"]
    assert ok(unit.sponsor.get("audit/verification"))["findings"] == []
    assert replay(unit.service, OPERATOR, unit.trial_id, 1, mistaken["run_id"]).matches
