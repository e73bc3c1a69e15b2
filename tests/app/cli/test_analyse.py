import json
import os
import shutil
import subprocess
import sys

import pytest

CUT = "2026-05-15T17:00:00Z"
QUICK = ("--no-cross-check", "--effort", "quick")


@pytest.fixture
def prop(tmp_path):
    def run(*arguments):
        environment = os.environ | {"PROP_DATA_DIR": str(tmp_path / "data")}
        command = [sys.executable, "-m", "app.cli.main", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, env=environment)

    return run


@pytest.fixture
def folder(trials, tmp_path):
    return shutil.copytree(trials / "toxic-arms", tmp_path / "trial")


def test_an_analysis_prints_one_json_document_and_writes_reports_that_verify(prop, folder, tmp_path):
    done = prop("analyse", folder, "--cut", CUT, "--out", tmp_path / "out", "--json", "--no-forecast", *QUICK)
    assert done.returncode == 0, done.stderr
    analysis = json.loads(done.stdout)
    assert (analysis["kind"], analysis["cut"], analysis["add_arm"]) == ("interim", CUT, "r3")
    assert analysis == json.loads((tmp_path / "out/analysis.json").read_text())
    assert prop("verify", tmp_path / "out/closed-report.pdf").returncode == 0


def test_the_tables_print_on_a_terminal_that_has_only_ascii(prop, folder, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    done = prop("analyse", folder, *QUICK)
    assert (done.returncode, "stop_safety" in done.stdout) == (0, True)


def test_the_analysis_is_final_once_every_arm_has_closed(prop, folder):
    rows = "".join(f"{arm},,2026-05-01T00:00Z,stop_futility\n" for arm in ("r2", "r6", "r8"))
    (folder / "arms.csv").write_text(f"arm,opened_at,closed_at,decision\n{rows}")
    done = prop("analyse", folder, *QUICK)
    assert "final analysis of 40 patients" in done.stdout
    assert "Enrolment has ended." in done.stdout


def test_bad_input_exits_2_with_every_place_and_writes_nothing(prop, folder, tmp_path):
    with (folder / "doses.csv").open("a") as doses:
        doses.write("nobody,2026-01-11T06:58:17Z,300\n101-004,2026-01-12T01:00:00Z,-5\n")
    done = prop("analyse", folder, "--out", tmp_path / "out", "--json")
    assert done.returncode == 2
    errors = json.loads(done.stdout)["errors"]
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
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr


def test_the_demo_ends_with_decisions_and_reports_that_verify(prop):
    done = prop("demo", "--quick", "--json")
    assert done.returncode == 0, done.stderr
    demo = json.loads(done.stdout)
    interim, final = demo["analyses"]
    assert (interim["kind"], interim["enrolled"], final["kind"]) == ("interim", 50, "final")
    assert final["arms"]["r8"]["decision"] == "stop_safety"
    # An arm closes when the chair rules, so later controls are not concurrent with it.
    assert final["trust"]["randomised"]["r8"]["n_control"] == interim["arms"]["control"]["n"]
    closed = [path for path in demo["reports"] if path.endswith("closed.pdf")]
    assert [prop("verify", path).returncode for path in closed] == [0, 0]


def test_help_imports_no_heavy_library():
    probe = "import sys, app.cli.main; print({'numpy', 'pandas', 'pydantic', 'sqlalchemy'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True).stdout == "set()\n"
