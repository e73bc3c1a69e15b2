import html
import json
import re
from pathlib import Path

import pytest

from app.intake.protocols import protocol_yaml
from app.simulation.design import TimeLeft, run_design
from app.simulation.design_sources import design_request
from app.simulation.sources import scenario_yaml
from tests.reports import pdfs
from tests.rules.simulation.examples import PAPER, protocol, scenario

AWKWARD = "../<b>$x^2$ {{7*7}}"
REGIMENS = {name: PAPER.regimens[name] for name in ("r2", "r8")}
SMALL = protocol(
    regimens=REGIMENS,
    starting_regimens=list(REGIMENS),
    reference_regimen="r8",
    enrolment={"maximum": 30, "interim_every": 15, "minimum_per_arm": 4},
)
COMMAND = "design --protocol p.yaml --out d --quick --trials 3 --workers 1"


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("p.yaml").write_text(protocol_yaml(SMALL))
    Path("works.yaml").write_text(scenario_yaml(scenario(name=AWKWARD, targets=None)))


def test_a_stopped_draft_resumes_and_ends_in_a_report_marked_on_every_page(prop):
    def stop(done, total):
        if len(estimates) == 2:
            raise KeyboardInterrupt

    request, _ = design_request(SMALL, ["works.yaml"], ["null"], True, {"trials": 3, "seed": 3})
    estimates: list[TimeLeft] = []
    with pytest.raises(KeyboardInterrupt):
        run_design(request, Path("d"), 1, None, stop, estimates.append)
    begun = {path: path.read_text() for path in Path("d/trials").iterdir()}
    timed = [json.loads(line)["cpu_seconds"] for text in begun.values() for line in text.splitlines()]
    assert [(left.trials, left.rough) for left in estimates] == [(7, True), (3, False)]
    assert estimates[1].cpu_seconds == pytest.approx(sum(timed) / 2)

    results = prop.line(f"{COMMAND} --alternative works.yaml --null null --json")
    assert all(path.read_text().startswith(text) and path.read_text().count("\n") == 3 for path, text in begun.items())
    assert results == json.loads(Path("d/design.json").read_text())
    assert (results["draft"], results["sample_sizes"], results["failed_trials"]) == (True, [20, 30, 45], 0)
    assert [found["role"] for found in results["scenarios"].values()] == ["alternative", "null", "toxic"]
    for found in results["scenarios"].values():
        assert found["false_graduation"]["percent"] == pytest.approx(found["decisions"]["graduate"]["pis"], abs=1e-3)

    page = Path("d/design.html").read_text()
    assert html.escape(AWKWARD) in page and AWKWARD not in page
    assert all(address.startswith(("data:", "#")) for address in re.findall(r'(?:src|href)="([^"]*)"', page))
    first, second, *rest = pdfs.pages(Path("d/design.pdf").read_bytes())
    assert all("DRAFT" in text for text in (first, second, *rest))
    assert "{percent:.1f}% ({lower:.1f} to {upper:.1f})".format(**results["power"][AWKWARD]) in first
    assert "true PK/PD parameters" in first and "1. The rules" in second


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--null null", "is needed, since --null"),
        ("--alternative works.yaml --null null --sample-sizes 3", "3 does not fit the protocol"),
        ("--alternative works.yaml --null works.yaml", "another scenario of this study"),
        ("--alternative null --null confounded", "cannot measure power"),
        ("--alternative works.yaml --null null --calibration nowhere", "cannot be read"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(prop, options, cause):
    assert cause in prop.line(f"{COMMAND} {options}", status=(2,))
    assert not Path("d").exists()
