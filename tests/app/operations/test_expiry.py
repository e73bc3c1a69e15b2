"""A certificate's expiry is announced ahead, and stops signing and nothing else."""

import json
from datetime import UTC, datetime, timedelta

from app.operations.qualification import likelihoods, solver, trials
from tests.reports.signed import issued
from tests.support.harness import PASSWORD, Clock, ok, on_sqlite_only, refused

EXPIRY = datetime(2027, 1, 1, tzinfo=UTC)


def key_file(folder, years):
    (file := folder / "own.p12").write_bytes(issued("Unit", years=years).to_pkcs12())
    return file


def test_the_warning_starts_sixty_days_ahead():
    key = issued("Unit", years=(2020, 2027))
    assert key.date_warning(EXPIRY - timedelta(days=61)) is None
    assert "expires on 1 Jan 2027" in key.date_warning(EXPIRY - timedelta(days=59))
    assert "expired on 1 Jan 2027" in key.date_warning(EXPIRY + timedelta(seconds=1))
    assert "not valid until 1 Jan 2020" in key.date_warning(datetime(2019, 1, 1, tzinfo=UTC))


def test_production_starts_with_an_expired_certificate_and_validate_says_so(prop, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("uvicorn.Server.run", lambda _, listeners: listeners[0].close())
    monkeypatch.setattr("sqlite3.sqlite_version_info", (3, 40, 1))
    monkeypatch.setattr("app.operations.logs.log_to_standard_error", lambda **_: None)
    settings = {"data_dir": tmp_path, "environment": "production", "signing_key_file": key_file(tmp_path, (2020, 2021))}
    prop("migrate", **settings)
    assert prop("serve", "--port", 0, **settings)[0] == 0
    assert "expired on 1 Jan 2021" in caplog.text and "WAL-reset" in caplog.text
    for module in (solver, likelihoods):
        monkeypatch.setattr(module, "REFERENCES", ())
    monkeypatch.setattr(trials, "references", lambda: ())
    status, output, _ = prop("validate", "--json", **settings)
    result = json.loads(output)
    assert (status, len(result["warnings"]), len(result["files"])) == (1, 2, 2)
    assert "expired on 1 Jan 2021" in result["cases"][-1]["error"]


@on_sqlite_only
def test_expiry_stops_signing_and_never_a_draw_a_suspension_or_an_order(make_unit, tmp_path):
    unit = make_unit(signing_key_file=key_file(tmp_path, (2020, 2027)), clock=Clock(EXPIRY - timedelta(days=1)))
    unit.register_small()
    unit.enrol(4)
    unit.run(1)
    unit.clock.advance(days=2)
    assert "expired on" in refused(unit.sign(1), 503)["detail"]
    unit.script.unsafe = {"r8"}
    ok(unit.dsmb_chair.post("safety-reviews"))
    assert "expired on" in unit.run(2)["failure"] and "r8" not in unit.probabilities()
    ok(unit.randomiser.post("randomisations", {"patient_id": "late"}))
    ok(unit.dsmb_chair.post("arms/r8/treatment", {"stop": True, "reason": "Unsafe.", "password": PASSWORD}))
    assert ok(unit.sponsor.get("orders"))[0]["in_force"]
