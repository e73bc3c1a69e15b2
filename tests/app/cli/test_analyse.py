import json
import shutil
import subprocess
import sys
import tomllib

import pytest

from tests.support.folders import ROOT

CUT = "2026-05-15T17:00:00Z"
QUICK = ("--no-cross-check", "--effort", "quick")


@pytest.fixture
def folder(trials, tmp_path):
    return shutil.copytree(trials / "toxic-arms", tmp_path / "trial")


def test_an_analysis_prints_one_json_document_and_writes_reports_that_verify(prop, folder, tmp_path):
    done = prop.in_subprocess(
        "analyse", folder, "--cut", CUT, "--out", tmp_path / "out", "--json", "--no-forecast", *QUICK
    )
    assert done.status == 0, done.err
    analysis = json.loads(done.out)
    assert (analysis["kind"], analysis["cut"], analysis["add_arm"]) == ("interim", CUT, "r3")
    assert analysis == json.loads((tmp_path / "out/analysis.json").read_text())
    assert prop("verify", tmp_path / "out/closed-report.pdf").status == 0


def test_the_tables_print_on_a_terminal_that_has_only_ascii(prop, folder, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    done = prop.in_subprocess("analyse", folder, *QUICK)
    assert (done.status, "stop_safety" in done.out) == (0, True)


def test_the_analysis_is_final_once_every_arm_has_closed(prop, folder):
    rows = "".join(f"{arm},,2026-05-01T00:00Z,stop_futility\n" for arm in ("r2", "r6", "r8"))
    (folder / "arms.csv").write_text(f"arm,opened_at,closed_at,decision\n{rows}")
    done = prop("analyse", folder, *QUICK)
    assert "final analysis of 40 patients" in done.out
    assert "Enrolment has ended." in done.out


def test_bad_input_exits_2_with_every_place_and_writes_nothing(prop, folder, tmp_path):
    with (folder / "doses.csv").open("a") as doses:
        doses.write("nobody,2026-01-11T06:58:17Z,300\n101-004,2026-01-12T01:00:00Z,-5\n")
    done = prop("analyse", folder, "--out", tmp_path / "out", "--json")
    assert done.status == 2
    errors = json.loads(done.out)["errors"]
    assert {(e["file"], e["column"], e["value"]) for e in errors} == {
        ("doses.csv", "patient_id", "nobody"),
        ("doses.csv", "amount_mg", "-5"),
    }
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("cut", "cause"), [("2020-01-01T00:00Z", "before the first patient"), ("2026-05-15", "no time")]
)
def test_a_cut_that_cannot_be_meant_is_refused(prop, folder, cut, cause):
    done = prop("analyse", folder, "--cut", cut)
    assert (done.status, done.out) == (2, "")
    assert cause in done.err


def test_the_demo_ends_with_decisions_and_reports_that_verify(prop):
    done = prop.in_subprocess("demo", "--quick", "--json")
    assert done.status == 0, done.err
    demo = json.loads(done.out)
    interim, final = demo["analyses"]
    assert (interim["kind"], interim["enrolled"], final["kind"]) == ("interim", 50, "final")
    assert final["arms"]["r8"]["decision"] == "stop_safety"
    # An arm closes when the chair rules, so later controls are not concurrent with it.
    assert final["trust"]["randomised"]["r8"]["n_control"] == interim["arms"]["control"]["n"]
    closed = [path for path in demo["reports"] if path.endswith("closed.pdf")]
    assert [prop("verify", path).status for path in closed] == [0, 0]


def test_the_version_is_the_project_s(prop):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert prop("--version") == (0, f"prop-trial {declared}\n", "")


def test_help_imports_no_heavy_library():
    probe = "import sys, app.cli.main; print({'numpy', 'pandas', 'pydantic', 'sqlalchemy'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True).stdout == "set()\n"
