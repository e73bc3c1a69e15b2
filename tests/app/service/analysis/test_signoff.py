import socket

import pytest

from app.keys import trusted_certificates
from app.service.roles import Role
from app.service.users import accounts
from reports.signing import verify
from tests.support.harness import OPERATOR, PASSWORD, ok, on_sqlite_only, refused
from tests.support.stand_ins import UNSIGNED_REPORTS, told


@pytest.fixture
def unit(make_unit):
    return make_unit(toolkit=UNSIGNED_REPORTS)


def signers(unit, response):
    found = verify(response.content, trusted_certificates(unit.service.settings))
    assert found.trusted
    return [signature.role for signature in found.signatures]


def test_the_statistician_signs_and_then_the_chair_each_with_their_password(make_unit):
    unit = make_unit()
    unit.register_small()
    unit.enrol(4)
    run_id = unit.run(1)["run_id"]
    accounts.grant_role(unit.service, OPERATOR, "statistician", Role.DSMB_CHAIR)
    refused(unit.sign(1, unit.dsmb_chair), 409, "out_of_order")
    refused(unit.adopt(1), 409)
    refused(unit.sign(1, password="not the password"), 403, "wrong_password")
    assert ok(unit.sign(1))["status"] == "signed"
    refused(unit.sign(1), 409, "already_signed")
    refused(unit.dsmb_chair.post("analyses/1/adoption", {"run_id": run_id}), 409, "unsigned")
    before = unit.dsmb.get("analyses/1/report").content
    signatures = ok(unit.sign(1, unit.dsmb_chair))["run"]["signatures"]
    assert [(s["role"], s["full_name"]) for s in signatures] == [
        ("statistician", "Dr Statistician"),
        ("dsmb_chair", "Dr Dsmb Chair"),
    ]
    report = unit.dsmb.get("analyses/1/report")
    assert report.content.startswith(before)
    assert signers(unit, report) == ["seal", "statistician", "dsmb_chair"]

    refused(unit.sponsor.get("analyses/1/letter"), 404)
    ok(unit.dsmb_chair.post("analyses/1/adoption", {"run_id": run_id}))
    refused(unit.adopt(1), 409)
    assert signers(unit, unit.sponsor.get("analyses/1/letter")) == ["seal"]
    ok(unit.sign(1, unit.dsmb_chair, document="letter"))
    assert signers(unit, unit.sponsor.get("analyses/1/letter")) == ["seal", "dsmb_chair"]


def test_an_unsafe_arm_is_suspended_at_once_until_the_chair_rules(unit):
    unit.register_small()
    unit.script.unsafe, unit.script.promising = {"r8"}, {"r3"}
    unit.enrol(4, ["r8"])
    unit.clock.advance(hours=75)
    finished = [{"patient_id": "p1", "dosed_at": f"2026-06-0{day}T01:00Z", "amount_mg": 300} for day in (1, 2, 3, 4)]
    ok(unit.data_manager.post("records/doses", [*finished, finished[1] | {"patient_id": "p2"}]))
    ok(unit.data_manager.post("records/outcomes", [{"patient_id": "p3", "died_at": "2026-06-02T01:00Z"}]))
    assert unit.run(1)["suspended"] == {"r8": ["p2", "p4"]}
    assert told(unit.dsmb.get("analyses/1/report").content)["on_treatment"] == {"r8": ["p2", "p4"]}
    assert unit.probabilities() == pytest.approx(dict.fromkeys(["control", "r2", "r6"], 1 / 3))

    ok(unit.sign(1))
    overruling = {"decisions": {"r8": "continue", "r2": "stop_futility"}, "add_no_arm": True}
    assert refused(unit.adopt(1, **overruling), 422)["errors"][0]["column"] == "reason"
    for wrong in ({"decisions": {"r9": "graduate"}}, {"decisions": {"r2": "inconclusive"}}, {"add_arm": "r2"}):
        refused(unit.adopt(1, reason="Because", **wrong), 422)
    ruling = ok(unit.adopt(1, reason="The events are unrelated", **overruling))["run"]["adoption"]["ruling"]
    assert ruling["overruled"] == [
        "r2: continue to stop_futility",
        "r8: stop_safety to continue",
        "added arm: r3 to none",
    ]
    letter = told(unit.sponsor.get("analyses/1/letter").content)
    assert (letter["closes"], letter["opens"], letter["stays_open"]) == (["r2"], [], ["r6", "r8"])

    # The script ranks the k-th of nine regimens first with weight k, followed by those after it.
    best, exponent = {"r6": 1 + 2 + 3 + 4 + 5 + 6 + 9, "r8": 7 + 8}, 4 / (2 * 12)
    total = sum(weight**exponent for weight in best.values())
    expected = {"control": 1 / 3} | {arm: 2 / 3 * weight**exponent / total for arm, weight in best.items()}
    assert unit.probabilities() == pytest.approx(expected)


def test_a_suspension_outlasts_a_ruling_on_older_data_and_the_protocol_can_turn_it_off(unit):
    unit.register_small()
    unit.enrol(5)
    unit.run(1)
    ok(unit.sign(1))
    unit.script.unsafe = {"r8"}
    ok(unit.statistician.post("safety-reviews", {"reason": "Two deaths"}))
    unit.run(2)
    ok(unit.adopt(1))
    assert "r8" not in unit.probabilities()

    unit.register_small(id="U", toxicity={"suspend_unsafe_arms": False})
    unit.enrol(4)
    assert (unit.run(1)["suspended"], unit.probabilities()["r8"]) == ({}, 0.25)


def test_a_suspension_by_a_superseded_analysis_comes_before_the_chair_with_the_next(unit):
    unit.register_small()
    unit.enrol(8)
    unit.script.unsafe = {"r8"}
    unit.run(1)
    unit.script.unsafe = set()
    assert (list(unit.run(2)["suspended"]), "r8" in unit.probabilities()) == (["r8"], False)
    ok(unit.sign(2))
    assert (ok(unit.adopt(2))["suspended"], "r8" in unit.probabilities()) == ({}, True)


def test_an_added_arm_waits_for_the_sponsor_and_catch_up_ends_on_the_right_patient(unit):
    unit.register_small(enrolment={"minimum_per_arm": 2})
    unit.script.futile, unit.script.promising = {"r2"}, {"r9"}
    unit.enrol(4)
    refused(unit.sponsor.post("arms/r9/activation"), 404)
    recommended = unit.decide(1)["result"]["allocation"]
    assert unit.probabilities().keys() == {"control", "r6", "r8"}
    assert ok(unit.sponsor.get("arms"))[-1]["status"] == "awaiting_activation"
    ok(unit.sponsor.post("arms/r9/activation"))
    refused(unit.sponsor.post("arms/r9/activation"), 409)
    assert unit.probabilities() == recommended
    assert recommended["r9"] == pytest.approx(1 / 3)

    version = ok(unit.randomiser.get("allocation"))["version"]
    unit.enrol(2, ["r9", "r6"])
    assert ok(unit.randomiser.get("allocation"))["version"] == version
    unit.enrol(1, ["r9"])
    after = ok(unit.randomiser.get("allocation"))
    assert after["version"] == version + 1
    assert after["probabilities"]["r9"] < 0.25


def test_a_failed_cross_check_stops_automatic_adoption_and_needs_a_written_reason(unit):
    unit.register_small(adoption="automatic")
    unit.script.check_fails, unit.script.unsafe = True, {"r8"}
    unit.enrol(4)
    assert (unit.run(1)["status"], "r8" in unit.probabilities()) == ("ready", False)
    assert "cross-check" in refused(unit.sign(1), 422)["detail"]
    signed = ok(unit.sign(1, reason="The sampler is at fault"))
    assert signed["run"]["signatures"][0]["reason"] == "The sampler is at fault"
    assert ok(unit.adopt(1))["status"] == "adopted"


def test_the_chair_or_the_sponsor_can_pause_close_an_arm_or_end_at_any_time(unit):
    unit.register_small()
    unit.enrol(4)
    why, draw = {"reason": "Drug supply"}, {"patient_id": "next"}
    ok(unit.dsmb_chair.post("enrolment/pause", why))
    refused(unit.sponsor.post("enrolment/resume", why), 409)
    assert ok(unit.sponsor.post("enrolment/pause", why))["paused_by"] == ["dsmb_chair", "sponsor"]
    ok(unit.dsmb_chair.post("enrolment/resume", why))
    assert "paused" in refused(unit.randomiser.post("randomisations", draw), 409, "paused")["detail"]
    assert unit.probabilities() == {}
    ok(unit.sponsor.post("enrolment/resume", why))

    unit.script.effective, unit.script.futile, unit.script.promising = {"r6"}, {"r2"}, {"r9"}
    unit.run(1)
    ok(unit.sponsor.post("arms/r6/closure", why))
    refused(unit.dsmb_chair.post("arms/r6/closure", why), 409)
    assert unit.probabilities().keys() == {"control", "r2", "r8"}
    ok(unit.sponsor.post("enrolment/end", why))
    refused(unit.randomiser.post("randomisations", draw), 409, "ended")
    assert unit.statuses() == [("interim", "ready"), ("final", "open")]
    ok(unit.sign(1))
    ruling = ok(unit.adopt(1))["run"]["adoption"]["ruling"]
    assert (ruling["closes"], ruling["not_carried_out"]) == (["r2"], ["r6: graduate", "added arm: r9"])


@on_sqlite_only
def test_nothing_is_signed_while_the_timestamp_server_is_down(make_unit):
    unit = make_unit()
    unit.register_small()
    unit.enrol(4)
    run_id = unit.run(1)["run_id"]
    with socket.socket() as silent:  # bound, so the port is ours, but not listening
        silent.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        unit.service.settings = unit.service.settings.model_copy(update={"timestamp_url": url})
        refused(unit.statistician.post("analyses/1/signatures", {"run_id": run_id, "password": PASSWORD}), 503)
    assert (unit.analysis(1)["status"], unit.analysis(1)["run"]["signatures"]) == ("ready", [])
