import html
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from app.simulation import SimulationRequest, read_results, run_simulation
from app.simulation.run import results_document
from reports.design import design_report
from rules.simulation.trial_result import TrialResult
from tests.rules.simulation.examples import PAPER, protocol, scenario

AWKWARD = "<b>$x^2$ {{7*7}} Δ"
FORMAT_1 = Path(__file__).parents[2] / "app/simulation/format-1"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Results from another protocol, from an earlier version, and from a run in which every trial failed."""
    regimens = {AWKWARD: PAPER.regimens["r6"], "r5": PAPER.regimens["r5"]}
    under = protocol(title=AWKWARD, regimens=regimens, starting_regimens=list(regimens))
    request = SimulationRequest(protocol=under, scenario=scenario(targets=None), design="dice-magile", trials=3, seed=1)
    results = run_simulation(request, tmp_path_factory.mktemp("run"), workers=1, report=False)
    failed = results_document(request, [TrialResult(trial=0, error="<i>it broke</i>")])
    return results, *design_report([results, read_results(FORMAT_1), failed])


def test_the_page_keeps_users_text_as_text_and_loads_nothing(report):
    _, page, _ = report
    assert html.escape(AWKWARD) in page and AWKWARD not in page and "&lt;i&gt;it broke" in page
    assert {address[:5] for address in re.findall(r'(?:src|href)="([^"]*)"', page)} == {"data:"}


@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs poppler")
def test_the_pdf_has_the_jsons_numbers_and_says_what_failed(report):
    results, _, pdf = report
    text = subprocess.run(
        ["pdftotext", "-layout", "-", "-"], input=pdf, capture_output=True, check=True
    ).stdout.decode()
    mean, error = (tree["estimates"]["r5"]["cumulative_toxicity"]["mean"] for tree in (results, results["mcse"]))
    for expected in (f"{mean:.1f} ({error:.1f})", "1 of 1 trials failed", "reconstruction", "Scenario 4", AWKWARD):
        assert expected in text
