import json

import pytest

from rules.analysis.evidence import Options
from tests.support.harness import PASSWORD, Caller, ok, refused


@pytest.fixture(autouse=True)
def on_each_database(prop, monkeypatch, database_url):
    monkeypatch.setenv("PROP_DATABASE_URL", database_url or "")


def test_the_operator_adds_users_sets_passwords_and_revokes(prop, make_unit):
    token = prop.line("user add ann --role statistician --trial T --json")["token"]
    unit = make_unit()
    unit.register()
    ann = Caller(unit, "ann", token)
    assert ok(ann.get("analyses")) == []
    assert "unblinded" in prop.line("user add ann --role sponsor", status=(2,))
    refused(unit.nobody.post("/login", {"name": "ann", "password": ""}), 401)
    prop.line("user password ann --password-stdin", stdin=f"{PASSWORD}\n")
    ok(unit.nobody.post("/login", {"name": "ann", "password": PASSWORD}))
    prop.line("user update ann --full-name", "Ann Åberg")
    assert [u["full_name"] for u in prop.line("user list --json") if u["name"] == "ann"] == ["Ann Åberg"]
    prop.line("user revoke ann --role statistician --trial T")
    refused(ann.get("analyses"), 403)
    prop.line("user revoke ann --tokens")
    refused(ann.get("/me"), 401)
    ok(Caller(unit, "ann", prop.line("user token ann --json")["token"]).get("/me"))


def test_the_operator_replays_a_run_and_exports_and_verifies_the_trail(prop, make_unit, tmp_path):
    unit = make_unit(Options.bare())
    unit.register()
    ok(unit.upload())
    unit.run(1)
    assert prop.line("replay T 1 --json")["matches"]

    report, export = tmp_path / "open.pdf", tmp_path / "audit.json"
    report.write_bytes(unit.sponsor.get("analyses/1/report", session="open").content)
    assert [chain["chain"] for chain in prop.line("audit verify --json")["chains"]] == ["#installation", "T"]
    assert "Reports checked: 2" in prop.line("audit verify T --report", report)
    trail = json.loads(prop.line("audit export T"))
    assert not any(entry["closed"] for entry in trail["entries"])
    assert all(entry["closed"] for entry in json.loads(prop.line("audit export T --closed"))["entries"])
    export.write_text(json.dumps(trail))
    prop.line("audit verify --report", report, "--file", export)
    assert "is the trail of T, and not of U" in prop.line("audit verify U --file", export, status=(2,))
    export.write_text(json.dumps(trail).replace('"amount_mg": 300.0', '"amount_mg": 30.0', 1))
    assert "was changed" in prop.line("audit verify --file", export, status=(1,))
