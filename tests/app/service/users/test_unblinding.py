"""The chair hears of everyone who is unblinded, and can end the firewall for one trial."""

from app.service.users import credentials
from tests.support.harness import OPERATOR, PASSWORD, ok, on_sqlite_only, refused
from tests.support.mail import mail_server as mail_server
from tests.support.stand_ins import TELLTALE

CLOSED_READS = ("analyses", "analyses/1", "analyses/1/report", "analyses/1/runs", "allocations", "randomisations")


@on_sqlite_only
def test_the_chair_is_told_of_each_unblinded_role_and_token_in_their_own_trial(make_unit, mail_server):
    unit, inbox = make_unit(**mail_server.settings), mail_server.handler
    unit.register()
    unit.add_user("elsewhere", "dsmb_chair", "OTHER")
    unit.work()
    inbox.clear()
    unit.clock.advance(days=1)
    ok(unit.admin.post("/users", {"name": "iwrs", "grants": [{"role": "randomiser", "trial_id": "T"}]}))
    ok(unit.admin.post("/users/iwrs/tokens"))
    unit.add_user("clerk", "data_manager", "T")
    credentials.issue_token(unit.service, OPERATOR, "statistician")
    unit.work()
    assert inbox.told("granted iwrs") == inbox.told("token to iwrs") == ["dsmb_chair"]
    assert (inbox.told("token to statistician"), inbox.told("clerk")) == (["dsmb_chair", "elsewhere"], [])
    listed = [(each["kind"], each["user_name"]) for each in ok(unit.dsmb_chair.get("unblindings"))]
    assert set(listed[:3]) == {("role", "iwrs"), ("token", "iwrs"), ("token", "statistician")}
    assert ("role", "elsewhere") not in listed

    for name in ("iwrs", "clerk"):
        ok(unit.admin.request("PUT", f"/users/{name}/password", json={"password": PASSWORD}))
    ok(unit.dsmb.request("PUT", "/me/password", json={"new_password": PASSWORD * 2, "current_password": PASSWORD}))
    unit.work()
    assert inbox.told("password to") == inbox.told("password to iwrs") == ["dsmb_chair"]
    listed = ok(unit.dsmb_chair.get("unblindings"))
    assert [each["user_name"] for each in listed if each["kind"] == "password"] == ["iwrs"]


@on_sqlite_only
def test_a_role_in_a_trial_that_does_not_exist_is_granted_with_a_warning(unit):
    unit.register()
    assert ok(unit.admin.post("/users/dsmb/grants", {"role": "dsmb", "trial_id": "T"}))["warnings"] == []
    (warning,) = ok(unit.admin.post("/users/dsmb/grants", {"role": "dsmb", "trial_id": "t"}))["warnings"]
    assert "No trial is registered as t," in warning


def test_after_the_final_adoption_the_chair_releases_the_results_of_that_trial_alone(unit):
    def release(password=PASSWORD):
        return unit.dsmb_chair.post("release", {"password": password})

    for trial_id in ("OTHER", "T"):
        unit.register_small(id=trial_id)
        unit.enrol(4)
        unit.decide(1)
    refused(release(), 409, "not_final")
    ok(unit.sponsor.post("enrolment/end", {"reason": "Funding"}))
    unit.clock.advance(days=10)
    unit.run(2)
    ok(unit.sign(2))
    refused(release(), 409, "not_final")
    ok(unit.adopt(2))
    refused(unit.sponsor.get("analyses/2"), 403)
    refused(release("not the password"), 403)
    assert ok(release()) == ok(release()) == ok(unit.sponsor.get("release"))

    assert str(TELLTALE)[3:] in unit.sponsor.get("analyses/2").text
    for path in CLOSED_READS:
        assert unit.sponsor.get(path).status_code == 200
        refused(unit.sponsor.get(f"/trials/OTHER/{path}"), 403)
        for still_blinded in (unit.data_manager, unit.admin):
            refused(still_blinded.get(path), 403)
    assert all(entry["closed"] is None for entry in ok(unit.sponsor.get("/trials/OTHER/audit"))["entries"])
    for path in ("records/patients", "records.zip", "patients/p1", "analyses/2/data-changes"):
        refused(unit.sponsor.get(path), 403)
    assert ok(unit.sponsor.get("audit/verification"))["findings"] == []
