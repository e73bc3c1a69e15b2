"""What blinded people see must not depend on the results. Two trials differ in those alone, and are compared."""

import json
import logging
import re

import pytest

from tests.support.harness import START, ok
from tests.support.mail import mail_server as mail_server
from tests.support.stand_ins import UNSIGNED_REPORTS, told

BLIND_READS = ("", "arms", "audit", "queries", "protocol", "analyses", "analyses/1", "allocation", "analyses/1/report")
BLIND_READS += ("allocation/next", "randomisations/p4", "queries/all", "release", "unblindings")


@pytest.fixture
def unit(make_unit, mail_server):
    return make_unit(toolkit=UNSIGNED_REPORTS, **mail_server.settings)


def without_accidents(seen, trial_id):
    """Hashes are salted, and ids of runs and rows count on from one trial to the next."""
    text = json.dumps(seen, indent=1).replace(trial_id, "TRIAL")
    text = re.sub(r'"installation": \{.*?\}|"runs": \[.*?\]', "", text, flags=re.S)
    return re.sub(r'[0-9a-f]{64}|"salt": "\w+"|"run_id": \d+|[Rr]un[ -]\d+', "", text).splitlines()


def conduct(unit, trial_id, unsafe, secret, overruling):
    """Returns all that the blinded roles can get, at each step."""
    seen = []

    def look():
        unit.work()
        unit.probabilities()
        for caller in (unit.sponsor, unit.data_manager, unit.admin):
            for path in BLIND_READS:
                response = caller.get(path)
                seen.append([path, response.status_code, sorted(response.headers.keys()), response.json()])
        seen.append(unit.sponsor.post("arms/r3/activation").json())

    unit.clock.now = START
    unit.register_small(id=trial_id, randomisation={"method": "balanced"})
    unit.script.unsafe, unit.script.promising = unsafe, {"r3"}
    unit.enrol(4)
    look()
    unit.script.error = RuntimeError(secret)
    unit.run(1)
    look()
    unit.script.error = None
    unit.run(1)
    unit.clock.advance(minutes=5)
    look()
    ok(unit.data_manager.post("records/outcomes", [{"patient_id": "p1", "last_seen_at": "2026-06-01T02:00Z"}]))
    ok(unit.dsmb.get("analyses"))  # reopened, so a suspension is all that there is to read
    look()
    unit.run(1)
    seen.append(unit.enrol(1, ["r8"]))
    assert ok(unit.randomiser.post("randomisations", {"patient_id": "p5"}))["flags"] == ["arm_not_open"] * bool(unsafe)
    late = {"patient_id": "late", "arm": "r8", "randomised_at": unit.clock.now.isoformat(), "allocation_version": 1}
    flags = ok(unit.randomiser.post("randomisations", late))["flags"]
    assert flags == (["stale_version", "arm_not_open"] if unsafe else [])
    ok(unit.dsmb_chair.post("enrolment/pause", {"reason": secret}))
    ok(unit.sign(1, reason=secret))
    ok(unit.adopt(1, reason=secret, **overruling))
    seen.append(told(unit.sponsor.get("analyses/1/letter").content))
    ok(unit.statistician.post("analyses/1/reissue", {"reason": secret}))
    ok(unit.statistician.post("safety-reviews", {"reason": secret}))
    look()
    seen.append(told(unit.sponsor.get("analyses/1/report", session="open").content))
    assert secret in unit.dsmb.get("audit").text
    return seen


def test_nothing_that_blind_roles_get_depends_on_a_result(unit, mail_server, caplog):
    caplog.set_level(logging.DEBUG, "app")
    overruled = {"decisions": {"r6": "continue", "r8": "continue"}, "add_no_arm": True}
    views = []
    unit.work()  # sends the emails about the unblinded users who were just added
    for trial_id, *differences in (("CALM", set(), "All is well", {}), ("GRIM", {"r6", "r8"}, "r8 kills", overruled)):
        caplog.clear()
        mail_server.handler.clear()
        seen = conduct(unit, trial_id, *differences)
        logged = [record.getMessage() for record in caplog.records if record.name.startswith("app.worker")]
        assert any("RuntimeError" in line for line in logged) and mail_server.handler
        assert differences[1] not in caplog.text
        views.append(without_accidents([seen, logged, sorted(mail_server.handler)], trial_id))
    assert views[0] == views[1]


def test_emails_tell_people_what_waits_what_failed_and_what_is_overdue(unit, mail_server):
    def mailed():
        unit.work()
        found = sorted((to, subject.partition("analysis 1 ")[2][:10], "Overdue" in subject) for to, subject, _ in inbox)
        inbox.clear()
        return found

    inbox = mail_server.handler
    unit.add_user("elsewhere", "data_manager", "OTHER")
    mailed()  # of the unblinded users who were just added
    unit.register_small()
    unit.script.futile, unit.script.promising = {"r2"}, {"r9"}
    unit.enrol(4)
    assert mailed() == [("data_manager", "waits for ", False)]
    unit.clock.advance(days=6.9)
    assert mailed() == []
    unit.clock.advance(days=0.1)
    assert mailed() == [("data_manager", "waits for ", True)]
    assert mailed() == []
    unit.script.error = RuntimeError()
    unit.run(1)
    assert mailed() == [("data_manager", "has failed", False), ("statistician", "has failed", False)]

    unit.script.error, settings = None, unit.service.settings
    unit.service.settings = settings.model_copy(update={"smtp_security": "starttls"})  # which this server lacks
    unit.run(1)
    assert mailed() == []
    unit.service.settings = settings
    unit.clock.advance(minutes=2)
    assert mailed() == [("dsmb_chair", "is ready, ", False), ("statistician", "is ready, ", False)]
    ok(unit.sign(1))
    assert [to for to, *_ in mailed()] == ["dsmb", "dsmb_chair"]
    ok(unit.adopt(1))
    assert [to for to, *_ in mailed()] == ["sponsor", "statistician"]
    unit.clock.advance(days=7)
    assert mailed() == [("sponsor", "added an a", True)]
