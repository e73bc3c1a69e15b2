import base64
import hashlib
import json
import shutil
import subprocess
import sys
from importlib.metadata import PathDistribution
from pathlib import Path

import pytest

from app.operations.qualification import integrity, likelihoods, solver, trials
from app.operations.qualification.reference import Reference
from reports.qualification import Check


def test_this_copy_passes_and_its_report_is_sealed(prop, tmp_path):
    status, output, _ = prop("validate", "--json", data_dir=tmp_path)
    result = json.loads(output)
    assert (status, [case["title"] for case in result["cases"] if not case["passed"]]) == (0, [])
    assert {"The trial saturable", "Quadrature against NUTS", "Signatures"} <= {c["title"] for c in result["cases"]}
    pdf, document = map(Path, result.pop("files"))
    assert json.loads(document.read_bytes()) == result and result["generated_at"][:10] in pdf.name
    assert prop("verify", pdf, data_dir=tmp_path)[0] == 0
    if shutil.which("pdftotext"):
        text = subprocess.run(["pdftotext", pdf, "-"], capture_output=True, text=True).stdout
        assert hashlib.sha256(document.read_bytes()).hexdigest() in text and result["versions"]["scipy"] in text


def test_a_wrong_number_or_a_crash_fails_and_is_reported(prop, tmp_path, monkeypatch):
    predict = solver.predict
    monkeypatch.setattr(solver, "predict", lambda model, values, *rest: predict(model, values * 1.00001, *rest))
    monkeypatch.setattr(likelihoods, "REFERENCES", ())
    monkeypatch.setattr(trials, "TRIAL_FOLDERS", tmp_path / "absent")
    status, output, _ = prop("validate", "--out", tmp_path / "out", data_dir=tmp_path)
    assert status == 1 and "Oral: mg/L at 6 h is" in output and "It could not finish. FileNotFoundError" in output
    (document,), (pdf,) = (list((tmp_path / "out").glob(pattern)) for pattern in ("*.json", "*.pdf"))
    assert json.loads(document.read_bytes())["passed"] is False and pdf.stat().st_size


@pytest.mark.parametrize("actual", [float("nan"), float("inf"), None, "missing", 1.2])
def test_what_is_not_a_near_number_fails(actual):
    assert not Check(quantity="x", expected=1.0, actual=actual, tolerance=0.1).passed


def test_a_case_that_checks_nothing_fails():
    assert not Reference("Empty", "", list).run().passed


@pytest.mark.parametrize("name", ["toxic-arms", "saturable"])
def test_the_tolerances_are_those_of_the_agreed_comparison(shared, name):
    def shifted(tree, by):
        return {
            k: shifted(v, by) if isinstance(v, dict) else v + by if isinstance(v, float) else v for k, v in tree.items()
        }

    file = trials.TRIAL_FOLDERS / name / "expected.json"
    expected, command = (
        json.loads(file.read_bytes()),
        [sys.executable, shared / "tools" / "compare.py", "analysis", file],
    )
    for by in (0.0149, 0.0151, 0.0251, 0.0401, 0.0601, 0.3, 0.6, 2, 4):
        actual = shifted(expected, by)
        theirs = subprocess.run(command, input=json.dumps(actual), capture_output=True, text=True).stdout.splitlines()
        ours = [check.quantity for check in trials.compared(actual, expected) if not check.passed]
        assert ours == [line.partition(":")[0] for line in theirs[:-1]]


def test_an_installed_file_that_is_changed_or_removed_is_found(tmp_path):
    digest = base64.urlsafe_b64encode(hashlib.sha256(b"x = 1").digest()).rstrip(b"=").decode()
    (info := tmp_path / "some.dist-info").mkdir()
    (info / "RECORD").write_text(f"a.py,sha256={digest},5\nsome.dist-info/RECORD,,\n")
    for content, passes in (("x = 1", True), ("x = 2", False), (None, False)):
        (tmp_path / "a.py").write_text(content) if content else (tmp_path / "a.py").unlink()
        assert all(check.passed for check in integrity.file_checks(PathDistribution(info))) == passes
