import base64
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime, timedelta

from app.operations.backup import back_up
from app.operations.restore import restore
from app.service import audit
from app.service.core import Service
from app.service.errors import RefusedError
from app.service.users import credentials, second_factors
from app.settings import Settings
from tests.support.authenticator import code_at, set_up
from tests.support.harness import OPERATOR, PASSWORD, Caller, ok, on_sqlite_only, refused


def log_in(unit, name, code=None):
    return unit.nobody.post("/login", {"name": name, "password": PASSWORD, "code": code})


def session(unit, name, code=None):
    return Caller(unit, name, ok(log_in(unit, name, code))["token"])


def test_the_stand_in_app_gives_rfc_6238_s_own_codes():
    secret = base64.b32encode(b"12345678901234567890")
    assert [code_at(secret, datetime.fromtimestamp(s, UTC)) for s in (59, 1111111109)] == ["287082", "081804"]


def test_a_login_takes_a_fresh_code_and_each_code_works_once_even_in_parallel(unit):
    earlier = session(unit, "dsmb")
    ok(unit.dsmb.post("/me/second-factor", {"password": PASSWORD}))
    ok(log_in(unit, "dsmb"))  # a factor that was never confirmed locks nobody out
    secret, recovery = set_up(unit.dsmb)
    refused(earlier.get("/me"), 401)
    refused(log_in(unit, "dsmb"), 401, "code_required")
    now = unit.clock.now
    for away_s in (-60, 60):
        refused(log_in(unit, "dsmb", code_at(secret, now + timedelta(seconds=away_s))), 401, "wrong_code")
    ok(log_in(unit, "dsmb", code_at(secret, now - timedelta(seconds=30))))

    def attempt(code):
        try:
            return bool(credentials.log_in(unit.service, "dsmb", PASSWORD, code))
        except RefusedError:
            return False

    with ThreadPoolExecutor(3) as pool:
        assert [sum(pool.map(attempt, [code] * 3)) for code in (code_at(secret, now), recovery[0].upper())] == [1, 1]
    assert ok(unit.dsmb.get("/me"))["recovery_codes_left"] == 9
    assert audit.verify_trail(unit.service, OPERATOR, None).findings == []


@on_sqlite_only
def test_the_right_password_buys_no_more_guesses_at_the_code(unit):
    secret, _ = set_up(unit.sponsor)
    for _ in range(5):
        refused(log_in(unit, "sponsor", "é00000"), 401, "wrong_code")
    for new, current in (("another long password", PASSWORD), (PASSWORD, "another long password")):
        ok(unit.sponsor.request("PUT", "/me/password", json={"new_password": new, "current_password": current}))
    refused(log_in(unit, "sponsor", code_at(secret, unit.clock.now)), 429)
    unit.clock.advance(minutes=1)
    ok(log_in(unit, "sponsor", code_at(secret, unit.clock.now)))


@on_sqlite_only
def test_an_installation_can_require_it_of_unblinded_people_and_admins_but_not_of_a_machine(make_unit):
    unit = make_unit(require_second_factor=True)
    unit.register()
    ok(unit.randomiser.get("allocation"))
    ok(session(unit, "data_manager").get("queries"))
    for name, path in (("dsmb", "analyses"), ("admin", "/users"), ("randomiser", "allocation")):
        refused((person := session(unit, name)).get(path), 403, "second_factor_required")
        set_up(person)
        ok(person.get(path))
    refused(unit.dsmb.get("analyses"), 403, "second_factor_required")  # an API token is one factor


@on_sqlite_only
def test_removal_takes_a_code_and_an_admin_resets_nobody_who_reads_results(unit):
    def reset(name):
        return unit.admin.request("DELETE", f"/users/{name}/second-factor")

    codes = {name: set_up(getattr(unit, name))[1] for name in ("sponsor", "dsmb", "admin")}
    refused(unit.sponsor.post("/me/second-factor", {"password": PASSWORD}), 409)
    ok(unit.admin.request("PUT", "/users/sponsor/password", json={"password": PASSWORD}))
    refused(log_in(unit, "sponsor"), 401, "code_required")
    live = session(unit, "sponsor", codes["sponsor"][0])
    ok(reset("sponsor"))
    refused(live.get("/me"), 401)
    ok(log_in(unit, "sponsor"))
    refused(reset("dsmb"), 403, "firewall")
    refused(reset("admin"), 403)
    second_factors.reset(unit.service, OPERATOR, "dsmb")

    given = {"password": PASSWORD, "code": codes["admin"][0]}
    renewed = ok(unit.admin.post("/me/second-factor/recovery-codes", given))["recovery_codes"]
    refused(unit.admin.post("/me/second-factor/removal", given | {"code": codes["admin"][1]}), 403, "wrong_code")
    ok(unit.admin.post("/me/second-factor/removal", given | {"code": renewed[0]}))
    ok(log_in(unit, "admin"))


@on_sqlite_only
def test_the_database_holds_no_secret_and_a_backup_keeps_the_factor(unit, tmp_path):
    secret, recovery = set_up(unit.dsmb)
    stored = b"".join(path.read_bytes() for path in (tmp_path / "data").glob("prop.sqlite3*"))
    for hidden in (
        secret.encode(),
        base64.b32decode(secret),
        recovery[0].encode(),
        recovery[0].replace("-", "").encode(),
    ):
        assert hidden not in stored
    back_up(unit.service.settings, tmp_path / "backup.zip")
    restore(settings := Settings(data_dir=tmp_path / "restored", database_url=None), tmp_path / "backup.zip")
    with closing(Service(settings, unit.clock)) as restored:
        assert credentials.log_in(restored, "dsmb", PASSWORD, code_at(secret, unit.clock.now))

    (tmp_path / "data/keys/second-factor.key").unlink()
    refused(log_in(unit, "dsmb", code_at(secret, unit.clock.now)), 401, "wrong_code")
    ok(log_in(unit, "dsmb", recovery[0]))
