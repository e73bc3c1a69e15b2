import json
import math

import pytest
import yaml
from pydantic import ValidationError

from app.simulation.calibration_request import CalibrationRequest
from app.simulation.request import SimulationRequest
from rules.protocol import Protocol
from rules.simulation import Scenario, builtin_scenario, default_protocol, solve_outcomes, true_values
from rules.simulation.catalogue import builtin_scenario_yaml

PAPER = default_protocol(builtin_scenario("1"))
SETS = {"control_discharge": "scale_h", "acute_toxicity": "alpha0", "cumulative_toxicity": "alpha2", "gain": "beta"}


def stated(name, **outcomes):
    tree = yaml.safe_load(builtin_scenario_yaml(name)) | {"outcomes": outcomes, "targets": None}
    for key in outcomes:
        tree["toxicity" if "toxicity" in key else "efficacy"].pop(SETS.get(key, "beta"), None)
    return tree


def solved(tree, protocol=PAPER):
    return solve_outcomes(protocol, Scenario.model_validate(tree))


def test_control_discharge_gives_the_weibull_scale_in_closed_form():
    true = solved(stated("1", control_discharge={"value": 0.75, "within_h": 672})).efficacy
    assert true.scale_h == pytest.approx(672 / math.log(4) ** (1 / true.shape), rel=1e-3)


def test_a_scenario_s_own_truth_gives_its_coefficients_back():
    scenario = builtin_scenario("1")
    two = PAPER.model_copy(update={"regimens": {name: PAPER.regimens[name] for name in ("r5", "r6")}})
    truth = true_values(two, scenario).probabilities
    outcomes = {key: {"value": truth["r6"][key], "regimen": "r6"} for key in ("efficacy", "cumulative_toxicity")}
    found = solved(stated("1", acute_toxicity=truth["r5"]["acute_toxicity"], **outcomes), two)
    assert found.toxicity.model_dump() == pytest.approx(scenario.toxicity.model_dump(), abs=0.005)
    assert found.efficacy.beta == pytest.approx(scenario.efficacy.beta, abs=0.005)


def test_outcomes_hold_with_severity_sites_deaths_and_doses_that_stop_at_discharge():
    tree = stated("icu-works", control_discharge=0.6, gain=0.12, acute_toxicity=0.04, cumulative_toxicity=0.1)
    document = default_protocol(builtin_scenario("icu-works")).model_dump()
    regimen = {"dose_mg": 200, "every_h": 24, "doses": 5, "stop_at_discharge": True}
    protocol = Protocol.model_validate(document | {"regimens": {"r5": regimen}, "starting_regimens": ["r5"]})
    truth = true_values(protocol, solved(tree, protocol)).probabilities
    assert truth["control"] == pytest.approx({"efficacy": 0.6, "mortality": 0.08}, abs=5e-4)
    found = [truth["r5"][key] for key in ("gain", "acute_toxicity", "cumulative_toxicity")]
    assert found == pytest.approx([0.12, 0.04, 0.1], abs=5e-4)


def test_no_gain_is_an_inert_drug():
    assert solved(stated("1", gain=0)).efficacy.beta == 0


@pytest.mark.parametrize(
    ("name", "outcomes", "message"),
    [
        ("1", {"gain": 0.7}, r"outcomes.gain\n.*the nearest is 0.500"),
        ("icu-null", {"control_discharge": 0.95}, r"outcomes.control_discharge\n.*the nearest is 0.92"),
        ("1", {"cumulative_toxicity": 0.01}, r"outcomes.cumulative_toxicity\n.*its acute toxicity"),
        ("1", {"acute_toxicity": 0.2, "cumulative_toxicity": 0.1}, "is below acute toxicity"),
        ("1", {"gain": {"value": 0.1, "regimen": "control"}}, "is not one of the protocol's regimens"),
        ("1", {"gain": 0.1, "efficacy": 0.6}, "give only one"),
        ("1", {"control_discharge": 75}, "less than 1"),
    ],
)
def test_an_outcome_that_cannot_hold_is_refused(name, outcomes, message):
    with pytest.raises(ValidationError, match=message):
        solved(stated(name, **outcomes))


def test_a_coefficient_is_given_or_stated_but_never_both_or_neither():
    with pytest.raises(ValidationError, match=r"is needed, or else outcomes\.gain"):
        Scenario.model_validate(stated("1", gain=0.1) | {"outcomes": None})
    with pytest.raises(ValidationError, match=r"cannot be given with outcomes\.gain"):
        Scenario.model_validate(stated("1") | {"outcomes": {"gain": 0.1}})
    with pytest.raises(ValueError, match="solve_outcomes"):
        true_values(PAPER, Scenario.model_validate(stated("icu-null", control_discharge=0.5)))


def test_requests_hold_the_solved_scenario_so_a_saved_run_needs_no_solving():
    tree = stated("1", control_discharge=0.4)
    request = SimulationRequest(scenario=tree, trials=1, seed=1).pinned()
    saved = json.loads(request.model_dump_json())
    assert "outcomes" not in saved["scenario"]
    assert SimulationRequest.model_validate(saved).scenario == request.scenario == solved(tree)
    calibration = CalibrationRequest(protocol=PAPER, null=["null"], alternative=[tree], false_graduation=0.1, seed=1)
    assert calibration.alternative == (request.scenario,)
