import json
from itertools import product

import pytest
from sqlalchemy import text

from app.service.errors import ConflictError
from app.service.roles import Role
from app.service.users import accounts
from tests.support.harness import OPERATOR, PASSWORD, Caller, ok, refused

BLINDED = ["data_manager", "sponsor", "admin"]
UNBLINDED = ["statistician", "dsmb", "dsmb_chair", "randomiser"]
OTHER_PASSWORD = "another long password"


def log_in(unit, name, password=PASSWORD):
    return unit.nobody.post("/login", {"name": name, "password": password})


def test_nobody_holds_roles_on_both_sides_of_one_trial(unit):
    def grant(name, role, trial_id):
        return accounts.grant_role(unit.service, OPERATOR, name, Role(role), trial_id)

    # The unit's own users hold their role in all trials.
    for blinded, unblinded in product(BLINDED, UNBLINDED):
        for name, role in ((blinded, unblinded), (unblinded, blinded)):
            with pytest.raises(ConflictError):
                grant(name, role, "A")
    unit.add_user("ann", "sponsor", "A")
    for trial_id in ("A", None):
        with pytest.raises(ConflictError, match="Revoke it first"):
            grant("ann", "dsmb", trial_id)
    blinded, unblinded = grant("ann", "dsmb", "B").grants

    accounts.revoke_role(unit.service, OPERATOR, "ann", unblinded.id)
    with pytest.raises(ConflictError, match="has been unblinded in B"):
        grant("ann", "data_manager", "B")
    accounts.revoke_role(unit.service, OPERATOR, "ann", blinded.id)
    assert grant("ann", "statistician", "A").grants[-1].role == "statistician"


def test_an_admin_cannot_come_by_the_credentials_of_someone_who_reads_results(unit):
    unit.register()
    admin = unit.admin
    refused(admin.post("/users/admin/grants", {"role": "data_manager"}), 403, "firewall")
    refused(admin.post("/users/statistician/tokens"), 403, "firewall")
    refused(admin.request("PUT", "/users/dsmb/password", json={"password": OTHER_PASSWORD}), 403, "firewall")

    ok(admin.post("/users", {"name": "bea", "password": PASSWORD}))
    known_to_admin = Caller(unit, "bea", ok(admin.post("/users/bea/tokens"))["token"])
    ok(admin.post("/users/bea/grants", {"role": "dsmb", "trial_id": "T"}))
    refused(known_to_admin.get("analyses"), 401)

    bea, bystander = (Caller(unit, "bea", ok(log_in(unit, "bea"))["token"]) for _ in range(2))
    refused(bea.get("analyses"), 403, "password_change_required")
    change = {"new_password": OTHER_PASSWORD, "current_password": PASSWORD}
    refused(bea.request("PUT", "/me/password", json=change | {"current_password": "wrong"}), 403, "wrong_password")
    ok(bea.request("PUT", "/me/password", json=change))
    assert ok(bea.get("analyses")) == []
    refused(bystander.get("analyses"), 401)
    refused(log_in(unit, "bea"), 401)


def test_an_admin_of_one_trial_only_grants_and_revokes_there(unit):
    local = unit.add_user("local", "admin", "A")
    unit.add_user("cy", "sponsor", "B")
    assert [
        g["trial_id"] for g in ok(local.post("/users/cy/grants", {"role": "sponsor", "trial_id": "A"}))["grants"]
    ] == ["A"]
    for response in (
        local.post("/users/cy/grants", {"role": "data_manager"}),
        local.post("/users/cy/tokens"),
        local.post("/users", {"name": "new"}),
        local.request("DELETE", "/users/sponsor/grants/2"),
    ):
        refused(response, 403)


def test_tokens_are_stored_hashed_and_expire_and_can_be_revoked(unit):
    session = Caller(unit, "sponsor", ok(log_in(unit, "sponsor"))["token"])
    issued = ok(unit.admin.post("/users/sponsor/tokens", {"days": 2}))
    machine = Caller(unit, "sponsor", issued["token"])
    with unit.service.database.connect() as connection:
        rows = [connection.execute(text(f"SELECT * FROM {t}")).all() for t in ("tokens", "users", "audit_entries")]
    assert not any(secret in str(rows) for secret in (session.token, machine.token, PASSWORD))
    assert all(user.password_hash.startswith("$argon2id$") for user in rows[1])

    unit.clock.advance(hours=7.9)
    assert ok(session.get("/me"))["name"] == "sponsor"
    unit.clock.advance(hours=0.1)
    assert session.get("/me").headers["www-authenticate"] == "Bearer"
    ok(machine.get("/me"))
    refused(unit.dsmb.request("DELETE", f"/users/sponsor/tokens/{issued['id']}"), 403)
    refused(unit.dsmb.request("DELETE", f"/users/dsmb/tokens/{issued['id']}"), 404)
    ok(unit.admin.request("DELETE", f"/users/sponsor/tokens/{issued['id']}"))
    refused(machine.get("/me"), 401)

    ok(unit.dsmb.post("/logout"))
    refused(unit.dsmb.get("/me"), 401)
    ok(unit.admin.request("PATCH", "/users/sponsor", json={"disabled": True}))
    refused(log_in(unit, "sponsor"), 401)
    ok(unit.admin.request("PATCH", "/users/sponsor", json={"disabled": False}))
    refused(unit.sponsor.get("/me"), 401)
    assert ok(unit.admin.get("/audit/verification"))["intact"]


@pytest.mark.parametrize("name", ["sponsor", "my password by mistake"])
def test_wrong_passwords_are_throttled_and_audited_whether_or_not_the_name_exists(unit, name):
    for _ in range(5):
        refused(log_in(unit, name, "wrong"), 401, "wrong_password")
    assert log_in(unit, name).headers["retry-after"] == "60"
    unit.clock.advance(seconds=60)
    refused(log_in(unit, name, "wrong"), 401)
    assert log_in(unit, name).headers["retry-after"] == "120"
    ok(log_in(unit, "dsmb"))
    unit.clock.advance(seconds=120)
    assert log_in(unit, name).status_code == (200 if name == "sponsor" else 401)

    entries = ok(unit.admin.get("/audit"))["entries"]
    logins = [(entry["actor"], entry["action"]) for entry in entries if entry["action"].startswith("login")]
    assert logins[:7] == [(name if name == "sponsor" else "unknown:user", "login.failed")] * 6 + [
        ("dsmb", "login.succeeded")
    ]
    assert "by mistake" not in json.dumps(entries)


def test_bad_accounts_are_refused_with_the_field(unit):
    for body, column in (
        ({"name": "operator:root"}, "name"),
        ({"name": "x", "email": "a@b.org\nBcc: c@d.org"}, "email"),
        ({"name": "x", "password": "short"}, "password"),
        ({"name": "x", "full_name": "two\nlines"}, "full_name"),
        ({"name": "x", "grants": [{"role": "dsmb", "trial_id": "#installation"}]}, "trial_id"),
    ):
        assert [error["column"] for error in refused(unit.admin.post("/users", body), 422)["errors"]] == [column]
    refused(unit.admin.post("/users", {"name": "Sponsor"}), 409, "name_taken")
    assert len(ok(unit.admin.get("/users"))) == len(Role)
