from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from threading import Barrier

import pytest

from app.service.core import SystemRandomness
from app.service.errors import ConflictError
from app.service.trial import randomisation
from rules.allocation import pick_arm
from rules.protocol import Protocol
from rules.simulation import builtin_scenario, simulate_trial
from rules.simulation.scenario import Scenario
from rules.simulation.streams import Purpose, Streams
from tests.support.harness import ok, protocol_document, refused

QUARTERS = dict.fromkeys(["control", "r2", "r6", "r8"], 0.25)


@pytest.mark.parametrize("method", ["simple", "balanced"])
def test_fifty_clients_that_retry_at_once_give_each_patient_one_arm_and_never_pass_the_maximum(make_unit, method):
    unit = make_unit(randomness=SystemRandomness())
    unit.register(enrolment={"maximum": 40, "interim_every": 10, "max_added_arms": 0}, randomisation={"method": method})
    actor, start, answers = unit.randomiser.actor, Barrier(50), defaultdict(list)

    # Two services share nothing but the database, as two processes do.
    with closing(replace(unit.service)) as other:

        def client(number):
            start.wait()
            for patient in (f"p{number}", f"p{(number + 1) % 50}", f"p{number}"):
                try:
                    answer, is_new = randomisation.randomise((unit.service, other)[number % 2], actor, "T", patient)
                    answers[patient].append((answer.arm, is_new))
                except ConflictError as error:
                    assert error.code == "full"

        with ThreadPoolExecutor(50) as pool:
            list(pool.map(client, range(50)))

    assert len(answers) == unit.trial()["enrolled"] == 40
    assert all(len({arm for arm, _ in given}) == 1 == sum(new for _, new in given) for given in answers.values())
    stored = {r["patient_id"]: r["values"]["arm"] for r in ok(unit.data_manager.get("records/patients"))}
    assert stored == {patient: given[0][0] for patient, given in answers.items()}
    assert [(a["kind"], a["threshold"]) for a in unit.trial()["analyses"]] == [
        *(("interim", threshold) for threshold in (10, 20, 30)),
        ("final", None),
    ]
    if method == "balanced":  # an arm that is a whole patient ahead of its share cannot be drawn
        assert max(Counter(stored.values()).values()) <= 11
    assert ok(unit.sponsor.get("audit/verification"))["findings"] == []


def test_the_system_s_draws_fit_the_probabilities():
    probabilities, randomness, draws = {"control": 0.25, "a": 0.7, "never": 0.0, "b": 0.05}, SystemRandomness(), 20_000
    counts = Counter(pick_arm(probabilities, randomness.uniform()) for _ in range(draws))
    for arm, p in probabilities.items():
        # This source has no seed. Six standard errors are passed once in 10^8 runs.
        assert abs(counts[arm] - draws * p) <= 6 * (draws * p * (1 - p)) ** 0.5


def test_a_draw_is_logged_with_its_probabilities_and_a_retry_gets_the_same_arm(unit):
    unit.register()
    unit.clock.advance(seconds=1.5)
    first = unit.randomiser.post("randomisations", {"patient_id": "007", "site": "Lyon"})
    ok(unit.sponsor.post("enrolment/pause", {"reason": "Supply"}))
    again = unit.randomiser.post("randomisations", {"patient_id": "007"})
    assert (first.status_code, again.status_code, first.json()) == (201, 200, again.json())
    (draw,) = ok(unit.statistician.get("randomisations"))
    assert (draw["probabilities"], draw["allocation_version"]) == (QUARTERS, 1)
    assert draw["arm"] == first.json()["arm"] == list(QUARTERS)[int(draw["uniform"] * 4)]

    exported = {"patient_id": "007", "arm": draw["arm"], "randomised_at": "2026-06-01T00:00:01Z", "site": "Lyon"}
    assert ok(unit.data_manager.post("records/patients", [exported]))["unchanged"] == 1
    moved = exported | {"arm": "r6" if draw["arm"] != "r6" else "r2"}
    assert (
        "the service drew" in refused(unit.data_manager.post("records/patients", [moved], reason="Oops"), 422)["detail"]
    )
    ok(unit.data_manager.post("retractions", {"ids": [1], "reason": "Did not like the arm"}))
    refused(unit.randomiser.post("randomisations", {"patient_id": "007"}), 409, "retracted")


def test_an_outside_system_reads_with_an_etag_and_its_faulty_draws_are_flagged_not_refused(unit):
    def read(etag):
        return unit.randomiser.request("GET", "allocation", headers={"If-None-Match": etag})

    def report(patient_id, arm, version, at="2026-05-31T12:00:00Z"):
        draw = {"patient_id": patient_id, "arm": arm, "allocation_version": version, "randomised_at": at}
        return unit.randomiser.post("randomisations", draw)

    unit.register()
    first = unit.randomiser.get("allocation")
    assert first.json() == {"probabilities": QUARTERS, "version": 1, "enrolment": "open"}
    assert ok(report("a", "r8", 1))["flags"] == []
    assert read(first.headers["etag"]).status_code == 304
    ok(unit.sponsor.post("arms/r8/closure", {"reason": "Supply"}))
    assert read(first.headers["etag"]).json()["version"] == 2

    assert ok(report("b", "r2", 1))["flags"] == ["stale_version"]
    assert ok(report("c", "r8", 2))["flags"] == ["arm_not_open"]
    assert ok(report("d", "r2", 9))["flags"] == ["unknown_version"]
    ok(unit.sponsor.post("enrolment/pause", {"reason": "Supply"}))
    assert ok(report("e", "r2", 3))["flags"] == ["enrolment_not_open"]
    assert report("a", "r8", 1).status_code == 200
    refused(report("a", "r2", 1), 409, "already_randomised")
    refused(report("f", "r99", 3), 422)
    refused(report("f", "r2", 3, "2027-01-01T00:00:00Z"), 422)
    refused(unit.randomiser.post("randomisations", {"patient_id": "f", "arm": "r2"}), 422)
    assert unit.trial()["enrolled"] == 5


def test_an_outside_draw_is_logged_and_flagged_even_if_the_patient_s_record_came_first(unit):
    unit.register()
    ok(unit.sponsor.post("arms/r8/closure", {"reason": "Supply"}))
    unit.enrol(1, ["r8"])
    draw = {"patient_id": "p1", "arm": "r8", "allocation_version": 1, "randomised_at": "2026-06-01T01:00:00Z"}
    for _ in range(2):
        assert ok(unit.randomiser.post("randomisations", draw))["flags"] == ["stale_version", "arm_not_open"]
    assert [logged["probabilities"] for logged in ok(unit.dsmb.get("randomisations"))] == [QUARTERS]
    assert unit.trial()["enrolled"] == 1
    assert ok(unit.sponsor.get("audit/verification"))["findings"] == []


def test_no_draw_is_made_while_every_arm_is_suspended(unit):
    unit.register_small()
    unit.script.unsafe = {"r2", "r6", "r8"}
    unit.enrol(4)
    unit.run(1)
    refused(unit.randomiser.post("randomisations", {"patient_id": "x"}), 409, "waiting")
    assert unit.probabilities() == {}


BALANCED = {"method": "balanced", "stratify_by": ["site"]}


def test_the_service_and_the_simulator_draw_alike_through_a_closure_and_an_addition(unit):
    design = {
        "adoption": "automatic",
        "enrolment": {"maximum": 24, "interim_at": [12, 24], "minimum_per_arm": 3, "extra_per_added_arm": 6},
        "randomisation": {"method": "balanced", "stratify_by": ["ventilated"]},
    }
    design["enrolment"] |= {"control_share": 0.3, "interim_every": None}
    unit.script.unsafe, unit.script.promising = {"r8"}, {"r3"}
    ventilated = {"ventilated": {"distribution": "binary", "probability": 0.5}}
    scenario = Scenario.model_validate(
        builtin_scenario("1").model_dump(exclude_unset=True) | {"covariates": ventilated}
    )
    protocol = Protocol.model_validate(protocol_document(**design))
    simulated = simulate_trial(protocol, scenario, "prop-rar", 5, options=unit.service.options).data.patients
    assert len(simulated) == 30 and "r3" in {patient.arm for patient in simulated}

    unit.register(**design)
    for index, patient in enumerate(simulated):
        unit.clock.advance(hours=1)
        unit.service.randomness.uniform = lambda index=index: Streams(5, 0).uniform(Purpose.RANDOMISATION, index)
        drawn = unit.randomiser.post(
            "randomisations", {"patient_id": patient.patient_id, "covariates": patient.covariates}
        )
        assert ok(drawn)["arm"] == patient.arm
        if index + 1 in (12, 24):
            assert unit.run((index + 1) // 12)["status"] == "adopted"


def test_the_next_patient_s_probabilities_follow_every_draw_while_the_target_shares_and_version_stay(unit):
    def next_at(site):
        return ok(unit.randomiser.get("allocation/next", site=site))["probabilities"]

    unit.register(randomisation=BALANCED)
    outside = {"arm": "r2", "allocation_version": 1, "randomised_at": "2026-05-31T12:00:00Z"}
    ok(unit.randomiser.post("randomisations", {"patient_id": "a", "site": "Lyon"} | outside))
    assert next_at("lyon") == pytest.approx(dict.fromkeys(QUARTERS, 5 / 16) | {"r2": 1 / 16})
    assert (promised := next_at("Nantes")) == pytest.approx(dict.fromkeys(QUARTERS, 9 / 32) | {"r2": 5 / 32})
    ok(unit.randomiser.post("randomisations", {"patient_id": "b", "site": "Nantes"}))
    assert ok(unit.dsmb.get("randomisations"))[-1]["probabilities"] == promised
    assert ok(unit.randomiser.get("allocation")) == {"probabilities": QUARTERS, "version": 1, "enrolment": "open"}

    refused(unit.randomiser.get("allocation/next"), 422)
    for covariate in ("weight_kg", "weight_kg:nan", ["weight_kg:1", "weight_kg:2"]):
        refused(unit.randomiser.get("allocation/next", site="Lyon", covariate=covariate), 422)
    assert "stratified" in refused(unit.randomiser.post("randomisations", {"patient_id": "c"}), 422)["detail"]
    assert ok(unit.randomiser.post("randomisations", {"patient_id": "c"} | outside))["flags"] == ["no_stratum"]
