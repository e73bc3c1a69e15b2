"""An analysis's life. Patients p1, p2... arrive on the hour from 01:00 on 1 June, and an interim falls every four."""

import pytest

from app.service.analysis.analyses import read_report_inputs
from app.service.errors import NotFoundError
from tests.support.harness import ok, protocol_document, refused
from tests.support.stand_ins import UNSIGNED_REPORTS, told

NO_ADDITIONS = {"max_added_arms": 0}


@pytest.fixture
def unit(make_unit):
    return make_unit(toolkit=UNSIGNED_REPORTS)


def report_event(unit, at, patient_id="p2"):
    event = {"patient_id": patient_id, "onset_at": at, "term": "Rash", "grade": 2, "serious": False, "related": True}
    ok(unit.data_manager.post("records/adverse_events", [event]))


def runs(unit, number):
    return [(run["provisional"], run["status"]) for run in ok(unit.statistician.get(f"analyses/{number}/runs"))]


def test_provisional_runs_wait_for_the_cut_and_for_a_pause_in_the_data(make_unit):
    unit = make_unit(provisional_delay_s=60)
    unit.register_small(enrolment={"cut_delay_h": 24})
    unit.script.unsafe = {"r8"}
    unit.enrol(3)
    assert (unit.statuses(), unit.trial()["next_threshold"]) == ([], 4)
    unit.enrol(1)
    assert (unit.trial()["analyses"][0]["cut"], unit.trial()["next_threshold"]) == ("2026-06-02T04:00:00Z", 8)
    unit.clock.advance(hours=23)
    unit.work()
    assert runs(unit, 1) == []
    refused(unit.data_manager.post("analyses/1/lock"), 409, "cut_not_passed")
    unit.clock.advance(hours=2)
    unit.work()
    assert runs(unit, 1) == [(True, "done")]

    for minute in (10, 11, 12):
        report_event(unit, f"2026-06-01T05:{minute}Z")
        unit.clock.advance(seconds=59)
        unit.work()
    assert len(runs(unit, 1)) == 1
    unit.clock.advance(seconds=1)
    unit.work()
    assert len(runs(unit, 1)) == 2
    report_event(unit, "2026-06-02T04:01Z")  # after the cut
    unit.clock.advance(hours=1)
    unit.work()
    assert len(runs(unit, 1)) == 2

    analysis = unit.analysis(1)
    assert analysis["result"]["arms"]["r8"]["decision"] == "stop_safety"
    assert unit.probabilities()["r8"] == 0.25
    assert ok(unit.dsmb_chair.get("analyses/1/runs")) == []
    refused(unit.dsmb_chair.get(f"analyses/1/runs/{analysis['run_id']}"), 404)
    refused(unit.sign(1), 409, "open")
    assert read_report_inputs(unit.service, unit.statistician.actor, "T", 1, analysis["run_id"]).context.provisional
    with pytest.raises(NotFoundError):
        read_report_inputs(unit.service, unit.dsmb.actor, "T", 1, analysis["run_id"])


def test_a_correction_reopens_an_unsigned_analysis_and_a_signed_one_is_reissued(unit):
    unit.register_small()
    unit.enrol(5)
    first = unit.run(1)["run_id"]
    report_event(unit, "2026-06-01T04:00:01Z")
    assert unit.statuses() == [("interim", "ready")]
    report_event(unit, "2026-06-01T04:00:00Z")
    assert unit.statuses() == [("interim", "open")]
    refused(unit.dsmb.get("analyses/1/report"), 404, "no_document")
    assert unit.dsmb.get("analyses/1/report", run_id=first).content.startswith(b"%PDF")

    second = unit.run(1)["run_id"]
    refused(unit.sign(1, run_id=first), 409, "stale_run")
    refused(unit.statistician.post("analyses/1/reissue", {"reason": "Too soon"}), 409)
    ok(unit.sign(1))
    report_event(unit, "2026-06-01T03:00Z")
    assert (unit.analysis(1)["status"], unit.analysis(1)["data_changed"]) == ("signed", True)

    ok(unit.statistician.post("analyses/1/reissue", {"reason": "A late rash on r2"}))
    unit.work()
    amended = unit.analysis(1)
    assert (amended["status"], amended["data_changed"], amended["run"]["signatures"]) == ("ready", False, [])
    assert told(unit.dsmb.get("analyses/1/report").content)["amended_reason"] == "A late rash on r2"
    assert "r2" not in told(unit.sponsor.get("analyses/1/report", session="open").content)["amended_reason"]
    history = ok(unit.dsmb.get("analyses/1/runs"))
    assert [(run["id"], len(run["signatures"])) for run in history] == [(first, 0), (second, 1), (amended["run_id"], 0)]
    assert len({run["input_digest"] for run in history}) == 3
    assert len({run["seed"] for run in history}) == 1


def test_a_reissue_after_adoption_starts_from_the_same_arms_and_adds_none_twice(unit):
    unit.register_small(adoption="automatic", enrolment={"max_added_arms": 2})
    unit.script.unsafe, unit.script.promising = {"r8"}, {"r3"}
    unit.enrol(4)
    assert unit.run(1)["status"] == "adopted"
    unit.script.unsafe, unit.script.promising = {"r6"}, {"r4"}
    ok(unit.statistician.post("analyses/1/reissue", {"reason": "Events were on the wrong patients"}))
    unit.work()
    analysis = unit.analysis(1)
    assert analysis["result"]["arms"]["r8"]["previous_decision"] is None
    assert analysis["run"]["adoption"]["ruling"]["not_carried_out"] == ["r8: continue", "added arm: r4"]
    assert unit.probabilities().keys() == {"control", "r2", "r3"}

    unit.script.unsafe = set()
    unit.enrol(4)
    unit.run(2)
    before, unit.script.unsafe = ok(unit.randomiser.get("allocation")), {"r2"}
    ok(unit.statistician.post("analyses/1/reissue", {"reason": "Once more"}))
    unit.work()
    assert ok(unit.randomiser.get("allocation")) == before


def test_a_patient_entered_late_moves_the_cut(unit):
    unit.register_small()
    unit.enrol(4)
    unit.run(1)
    late = {"patient_id": "late", "arm": "r2", "randomised_at": "2026-06-01T00:30Z"}
    ok(unit.data_manager.post("records/patients", [late]))
    assert [(a["cut"], a["status"]) for a in unit.trial()["analyses"]] == [("2026-06-01T03:00:00Z", "open")]
    assert unit.run(1)["result"]["enrolled"] == 4


def test_after_a_retraction_the_cut_moves_to_whoever_reaches_the_threshold_again(unit):
    unit.register_small()
    unit.enrol(4)
    (last,) = ok(unit.data_manager.get("records/patients", patient_id="p4"))
    ok(unit.data_manager.post("retractions", {"ids": [last["id"]], "reason": "Never randomised"}))
    unit.clock.advance(hours=2)
    both = [{"patient_id": f"p{n}", "arm": "r2", "randomised_at": f"2026-06-01T0{n}:00Z"} for n in (5, 6)]
    ok(unit.data_manager.post("records/patients", both))
    assert unit.trial()["analyses"][0]["cut"] == "2026-06-01T05:00:00Z"


def test_an_amended_delay_moves_only_the_cuts_of_interims_that_have_no_result_of_record(unit):
    unit.register_small()
    unit.enrol(8)
    unit.run(1)
    protocol = ok(unit.sponsor.get("protocol"))["protocol"]
    protocol["enrolment"]["cut_delay_h"] = 24
    amended = ok(unit.sponsor.request("PUT", "protocol", json=protocol, params={"reason": "Late assays"}))
    cuts = ["2026-06-01T04:00:00Z", "2026-06-02T08:00:00Z"]
    assert [analysis["cut"] for analysis in amended["analyses"]] == cuts
    first = {"patient_id": "p1", "arm": "control", "randomised_at": "2026-06-01T01:00Z", "weight_kg": 70}
    assert [a["cut"] for a in ok(unit.data_manager.post("records/patients", [first]))["trial"]["analyses"]] == cuts


def test_a_first_upload_past_several_thresholds_opens_each_and_the_final_waits_for_a_possible_addition(unit):
    unit.register_small()
    unit.enrol(12)
    assert [(a["threshold"], a["cut"][11:13]) for a in unit.trial()["analyses"]] == [(4, "04"), (8, "08")]
    assert unit.trial()["enrolment"] == "full"
    unit.run(1)
    unit.script.futile, unit.script.promising = {"r2"}, {"r9"}
    unit.decide(2)
    refused(unit.data_manager.post("analyses/1/lock"), 409, "superseded")
    assert unit.statuses() == [("interim", "superseded"), ("interim", "adopted"), ("interim", "open")]
    assert (unit.trial()["maximum"], unit.trial()["analyses"][2]["threshold"]) == (16, 12)

    unit.enrol(4)
    assert unit.statuses()[3:] == [("final", "open")]  # no more arms can be added
    assert unit.trial()["analyses"][3]["cut"] == "2026-06-07T16:00:00Z"
    unit.clock.advance(days=7)
    ok(
        unit.data_manager.post(
            "records/doses", [{"patient_id": "p16", "dosed_at": "2026-06-01T18:00Z", "amount_mg": 300}]
        )
    )
    assert unit.trial()["analyses"][3]["cut"] == "2026-06-07T18:00:00Z"
    final = unit.decide(4)
    assert final["run"]["adoption"]["ruling"]["decisions"] == {
        "r2": "stop_futility",
        **dict.fromkeys(["r6", "r8", "r9"], "inconclusive"),
    }
    assert (unit.trial()["enrolment"], unit.probabilities(), final["result"]["allocation"]) == ("ended", {}, {})


def test_analyses_are_adopted_in_order_and_a_later_one_is_run_again_on_the_arms_then_open(unit):
    unit.register_small()
    unit.script.unsafe, unit.script.promising = {"r8"}, {"r3"}
    unit.enrol(8)
    unit.run(1)
    ok(unit.sign(1))
    stale = unit.run(2)
    assert stale["result"]["add_arm"] == "r3"
    refused(unit.sign(2), 409, "out_of_order")
    refused(unit.adopt(2), 409, "out_of_order")
    ok(unit.adopt(1))
    assert unit.statuses() == [("interim", "adopted"), ("interim", "running")]
    unit.work()
    fresh = unit.analysis(2)["result"]
    assert (fresh["add_arm"], fresh["arms"]["r8"]["previous_decision"]) == (None, "stop_safety")


def test_a_safety_review_keeps_the_adaptation_and_displaces_no_interim(unit):
    unit.register_small()
    unit.enrol(4)
    unit.decide(1)
    adapted = unit.probabilities()
    assert len(set(adapted.values())) == 4
    unit.enrol(4)
    unit.run(2)
    unit.script.unsafe, unit.script.futile = {"r8"}, {"r2"}
    assert ok(unit.dsmb_chair.post("safety-reviews"))["number"] == 3
    review = unit.decide(3)["result"]
    assert [review["arms"][arm]["decision"] for arm in ("r2", "r6", "r8")] == ["continue", "continue", "stop_safety"]
    assert unit.statuses() == [("interim", "adopted"), ("interim", "running"), ("safety", "adopted")]
    left = unit.probabilities()
    assert left == review["allocation"]
    assert left.keys() == {"control", "r2", "r6"} and left["r2"] != left["r6"]


def test_a_trial_ends_early_when_no_arm_is_left(unit):
    unit.register_small(adoption="automatic")
    unit.script.unsafe = {"r2", "r6", "r8"}
    unit.enrol(5)
    unit.run(1)
    trial = unit.trial()
    assert (trial["enrolment"], trial["next_threshold"]) == ("ended", None)
    assert [(a["kind"], a["cut"]) for a in trial["analyses"][1:]] == [("final", "2026-06-07T05:00:00Z")]
    refused(unit.randomiser.post("randomisations", {"patient_id": "x"}), 409, "ended")
    unit.clock.advance(days=6)
    assert unit.run(2)["status"] == "adopted"


def test_a_failed_run_says_why_and_a_new_lock_tries_again(unit):
    unit.register_small()
    unit.enrol(4)
    unit.script.error = ValueError("no maximum")
    assert (unit.run(1)["status"], unit.analysis(1)["failure"]) == ("failed", "ValueError: no maximum")
    unit.script.error = None
    assert unit.run(1)["status"] == "ready"
    unit.run(1)
    assert runs(unit, 1) == [(False, "failed"), (False, "done")]


def test_amendments_are_versioned_and_apply_from_then_on(unit):
    unit.register_small(enrolment=NO_ADDITIONS)
    small = ok(unit.sponsor.get("protocol"))["protocol"]["enrolment"]

    def amend(who=unit.sponsor, reason="Slow accrual", enrolment=None, **changes):
        document = protocol_document(enrolment=small | (enrolment or {}), **changes)
        return who.request("PUT", "protocol", json=document, params={"reason": reason})

    assert ok(amend(unit.statistician, "", title="Before anyone"))["protocol_version"] == 2
    unit.enrol(7)
    unit.run(1)
    refused(amend(unit.statistician, title="Too late"), 403)
    refused(amend(reason="", title="Why?"), 409, "reason_needed")
    refused(unit.sponsor.post("/trials", protocol_document()), 409, "reason_needed")
    assert "regimens.r2" in refused(amend(regimens={"r2": {"dose_mg": 5, "at_h": [0]}}), 422)["detail"]
    refused(amend(starting_regimens=["r2"]), 422)

    trial = ok(amend(enrolment={"interim_every": 3}, efficacy={"graduate_probability": 0.5}))
    assert (trial["protocol_version"], trial["next_threshold"], len(trial["analyses"])) == (3, 9, 1)
    report_event(unit, "2026-06-01T03:00Z")
    again = unit.run(1)
    assert (again["run"]["protocol_version"], again["result"]["arms"]["r2"]["decision"]) == (2, "continue")
    unit.enrol(5)
    later = unit.run(2)
    assert (later["run"]["protocol_version"], later["result"]["arms"]["r2"]["decision"]) == (3, "graduate")

    assert unit.statuses()[-1] == ("final", "open")
    ok(amend(enrolment={"interim_every": 3, "maximum": 14}))
    assert (unit.statuses()[2:], unit.trial()["enrolment"]) == ([("final", "superseded"), ("interim", "open")], "open")
    versions = ok(unit.data_manager.get("protocol/versions"))
    assert [(v["author"], v["protocol"]["enrolment"]["maximum"]) for v in versions[1:]] == [
        ("statistician", 12),
        ("sponsor", 12),
        ("sponsor", 14),
    ]
    amendments = [e["details"] for e in ok(unit.sponsor.get("audit"))["entries"] if e["action"] == "protocol.amended"]
    assert amendments[-1]["changes"]["enrolment.maximum"] == {"old": 12, "new": 14}
