import csv

import numpy as np
import pytest
from scipy.integrate import quad

from rules.simulation import builtin_scenario, default_protocol, true_values
from rules.simulation.scenario import Targets
from rules.simulation.truth import target_notes, targets_for
from tests.rules.simulation.examples import PAPER, protocol, scenario

ONE_REGIMEN = protocol(regimens={"r5": PAPER.regimens["r5"]}, starting_regimens=["r5"])
NORMALS, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS /= WEIGHTS.sum()


def control_discharge(time_h, log_hazard_ratio=0.0):
    return -np.expm1(-((time_h / 190.9) ** 1.3) * np.exp(log_hazard_ratio))


@pytest.mark.parametrize("name", ["1", "2", "4"])
def test_the_truth_matches_the_paper(name, shared):
    truth = true_values(default_protocol(builtin_scenario(name)), builtin_scenario(name)).probabilities
    rows = [
        r
        for r in csv.DictReader((shared / "data/published/truth.csv").read_text().splitlines())
        if r["scenario"] == name
    ]
    assert [100 * truth[r["arm"]][r["quantity"]] for r in rows] == pytest.approx(
        [float(r["percent"]) for r in rows], abs=0.3
    )


def test_steep_acute_toxicity_matches_gauss_hermite_on_the_closed_form():
    def auc(dose_mg, ka, cl, v):
        k = cl / v
        return dose_mg * ka / (v * (ka - k)) * (-np.expm1(-24 * k) / k + np.expm1(-24 * ka) / ka)

    ka, cl, v = np.meshgrid(2 * np.exp(0.2 * NORMALS), 5 * np.exp(0.4 * NORMALS), 100 * np.exp(0.4 * NORMALS))
    risk = -np.expm1(-np.exp(-1.82) * (auc(300, ka, cl, v) / auc(200, 2, 5, 100)) ** 5.92)
    truth = true_values(PAPER, scenario("3"))
    assert truth.probabilities["r8"]["acute_toxicity"] == pytest.approx(risk @ WEIGHTS @ WEIGHTS @ WEIGHTS, abs=2e-4)


def test_deaths_drift_and_prognosis_enter_the_true_efficacy():
    def efficacy(name, arm):
        return true_values(ONE_REGIMEN, scenario(name)).probabilities[arm]["efficacy"]

    before_death = quad(control_discharge, 0, 48)[0] / 48
    assert efficacy("lethal", "r5") == pytest.approx(0.7 * control_discharge(144) + 0.3 * before_death, abs=1e-4)
    assert efficacy("lethal", "control") == pytest.approx(control_discharge(144))
    years = 80 / 0.0134 / 8766
    drifted = quad(lambda share: control_discharge(144, 0.75 * years * share), 0, 1)[0]
    assert efficacy("drift", "control") == pytest.approx(drifted, abs=1e-4)
    for arm in ("control", "r5"):
        assert efficacy("confounded", arm) == pytest.approx(control_discharge(144, 0.3 * NORMALS) @ WEIGHTS, abs=1e-4)


def test_the_protocols_reference_regimen_does_not_change_a_built_in_drug():
    assert true_values(protocol(reference_regimen="r1"), scenario()) == true_values(PAPER, scenario())


def test_targets_follow_from_the_truth_where_none_are_stated():
    adding, true = protocol(enrolment={"max_added_arms": 1}), scenario("5", targets=None)
    truth = true_values(adding, true)
    assert targets_for(adding, true, truth) == Targets(graduate=("r2", "r3"), stop_safety=("r6", "r8"), added=("r3",))
    assert "r6 should graduate, but is unsafe" in target_notes(Targets(graduate=("r6",)), truth)[0]
