import json

import pytest
from typer.testing import CliRunner

from app.cli.main import cli
from app.problems import InvalidInputError
from rules.analysis.evidence import Options
from tests.support.harness import PASSWORD, Caller, ok, refused


@pytest.fixture
def prop(monkeypatch, tmp_path, database_url):
    monkeypatch.setenv("PROP_DATA_DIR", str(tmp_path / "data"))
    monkeypatch.setenv("PROP_DATABASE_URL", database_url or "")

    def run(line, *more, input=None, status=0):
        result = CliRunner().invoke(cli, [*line.split(), *map(str, more)], input=input, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return json.loads(result.stdout) if result.stdout[:1] in ("{", "[") else result.stdout

    return run


def test_the_operator_adds_users_sets_passwords_and_revokes(prop, make_unit):
    token = prop("user add ann --role statistician --trial T --json")["token"]
    unit = make_unit()
    unit.register()
    ann = Caller(unit, "ann", token)
    assert ok(ann.get("analyses")) == []
    with pytest.raises(InvalidInputError, match="unblinded"):
        prop("user add ann --role sponsor")
    refused(unit.nobody.post("/login", {"name": "ann", "password": ""}), 401)
    prop("user password ann --password-stdin", input=f"{PASSWORD}\n")
    ok(unit.nobody.post("/login", {"name": "ann", "password": PASSWORD}))
    prop("user update ann --full-name", "Ann Åberg")
    assert [u["full_name"] for u in prop("user list --json") if u["name"] == "ann"] == ["Ann Åberg"]
    prop("user revoke ann --role statistician --trial T")
    refused(ann.get("analyses"), 403)
    prop("user revoke ann --tokens")
    refused(ann.get("/me"), 401)
    ok(Caller(unit, "ann", prop("user token ann --json")["token"]).get("/me"))


def test_the_operator_replays_a_run_and_exports_and_verifies_the_trail(prop, make_unit, tmp_path):
    unit = make_unit(Options.bare())
    unit.register()
    ok(unit.upload())
    unit.run(1)
    assert prop("replay T 1 --json")["matches"]

    report, export = tmp_path / "open.pdf", tmp_path / "audit.json"
    report.write_bytes(unit.sponsor.get("analyses/1/report", session="open").content)
    assert [chain["chain"] for chain in prop("audit verify --json")["chains"]] == ["#installation", "T"]
    assert "Reports checked: 2" in prop("audit verify T --report", report)
    trail = prop("audit export T")
    assert not any(entry["closed"] for entry in trail["entries"])
    assert all(entry["closed"] for entry in prop("audit export T --closed")["entries"])
    export.write_text(json.dumps(trail))
    prop("audit verify --report", report, "--file", export)
    with pytest.raises(InvalidInputError, match="is the trail of T, and not of U"):
        prop("audit verify U --file", export)
    export.write_text(json.dumps(trail).replace('"amount_mg": 300.0', '"amount_mg": 30.0', 1))
    assert "was changed" in prop("audit verify --file", export, status=1)
