"""Protocols, signatures, rulings, conduct and simulations."""

import pytest
import yaml

from tests.app.web.reader import Reader
from tests.support.harness import PASSWORD, ok, protocol_document
from tests.support.pkpd_equations import antiviral_trial


@pytest.fixture
def ready(unit):
    """An analysis that recommends stopping r8 and adding r3."""
    unit.register_small()
    unit.script.unsafe, unit.script.promising = {"r8"}, {"r3"}
    unit.enrol(4)
    unit.run(1)
    return unit


@pytest.fixture
def chair(ready):
    ok(ready.sign(1))
    reader = Reader(ready, "dsmb_chair")
    reader.follow("Read analysis 1, and adopt")
    reader.follow("Adopt or overrule")
    return reader


def arms(unit):
    return {arm["arm"]: arm["status"] for arm in ok(unit.statistician.get("arms"))}


def test_a_protocol_is_checked_shown_and_only_then_registered(unit):
    reader, text = Reader(unit, "statistician"), yaml.safe_dump(protocol_document()) + "# my comment\n"
    reader.follow("Register a protocol")
    page = reader.press("Check it", files={"file": ("mine.yaml", text.replace("margin:", "margins:"))})
    assert (
        page.status == 422
        and "efficacy.margins" in page.text
        and "# my comment" in page.form("Check")[0].fields["protocol"]
    )
    assert "Prior predictions" in reader.press("Check it", protocol=text).text
    assert ok(unit.sponsor.get("/trials")) == []
    assert reader.press("Go back and edit").form("Check")[0].fields["protocol"] == text
    reader.press("Check it")
    assert reader.press("Register the protocol").path == "/trials/T"
    reader.open("/register")
    assert "registered already" in reader.press("Check it", protocol=text.replace("maximum: 80", "maximum: 70")).text
    assert unit.trial()["maximum"] == 80


def test_registering_equations_compiles_nothing_in_the_servers_process(unit, monkeypatch):
    monkeypatch.setattr("models.pkpd.structural.solver.program_of", lambda *_: pytest.fail("compiled here"))
    document = antiviral_trial()[0].model_dump(mode="json", exclude_unset=True)
    document["pkpd"]["equations"] += "  # which no other test has compiled"
    reader = Reader(unit, "statistician")
    reader.open("/register")
    assert "These predictions rest on" in reader.press("Check it", protocol=yaml.safe_dump(document)).text
    assert reader.press("Register the protocol").path == f"/trials/{document['id']}"


def test_an_amendment_shows_its_changes_and_keeps_its_reason(ready):
    reader = Reader(ready, "sponsor")
    text = reader.open("/trials/T/protocol/amendment").form("Check")[0].fields["protocol"]
    assert "nothing in it has changed" in reader.press("Check it", reason="More sites").text
    page = reader.press("Check it", protocol=text.replace("maximum: 12", "maximum: 16"))
    assert "What Before After Enrolment: most patients 12 16 It applies" in page.text
    assert "sponsor More sites" in reader.press("Amend the protocol").text
    assert ready.trial()["maximum"] == 16


def test_a_reservation_needs_a_reason_and_a_wrong_password_keeps_it(unit):
    unit.register_small()
    unit.script.check_fails = True
    unit.enrol(4)
    unit.run(1)
    reader = Reader(unit, "statistician")
    assert "The check failed" in reader.open("/trials/T/analyses/1/report/trust").text
    reader.follow("Sign")
    assert "Reason is needed" in reader.press("Sign", password=PASSWORD).text
    assert "password is wrong" in reader.press("Sign", password="wrong", reason="I checked it in R").text
    assert "Reason: I checked it in R" in reader.press("Sign", password=PASSWORD).text


def test_nobody_signs_a_run_that_they_have_not_read(ready):
    reader = Reader(ready, "statistician")
    reader.open("/trials/T/analyses/1")
    old_link = reader.page.links["Sign"]
    reader.follow("Sign")
    ok(
        ready.data_manager.post(
            "records/doses", [{"patient_id": "p2", "dosed_at": "2026-06-01T03:00Z", "amount_mg": 100}]
        )
    )
    ready.run(1)
    assert reader.press("Sign", password=PASSWORD).status == 409
    assert "Read the new run first" in reader.open(old_link).text
    assert "not the analysis's present run" in reader.open(old_link.replace("/signature", "")).text
    assert ready.statuses() == [("interim", "ready")]


def test_the_chair_overrules_with_a_preview_and_a_reason(ready, chair):
    page = chair.press(
        "See the resulting arms", {"decisions.r8": "continue", "decisions.r2": "stop_futility", "add_arm": ""}
    )
    assert "Stays open, although it meets the safety rule" in page.text
    assert "Arms that close r2 Arms that stay open r6 and r8 Arm that is added None" in page.text
    assert (
        chair.press("Change the ruling", reason="Unrelated events").form("See")[0].fields["decisions.r8"] == "continue"
    )
    chair.press("See the resulting arms")
    assert "Reason is needed" in chair.press("Sign and adopt", password=PASSWORD, reason="").text
    assert arms(ready) == {"r2": "open", "r6": "open", "r8": "suspended"}
    page = chair.press("Sign and adopt", password=PASSWORD, reason="Unrelated events")
    assert "r8: stop for safety to continue" in page.text
    assert arms(ready) == {"r2": "closed", "r6": "open", "r8": "open"}


def test_a_ruling_whose_effect_has_changed_is_shown_again(ready, chair):
    chair.press("See the resulting arms")
    ok(ready.sponsor.post("arms/r2/closure", {"reason": "No supply"}))
    assert "The trial changed after your preview" in chair.press("Sign and adopt", password=PASSWORD).text
    assert ready.statuses() == [("interim", "signed")]
    chair.press("Sign and adopt", password=PASSWORD)
    assert arms(ready) == {"r2": "closed", "r6": "open", "r8": "closed", "r3": "awaiting_activation"}


def test_a_ruling_that_the_service_refuses_returns_to_the_choices(ready, chair):
    ok(ready.sponsor.post("arms/r2/closure", {"reason": "No supply"}))
    ok(ready.sponsor.post("enrolment/end", {"reason": "No money"}))
    page = chair.press("See the resulting arms", add_arm="r1")
    assert "cannot be added" in page.text and page.form("See")[0].fields["add_arm"] == "r1"


def test_the_chair_is_told_that_a_later_review_rules_out_the_added_regimen_and_may_insist(ready, chair):
    warning = "A safety review of newer data rules out r3"
    assert warning not in chair.page.text
    ready.script.toxic = {"r3"}
    ready.clock.advance(hours=1)
    ready.run(ok(ready.statistician.post("safety-reviews"))["number"])
    assert warning in chair.open("/trials/T/analyses/1/adoption").text
    page = chair.press("See the resulting arms")
    assert warning in page.text and "It will not be added." in page.text and "r3 Add – Is not added" in page.text
    chair.press("Change the ruling")
    assert "You are adding it against that review" in chair.press("See the", add_despite_review="yes").text
    assert "Reason is needed" in chair.press("Sign and adopt", password=PASSWORD).text
    chair.press("Sign and adopt", password=PASSWORD, reason="The events are unrelated")
    assert arms(ready)["r3"] == "awaiting_activation"


def test_the_chair_is_told_that_an_arm_suspended_on_newer_data_stays_suspended(ready, chair):
    ready.script.unsafe = {"r6", "r8"}
    ready.clock.advance(hours=1)
    ready.run(ok(ready.statistician.post("safety-reviews"))["number"])
    page = chair.press("See the resulting arms")
    assert page.text.count("Continue Continue Stays suspended") == page.text.count("Continue Continue Stays open") == 1
    chair.press("Sign and adopt", password=PASSWORD)
    assert (arms(ready)["r2"], arms(ready)["r6"]) == ("open", "suspended")


def test_the_chair_can_sign_first_and_sign_the_letter_later(ready, chair):
    chair.open("/trials/T/analyses/1")
    chair.follow("Only sign for now")
    chair.press("Sign", password=PASSWORD)
    ok(ready.adopt(1, password=None))
    chair.open("/trials/T/analyses/1")
    chair.follow("Sign the letter")
    assert "I approve this letter" in chair.press("Sign", password=PASSWORD).text
    assert "Sign the letter" not in chair.page.links


def test_enrolment_is_paused_resumed_and_ended_and_an_arm_closed(ready):
    reader = Reader(ready, "dsmb_chair")
    for button, typed, expected in (
        ("Pause enrolment", {"pause_reason": "A death"}, "Paused by the DSMB chair"),
        ("Lift my pause", {"pause_reason": "Unrelated"}, "Enrolment Open"),
        ("Close the arm", {"arm": "r6", "closing_reason": "Why"}, "must be ticked"),
        ("Close the arm", {"arm": "r2", "closing_reason": "Why", "closing_confirmation": "yes"}, "The arm is closed"),
        ("End enrolment", {"end_reason": "Enough", "ending_confirmation": "yes"}, "Enrolment Ended"),
    ):
        reader.open("/trials/T/conduct")
        assert expected in reader.press(button, typed).text
    assert arms(ready) == {"r2": "closed", "r6": "open", "r8": "suspended"}


def test_a_safety_review_a_failure_and_a_reissue_can_be_followed(ready):
    ok(ready.sign(1))
    reader = Reader(ready, "statistician")
    reader.open("/trials/T/analyses/1/reissue")
    assert "Waiting for a worker" in reader.press("Reissue", reason="New assays").text
    ready.work()
    assert "Reason: New assays" in reader.follow("Look again").text
    reader.open("/trials/T/safety-review")
    assert "Safety review" in reader.press("Order the review").text
    ready.script.error = ArithmeticError("no luck")
    ready.run(2)
    reader.open("/")
    assert "The run failed" in reader.follow("See why analysis 2 failed").text


def test_a_simulation_is_checked_queued_and_cancelled(unit):
    reader = Reader(unit, "statistician")
    reader.open("/simulations/new")
    assert "only for the PROP designs" in reader.press("Start", design="dice-rar", skip_saem="yes").text
    assert "scenario" in reader.press("Start", design="", own_scenario="name: mine").text and reader.page.status == 422
    assert "Waiting for a worker" in reader.press("Start", own_scenario="", scenario="null", seed="0").text
    assert "It was cancelled" in reader.press("Cancel the simulation").text
