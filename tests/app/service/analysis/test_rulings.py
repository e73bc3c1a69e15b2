"""Adoptions that cross: a safety review and an interim in either order, and reissues of what was adopted."""

import pytest

from tests.support.harness import ok, refused
from tests.support.stand_ins import UNSIGNED_REPORTS


@pytest.fixture
def unit(make_unit):
    unit = make_unit(toolkit=UNSIGNED_REPORTS)
    unit.register_small(enrolment={"max_added_arms": 2})
    unit.enrol(5)
    return unit


def order_review(unit):
    return ok(unit.statistician.post("safety-reviews"))["number"]


def run_and_sign(unit, number):
    unit.run(number)
    ok(unit.sign(number))


def reissue_and_sign(unit, number):
    ok(unit.statistician.post(f"analyses/{number}/reissue", {"reason": "A correction"}))
    unit.work()
    ok(unit.sign(number))


def adopt(unit, number, **overruling):
    return ok(unit.adopt(number, **overruling))["run"]["adoption"]["ruling"]


def standing(unit, name):
    (arm,) = (arm for arm in ok(unit.dsmb.get("arms")) if arm["arm"] == name)
    return arm["status"], arm["decision"]


@pytest.mark.parametrize("order", [(1, 2), (2, 1)])
@pytest.mark.parametrize("effective", [set(), {"r8"}])
def test_a_safety_stop_and_the_interim_s_ranking_both_hold_whichever_is_adopted_first(unit, order, effective):
    unit.script.effective = effective
    run_and_sign(unit, 1)
    unit.script.unsafe = {"r8"}
    run_and_sign(unit, order_review(unit))
    for number in order:
        adopt(unit, number)
        assert "r8" not in unit.probabilities()
    assert standing(unit, "r8") == ("closed", "stop_safety")

    # The script ranks the k-th of nine regimens first with weight k, followed by those after it.
    r2, r6 = ((1 + 2 + 7 + 8 + 9) ** (4 / 24), (3 + 4 + 5 + 6) ** (4 / 24))
    assert unit.probabilities() == pytest.approx(
        {"control": 1 / 3, "r2": 2 / 3 * r2 / (r2 + r6), "r6": 2 / 3 * r6 / (r2 + r6)}
    )


def test_no_reissue_gives_back_a_graduation_that_a_safety_review_took_away(unit):
    unit.script.effective = {"r8"}
    unit.decide(1)
    unit.script.unsafe = {"r8"}
    unit.decide(order_review(unit))
    unit.script.unsafe = set()
    for _ in range(2):
        reissue_and_sign(unit, 1)
        assert adopt(unit, 1)["not_carried_out"] == ["r8: graduate"]
        assert standing(unit, "r8") == ("closed", "stop_safety")


def test_every_reissue_can_mend_why_its_analysis_closed_an_arm_and_none_adds_a_second(unit):
    unit.script.futile, unit.script.promising = {"r2"}, {"r3"}
    unit.decide(1)
    unit.script.promising = {"r4"}
    for unit.script.unsafe, decision in (({"r2"}, "stop_safety"), (set(), "stop_futility")):
        reissue_and_sign(unit, 1)
        ruling = adopt(unit, 1)
        assert (ruling["opens"], ruling["not_carried_out"]) == ([], ["added arm: r4"])
        assert standing(unit, "r2") == ("closed", decision)


def report_late_event(unit):
    event = {"patient_id": "p4", "onset_at": "2026-06-01T04:00Z", "term": "Shock", "grade": 4}
    ok(unit.data_manager.post("records/adverse_events", [event | {"serious": True, "related": True}]))


def test_a_review_signed_before_the_data_that_suspended_an_arm_does_not_lift_the_suspension(unit):
    run_and_sign(unit, order_review(unit))
    report_late_event(unit)
    unit.script.unsafe = {"r8"}
    unit.run(1)
    assert unit.analysis(2)["suspended"] == {}
    adopt(unit, 2)
    assert standing(unit, "r8") == ("suspended", None)
    ok(unit.sign(1))
    assert adopt(unit, 1)["closes"] == ["r8"]


def test_an_arm_that_a_reissue_finds_unsafe_stays_suspended_if_a_stale_interim_overtakes_it(unit):
    unit.decide(1)
    unit.enrol(3)
    run_and_sign(unit, 2)
    report_late_event(unit)
    unit.script.unsafe = {"r8"}
    reissue_and_sign(unit, 1)
    adopt(unit, 2)
    assert adopt(unit, 1)["not_carried_out"] == ["r8: stop_safety"]
    assert standing(unit, "r8") == ("suspended", None)
    reissue_and_sign(unit, 2)
    assert adopt(unit, 2)["closes"] == ["r8"]


def test_dropping_the_adaptation_at_a_safety_review_is_an_overruling(unit):
    unit.decide(1)
    run_and_sign(unit, order_review(unit))
    assert refused(unit.adopt(2, equal_allocation=True), 422)["errors"][0]["column"] == "reason"
    assert adopt(unit, 2, equal_allocation=True, reason="Doubt")["overruled"] == ["allocation: adaptive to equal"]
    assert set(unit.probabilities().values()) == {0.25}


@pytest.mark.parametrize("insisting", [{}, {"add_arm": "r3", "reason": "The review's events are unrelated"}])
def test_an_interim_adds_a_regimen_that_a_later_review_finds_toxic_only_if_the_chair_insists(unit, insisting):
    unit.script.futile, unit.script.promising = {"r2"}, {"r3"}
    run_and_sign(unit, 1)
    unit.script.toxic = {"r3"}
    unit.run(order_review(unit))
    ruling = adopt(unit, 1, **insisting)
    assert (ruling["opens"], ruling["not_carried_out"], ruling["overruled"]) == (
        (["r3"], [], ["added arm: r3, against a later safety review"]) if insisting else ([], ["added arm: r3"], [])
    )


def test_an_interim_on_older_data_does_not_restart_a_trial_that_a_review_stopped_for_deaths(unit):
    unit.register_small(id="U", adoption="automatic", deaths={"stop_probability": 0.9})
    unit.script.promising = {"r3"}
    unit.enrol(5)
    unit.clock.advance(hours=1)
    deaths = [{"patient_id": patient, "died_at": unit.clock.now.isoformat()} for patient in ("p2", "p3", "p4")]
    ok(unit.data_manager.post("records/outcomes", deaths))
    unit.run(order_review(unit))
    assert unit.trial()["enrolment"] == "ended"
    interim = unit.run(1)
    assert (interim["result"]["add_arm"], interim["run"]["adoption"]["ruling"]["opens"]) == ("r3", [])
    assert (unit.trial()["enrolment"], unit.probabilities()) == ("ended", {})
