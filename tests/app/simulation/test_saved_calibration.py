"""The folder beside this file holds the results and settings of a small calibration that release 1.0.0 ran."""

import json
import shutil
from pathlib import Path

import pytest
from scipy.stats import binomtest

from app.problems import InvalidInputError
from app.simulation.saved_calibration import read_calibration
from reports.design.calibration import calibration_html
from reports.design.findings import findings
from rules.protocol import Protocol
from rules.simulation.calibration import Candidate

OLD = Path(__file__).with_name("calibration-1.0.0")


def test_an_old_calibration_keeps_its_rates_and_is_not_confirmed_on_four_trials():
    saved, read = json.loads((OLD / "calibration.json").read_text()), read_calibration(OLD)
    assert (saved["confirmed"], read["confirmed"], read["chosen"]) == (True, False, saved["chosen"])
    before, now = (each["confirmation"]["calibrated"]["power"]["1"] for each in (saved, read))
    exact = binomtest(round(before["percent"] / 25), 4).proportion_ci()
    assert before.items() <= now.items()
    assert (now["lower"], now["upper"]) == pytest.approx((100 * exact.low, 100 * exact.high), abs=1e-3)
    assert "Too few trials" in calibration_html(read)


def test_an_old_calibration_under_a_null_with_no_safe_arm_says_so_and_a_damaged_one_is_refused(tmp_path):
    path = shutil.copytree(OLD, tmp_path / "c") / "settings.json"
    settings = json.loads(path.read_text())
    settings["request"]["null"][0]["toxicity"]["alpha0"] = 2
    path.write_text(json.dumps(settings))
    assert "every arm is truly unsafe" in read_calibration(path.parent)["reasons"][0]
    path.write_text(json.dumps(settings | {"request": {}}))
    with pytest.raises(InvalidInputError, match="damaged"):
        read_calibration(path.parent)


@pytest.mark.parametrize(
    ("design", "allocation", "words"),
    [
        ("prop-fixed", "fixed", "were calibrated"),
        ("prop-fixed", "adaptive", "not the one that calibration chose"),
        ("dice-rar", "adaptive", "do not hold for this trial"),
    ],
)
def test_thresholds_count_as_calibrated_only_for_the_design_that_chose_them(design, allocation, words):
    calibration = read_calibration(OLD) | {"design": design}
    protocol = Candidate(**calibration["chosen"]).applied_to(Protocol.model_validate(calibration["protocol"]))
    tree = protocol.model_dump(mode="json")
    tree["enrolment"]["allocation"] = allocation
    rate = {"percent": 1, "lower": 0, "upper": 2}
    results = {"type_i_error": rate, "power": {}, "failed_trials": 0, "seed": 3}
    assert words in findings(results | {"calibration": calibration, "protocol": tree})[1].headline
