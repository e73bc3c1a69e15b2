"""Safety between analyses, over HTTP: monitoring, failed reports, orders to stop treatment, and amendments."""

import csv
import json
import re
from dataclasses import replace
from datetime import datetime, timedelta

import pytest

from app.service.audit import verify_trail
from models.effort import Effort
from reports.errors import SigningError
from rules.analysis.evidence import Options
from tests.app.web.reader import Reader
from tests.support.harness import OPERATOR, PASSWORD, START, TABLES, TOXIC_ARMS, Clock, ok, protocol_document, refused
from tests.support.mail import mail_server as mail_server
from tests.support.stand_ins import UNSIGNED_REPORTS, told

MONITORED = {"monitoring": {"each_event": True, "stop_probability": 0.9}}
BOARD = ["dsmb_chair", "statistician"]
SECRET = "The chair's own words"


@pytest.fixture
def unit(make_unit, mail_server):
    made = make_unit(toolkit=UNSIGNED_REPORTS, **mail_server.settings)
    made.inbox = mail_server.handler
    made.work()
    made.inbox.clear()  # of the emails about the board's tokens
    return made


def start(unit, **changes):
    """Twelve patients, of whom p4, p8 and p12 are on r8. Each treated one has had a first dose."""
    unit.register(**changes)
    unit.enrol(12)
    for number, mg in zip(range(1, 13), [0, 100, 200, 300] * 3, strict=True):
        mg and dose(unit, f"p{number}", mg)
    unit.clock.advance(hours=1)


def dose(unit, patient, mg=300):
    row = {"patient_id": patient, "dosed_at": unit.clock.now.isoformat(), "amount_mg": mg}
    return ok(unit.data_manager.post("records/doses", [row]))


def event(unit, patient, grade=2, related=True):
    unit.clock.advance(minutes=10)
    row = {"patient_id": patient, "onset_at": unit.clock.now.isoformat(), "term": "Rash", "grade": grade}
    ok(unit.data_manager.post("records/adverse_events", [row | {"serious": grade > 3, "related": related}]))
    unit.work()


def suspended_by_a_check(unit, **changes):
    start(unit, **MONITORED, **changes)
    unit.script.unsafe = {"r8"}
    event(unit, "p4")


def concerns(unit):
    return {concern["arm"]: concern for concern in ok(unit.statistician.get("safety"))["concerns"]}


def rule(unit, stop, arm="r8", password=PASSWORD):
    return unit.dsmb_chair.post(f"arms/{arm}/treatment", {"stop": stop, "reason": SECRET, "password": password})


def lift(unit):
    return unit.dsmb_chair.post("arms/r8/reinstatement", {"reason": SECRET})


def tasks(unit, name):
    page = Reader(unit, name).page
    return [words for words, address in page.links.items() if address.startswith(f"/trials/{unit.trial_id}/")]


def trail_is_intact(unit):
    """Whether every row agrees with the audit trail. The stand-in reports have no seal, which is no fault here."""
    return all("no signature" in finding for finding in verify_trail(unit.service, OPERATOR, "T").findings)


def break_reports(unit, cause="The timestamp server gave no timestamp."):
    def seal(*_):
        raise SigningError(cause)

    unit.service.toolkit = replace(UNSIGNED_REPORTS, seal=seal)


def test_monitoring_suspends_r8_of_toxic_arms_long_before_the_fortieth_patient(make_unit):
    """The shipped trial is entered as it happened, up to each adverse event, and the real models check it."""
    unit = make_unit(Options(Effort.QUICK), UNSIGNED_REPORTS, clock=Clock(START.replace(month=1)))
    unit.register(monitoring={"each_event": True})
    rows = {table: list(csv.DictReader((TOXIC_ARMS / f"{table}.csv").read_text().splitlines())) for table in TABLES}
    times = {"patients": "randomised_at", "doses": "dosed_at", "samples": "sampled_at", "adverse_events": "onset_at"}
    for onset in sorted(row["onset_at"] for row in rows["adverse_events"]):
        unit.clock.now = datetime.fromisoformat(onset)
        for table, column in times.items():
            ok(unit.data_manager.post(f"records/{table}", [row for row in rows[table] if row[column] <= onset]))
        enrolled = {row["patient_id"] for row in rows["patients"] if row["randomised_at"] <= onset}
        seen = [(row["patient_id"], min(row["last_seen_at"], onset)) for row in rows["outcomes"]]
        outcomes = [{"patient_id": patient, "last_seen_at": at} for patient, at in seen if patient in enrolled]
        ok(unit.data_manager.post("records/outcomes", outcomes))
        unit.work()
        if "r8" not in unit.probabilities():
            break
    trial = unit.trial()
    assert trial["enrolled"] <= 25 and trial["analyses"] == []
    assert "r2" in unit.probabilities()
    assert concerns(unit)["r8"]["suspended"] and "95%" in concerns(unit)["r8"]["reasons"][0]


def test_a_check_suspends_until_the_chair_lifts_it_and_a_later_event_checks_again(unit):
    suspended_by_a_check(unit)
    assert set(unit.probabilities()) == {"control", "r2", "r6"}
    assert concerns(unit)["r8"]["on_treatment"] == ["p4", "p8", "p12"]
    assert unit.inbox.told("safety check has finished") == BOARD
    assert tasks(unit, "dsmb_chair") == ["Rule on a suspended arm", "Say whether an arm's patients stop treatment"]
    assert tasks(unit, "statistician") == ["See why an arm is suspended"]
    refused(unit.dsmb_chair.post("arms/r8/reinstatement", {"reason": " "}), 422)
    assert ok(lift(unit))["concerns"] == [] and "r8" in unit.probabilities()
    refused(lift(unit), 409)
    event(unit, "p8")
    assert "r8" not in unit.probabilities()
    first, second = ok(unit.dsmb.get("safety-checks"))
    assert (first["ended"][0]["reason"], second["ended"], second["result"]["arms"]["r8"]["toxicities"]) == (
        SECRET,
        [],
        2,
    )

    ok(unit.dsmb_chair.post("arms/r8/closure", {"reason": SECRET}))
    assert ok(unit.dsmb.get("arms"))[2]["decision"] == "stop_safety"
    assert tasks(unit, "dsmb_chair") == ["Say whether an arm's patients stop treatment"]
    assert trail_is_intact(unit)


def test_only_the_chair_s_adoption_of_data_as_new_as_the_check_s_lifts_its_suspension(unit):
    suspended_by_a_check(unit, enrolment={"interim_every": 12, "minimum_per_arm": 1})
    unit.script.unsafe = set()
    unit.decide(1)  # its cut is before the event
    assert "r8" not in unit.probabilities()
    ok(unit.dsmb_chair.post("safety-reviews"))
    assert list(unit.run(2)["suspended"]) == ["r8"]
    ok(unit.sign(2))
    ok(unit.adopt(2))
    assert "r8" in unit.probabilities() and concerns(unit) == {}

    unit.clock.now = START
    suspended_by_a_check(unit, id="AUTOMATIC", adoption="automatic")
    unit.script.unsafe = set()
    ok(unit.dsmb_chair.post("safety-reviews"))
    assert unit.run(1)["status"] == "adopted" and "r8" not in unit.probabilities()


@pytest.mark.parametrize(
    ("script", "status"),
    [
        ({"effective": {"r8"}}, "ready"),
        ({"effective": {"r2"}}, "adopted"),
        ({"futile": {"r2"}, "promising": {"r9"}}, "ready"),
        ({"futile": {"r2"}, "promising": {"r3"}}, "adopted"),
    ],
)
def test_automatic_adoption_neither_graduates_a_suspended_arm_nor_adds_its_like(unit, script, status):
    suspended_by_a_check(unit, adoption="automatic", enrolment={"interim_every": 12, "minimum_per_arm": 1})
    vars(unit.script).update(script, unsafe=set())  # the cut is before the event
    assert unit.run(1)["status"] == status
    assert concerns(unit)["r8"]["suspended"] and "r9" not in unit.probabilities()
    assert told(unit.dsmb.get("analyses/1/report").content)["suspended"] == ["r8"]


def test_automatic_adoption_graduates_no_arm_while_a_check_is_unfinished(unit):
    def check_safety(*_):
        raise ArithmeticError("No grid fits")

    start(unit, adoption="automatic", enrolment={"interim_every": 12, "minimum_per_arm": 1}, **MONITORED)
    unit.service.toolkit, unit.script.effective = replace(UNSIGNED_REPORTS, check_safety=check_safety), {"r8"}
    event(unit, "p4")
    assert unit.run(1)["status"] == "ready"


def test_a_check_sees_an_event_from_a_site_whose_clock_is_ahead(unit):
    start(unit, **MONITORED)
    row = {"patient_id": "p4", "onset_at": (unit.clock.now + timedelta(minutes=3)).isoformat(), "term": "Rash"}
    ok(unit.data_manager.post("records/adverse_events", [row | {"grade": 2, "serious": False, "related": True}]))
    unit.work()
    assert ok(unit.dsmb.get("safety-checks"))[-1]["result"]["arms"]["r8"]["toxicities"] == 1


def test_closing_an_arm_that_an_analysis_suspended_leaves_the_question_of_its_treatment(unit):
    start(unit, enrolment={"interim_every": 12})
    unit.script.unsafe = {"r8"}
    reason = unit.run(1)["result"]["arms"]["r8"]["reason"]
    for arm in ("r2", "r8"):
        ok(unit.dsmb_chair.post(f"arms/{arm}/closure", {"reason": SECRET}))
    assert [(arm, each["reasons"]) for arm, each in concerns(unit).items()] == [("r8", [reason])]
    assert "Say whether an arm's patients stop treatment" in tasks(unit, "dsmb_chair")


def test_a_dose_given_in_two_parts_hides_no_patient_from_an_order_to_stop(unit):
    suspended_by_a_check(unit)
    for hours, patients in ((24, "p8 p12"), (24, "p8 p12"), (1, "p8"), (23, "p12")):
        unit.clock.advance(hours=hours)
        for patient in patients.split():
            dose(unit, patient)
    ok(rule(unit, True))
    assert ok(unit.data_manager.get("orders"))[0]["patients"] == ["p4", "p8"]  # p8 has four rows, and a dose to come


def test_a_failed_check_is_told_once_and_tried_again_by_itself(unit):
    start(unit, **MONITORED)
    unit.script.unsafe, unit.script.error = {"r8"}, ArithmeticError("No grid fits")
    event(unit, "p4")
    unit.clock.advance(minutes=1)
    unit.work()
    assert "No grid fits" in ok(unit.dsmb_chair.get("safety"))["failure"]
    assert unit.inbox.told("safety check has failed") == BOARD
    assert tasks(unit, "dsmb_chair") == tasks(unit, "statistician") == ["See why a safety check failed"]
    assert "No grid fits" not in unit.sponsor.get("audit").text
    unit.script.error = None
    unit.clock.advance(minutes=2)
    unit.work()
    assert ok(unit.dsmb_chair.get("safety"))["failure"] is None and "r8" not in unit.probabilities()


def test_a_check_that_no_worker_takes_is_not_silent_either(unit):
    start(unit, **MONITORED)
    ok(unit.data_manager.post("records/outcomes", [{"patient_id": "p4", "died_at": unit.clock.now.isoformat()}]))
    assert ok(unit.dsmb_chair.get("safety"))["failure"] is None
    unit.clock.advance(minutes=31)
    assert "No worker has finished" in ok(unit.dsmb_chair.get("safety"))["failure"]


@pytest.mark.parametrize("alerts", ["warn", "hold"])
def test_under_hold_a_grave_alert_stops_automatic_adoption_and_needs_a_reason_to_sign(unit, alerts):
    start(unit, alerts=alerts, adoption="automatic", enrolment={"interim_every": 13, "minimum_per_arm": 1})
    unit.script.effective = {"r8"}
    event(unit, "p4", grade=4)
    unit.enrol(1)
    analysis = unit.run(1)
    (alert,) = [each for each in analysis["result"]["alerts"] if each["code"] == "severe_related_event"]
    assert alert["holds"] and analysis["status"] == {"warn": "adopted", "hold": "ready"}[alerts]
    reader = Reader(unit, "statistician")
    assert alert["text"] in reader.open("/trials/T/analyses/1").text
    if alerts == "hold":
        assert alert["text"] in reader.open("/trials/T/analyses/1/signature").text
        refused(unit.sign(1), 422)
        ok(unit.sign(1, reason="The event is explained."))
        chair = Reader(unit, "dsmb_chair")
        assert alert["text"] in chair.open("/trials/T/analyses/1/adoption").text
        assert alert["text"] in chair.press("See the resulting arms").text


def test_under_any_protocol_a_death_or_a_severe_related_event_reaches_the_board(unit):
    start(unit)
    event(unit, "p2", grade=3)
    event(unit, "p3", grade=4, related=False)
    assert unit.inbox == [] and tasks(unit, "dsmb_chair") == []
    event(unit, "p4", grade=4)
    death = {"patient_id": "p1", "died_at": unit.clock.now.isoformat()}
    ok(unit.data_manager.post("records/outcomes", [death]))
    ok(unit.data_manager.post("records/outcomes", [death | {"last_seen_at": death["died_at"]}]))  # no new death
    unit.work()
    assert unit.inbox.told("a death or a severe") == sorted(BOARD * 2)
    assert not re.search(r"p\d|r8|control", str(unit.inbox))
    notices = ok(unit.dsmb_chair.get("notices"))
    assert sorted(notice["patients"][0] for notice in notices) == ["p1", "p4"]
    refused(unit.sponsor.post("notices/acknowledgement", {"ids": [notices[0]["id"]]}), 404)
    ok(unit.dsmb_chair.post("notices/acknowledgement", {"ids": [notice["id"] for notice in notices]}))
    assert (tasks(unit, "dsmb_chair"), tasks(unit, "statistician")) == (
        [],
        ["Review 2 deaths or severe related events"],
    )
    assert ok(unit.sponsor.get("notices")) == ok(unit.dsmb.get("safety-checks")) == []


def test_a_suspension_does_not_wait_for_the_report_which_is_retried_by_itself(unit):
    unit.register_small()
    unit.script.unsafe = {"r8"}
    unit.enrol(4)
    break_reports(unit)
    failed = unit.run(1)
    assert "r8" not in unit.probabilities()
    assert (failed["status"], failed["result"]["arms"]["r8"]["decision"]) == ("failed", "stop_safety")
    assert failed["failure"].endswith("could not be made. The timestamp server gave no timestamp.")
    assert unit.inbox.told("reports could not be made") == BOARD
    assert "Rule on a suspended arm" in tasks(unit, "dsmb_chair")
    assert "The service tries again by itself" in Reader(unit, "dsmb_chair").open("/trials/T/analyses/1").text
    refused(unit.sign(1), 409)
    refused(lift(unit), 409)

    unit.script.error = RuntimeError("The result must not be computed again.")
    for minutes, status in ((1, "failed"), (1, "failed"), (1, "ready")):  # it waits one minute, and then two
        unit.clock.advance(minutes=minutes)
        unit.work()
        assert unit.analysis(1)["status"] == status
        unit.service.toolkit = UNSIGNED_REPORTS
    assert (unit.analysis(1)["run_id"], unit.analysis(1)["failure"]) == (failed["run_id"], None)
    assert unit.inbox.told("reports could not be made") == BOARD
    ok(unit.sign(1))
    assert trail_is_intact(unit)


def test_an_order_to_stop_names_the_arm_and_its_patients_and_a_later_dose_is_queried(unit):
    suspended_by_a_check(unit)
    refused(rule(unit, True, "r2"), 409)
    refused(rule(unit, True, password="wrong"), 403)
    assert ok(rule(unit, False))["concerns"][0]["treatment_stopped"] is False
    assert ok(unit.sponsor.get("orders")) == []

    break_reports(unit)
    ok(rule(unit, True))
    refused(rule(unit, True), 409)
    refused(lift(unit), 409)
    (for_sponsor,), (for_data_manager,) = ok(unit.sponsor.get("orders")), ok(unit.data_manager.get("orders"))
    assert (for_sponsor["arm"], for_sponsor["patients"], for_sponsor["reason"]) == ("r8", None, None)
    assert for_data_manager["patients"] == ["p4", "p8", "p12"]
    assert tasks(unit, "sponsor") == tasks(unit, "data_manager") == ["Act on 1 order of the chair about treatment"]
    refused(unit.sponsor.get("orders/1/letter"), 404, "no_document")
    unit.service.toolkit = UNSIGNED_REPORTS
    unit.clock.advance(minutes=1)
    unit.work()
    assert told(unit.sponsor.get("orders/1/letter").content)["arm"] == "r8"
    assert unit.inbox.told("signed an order") == ["data_manager", "sponsor", "statistician"]

    unit.clock.now = START + timedelta(hours=36)
    assert dose(unit, "p3", 200)["warnings"] == []
    assert "after the order to stop" in dose(unit, "p8")["warnings"][0]["message"]
    unit.clock.advance(days=10)
    seen = [{"patient_id": patient, "last_seen_at": unit.clock.now.isoformat()} for patient in ("p7", "p12")]
    ok(unit.data_manager.post("records/outcomes", seen))
    queries = ok(unit.data_manager.get("queries"))
    assert [q["patient_id"] for q in queries if "order to stop" in q["message"]] == ["p8"]
    missed = {q["patient_id"] for q in queries if "has no dose near" in q["message"]}
    assert "p7" in missed and "p12" not in missed  # nobody is asked for the doses that the order withheld

    ok(rule(unit, False))
    assert [(o["stop"], o["in_force"]) for o in ok(unit.sponsor.get("orders"))] == [(True, False), (False, True)]
    unit.clock.advance(hours=1)
    assert not any("order to stop" in w["message"] for w in dose(unit, "p12")["warnings"])
    ok(lift(unit))
    assert trail_is_intact(unit)


def amend(unit, **changes):
    document = protocol_document(id=unit.trial_id, **changes)
    return ok(unit.sponsor.request("PUT", "protocol", json=document, params={"reason": "To go faster."}))


def test_an_amendment_to_a_rule_waits_for_the_chair_and_the_next_report_lists_it(unit):
    def ruling(number, approve, who=unit.dsmb_chair, **more):
        return who.post(f"amendments/{number}/ruling", {"approve": approve, "password": PASSWORD} | more)

    guarded = {"amendments": "chair_approves"}
    start(unit, **guarded)
    assert amend(unit, title="Renamed", **guarded)["protocol_version"] == 2
    guarded |= {"title": "Renamed"}
    for number, changes in enumerate(({"amendments": "sponsor"}, {"toxicity": {"stop_probability": 0.99}}), 1):
        for _ in ("sent", "sent again"):
            outline = amend(unit, **guarded | changes)
            assert (outline["protocol_version"], outline["waiting_amendment"]) == (2, number)
    assert ok(unit.sponsor.get("protocol"))["protocol"]["toxicity"]["stop_probability"] == 0.7
    assert "Approve or refuse an amendment" in tasks(unit, "dsmb_chair")
    refused(ruling(1, True), 409, "superseded")
    refused(ruling(2, True, unit.sponsor), 403)
    refused(ruling(2, True, password="wrong"), 403)
    refused(ruling(2, False), 422)
    assert ok(ruling(2, False, reason=SECRET))["status"] == "refused"
    assert unit.trial()["protocol_version"] == 2 and SECRET not in unit.sponsor.get("audit").text

    amend(unit, toxicity={"stop_probability": 0.8}, **guarded)
    (change,) = ok(ruling(3, True))["changes"]
    assert (change["what"], change["before"], change["after"]) == (
        "Toxicity: probability at which an arm stops",
        "0.7",
        "0.8",
    )
    assert (unit.trial()["protocol_version"], ok(unit.sponsor.get("protocol"))["author"]) == (3, "sponsor")
    for number, versions in ((1, 2), (2, 0)):
        ok(unit.dsmb_chair.post("safety-reviews"))
        unit.decide(number)
        listed = told(unit.dsmb.get(f"analyses/{number}/report").content)["amendments"]
        assert len(listed) == versions and ("chair='Dr Dsmb Chair'" in str(listed)) == bool(versions)
    assert trail_is_intact(unit)


def test_the_board_is_told_of_the_sponsor_s_own_amendment(unit):
    start(unit)
    assert amend(unit, toxicity={"suspend_unsafe_arms": False})["protocol_version"] == 2
    unit.work()
    assert unit.inbox.told("has been amended") == ["dsmb", *BOARD]
    assert "Toxicity: suspend unsafe arms: was Yes, is now No." in ok(unit.dsmb.get("notices"))[0]["text"]
    assert tasks(unit, "dsmb") == ["Read 1 amendment to the protocol"]


def test_blinded_roles_see_the_same_whether_or_not_a_check_fired_or_a_failed_report_suspended_an_arm(unit):
    paths = ("", "arms", "audit", "queries", "orders", "notices", "amendments", "safety", "safety-checks")
    readers = [Reader(unit, name) for name in ("sponsor", "data_manager")]

    def conduct(trial_id, unsafe):
        seen = []

        def look():
            unit.work()
            assert ("r8" in unit.probabilities()) != bool(unsafe)
            for path in ("safety", "safety-checks", "notices"):
                ok(unit.dsmb_chair.get(path))
            for caller in (unit.sponsor, unit.data_manager):
                seen.extend(caller.get(path).json() for path in paths)
            for reader in readers:
                seen.extend(reader.open(f"/trials/{trial_id}{page}").text for page in ("", "/notices", "/queries"))

        unit.clock.now, unit.service.toolkit, unit.script.unsafe = START, UNSIGNED_REPORTS, unsafe
        unit.inbox.clear()
        start(unit, id=trial_id, amendments="chair_approves", **MONITORED)
        event(unit, "p4", grade=4)
        look()
        seen.append(dose(unit, "p8"))
        seen.append(unit.enrol(1, ["r8"]))
        seen.append(amend(unit))
        event(unit, "p2")
        look()
        break_reports(unit)
        ok(unit.statistician.post("safety-reviews"))
        unit.run(1)
        look()
        text = json.dumps([seen, sorted(unit.inbox)], indent=1).replace(trial_id, "TRIAL")
        text = re.sub(r'"installation": \{.*?\}|"runs": \[.*?\]', "", text, flags=re.S)
        return re.sub(r'[0-9a-f]{64}|"salt": "\w+"|"run_id": \d+', "", text).splitlines()

    assert conduct("CALM", set()) == conduct("GRIM", {"r8"})
    ok(rule(unit, False))
    last = ok(unit.sponsor.get("audit"))["entries"][-1]
    assert (last["action"], last["details"]) == ("board.noted", {})
