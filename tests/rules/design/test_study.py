import numpy as np
import pytest
from scipy import stats

from models.effort import Effort
from rules.arms import Decision
from rules.design.exposures import regimen_exposures
from rules.design.study_summary import example_trial, good_regimens, summarise_design, unconverged_percent
from rules.design.study_trial import DesignTrial, design_trial
from rules.design.toxic import toxic_scenario
from rules.simulation import simulate_trial, true_values
from rules.simulation.trial_result import TrialResult
from rules.simulation.truth import Truth
from tests.rules.simulation.examples import PAPER, protocol, scenario


def made(index, *analyses, checks=(), graduated_if_larger=()):
    """Each analysis is (day, patients on each arm, the decisions that it reached)."""
    decisions, steps = {"good": "continue", "bad": "continue"}, []
    for number, (day, n, new) in enumerate(analyses, 1):
        decisions |= {arm: "stop_safety" for arm, at in checks if at <= day} | new
        counts = {"n": n, "discharges": 0, "deaths": 0, "toxicities": 0}
        arms = {arm: counts | {"decision": d, "reason": "Why." if arm in new else None} for arm, d in decisions.items()}
        shares = {"control": 1} if "continue" in decisions.values() else {}
        kind = "final" if number == len(analyses) else "interim"
        steps.append({"kind": kind, "day": day, "enrolled": 3 * n, "arms": arms, "allocation": shares})
    final = {arm: counts | {"estimates": {}, "decision": decision} for arm, decision in decisions.items()}
    graduated = [arm for arm in decisions if decisions[arm] == "graduate"]
    return DesignTrial(
        trial=index,
        result={"trial": index, "enrolled": 3 * n, "duration_days": day, "arms": final},
        endings=[{"graduated": graduated, "enrolled": 3 * n}, {"graduated": graduated_if_larger, "enrolled": 90}],
        ending_of=[0, 1],
        analyses=steps,
        monitoring_stops=[{"arm": a, "day": at, "dosed": 3, "toxicities": 3, "reason": ""} for a, at in checks],
    )


TRIALS = [
    made(0, (50, 10, {"good": "stop_futility", "bad": "stop_safety"}), (60, 10, {})),
    made(1, (50, 10, {}), (100, 20, {"good": "graduate"}), checks=[("bad", 70)], graduated_if_larger=["good"]),
    made(2, (50, 10, {"bad": "graduate"}), (110, 20, {"good": "inconclusive"}), graduated_if_larger=["good"]),
    made(3, (50, 10, {"good": "graduate"}), (120, 20, {"bad": "stop_safety"}), graduated_if_larger=["good"]),
]


def test_unconverged_fits_are_a_share_of_all_analyses():
    results = [TrialResult(trial=0, analyses=analyses, unconverged_fits=bad) for analyses, bad in ((2, 1), (3, 0))]
    assert unconverged_percent([DesignTrial(trial=0, result=result) for result in results]) == 20


def test_the_summary_of_four_trials_matches_a_count_by_hand():
    found = summarise_design(TRIALS, [60, 90], ["good"], ["bad"])
    counts = {key: value["count"] for key, value in found.items() if isinstance(value, dict) and "count" in value}
    assert counts == {
        "false_graduation": 1,
        "power": 2,
        "unsafe_graduation": 1,
        "unsafe_arms_stopped": 3,
        "safe_arm_stopped": 0,
    }
    larger = found["by_sample_size"][1]
    exact = stats.binomtest(3, 4).proportion_ci(method="exact")
    assert (larger["maximum"], larger["power"]["percent"], larger["false_graduation"]["count"]) == (90, 75, 0)
    assert (larger["power"]["lower"], larger["power"]["upper"]) == pytest.approx(100 * np.array(exact), abs=1e-3)
    events = ("interim", "reached", "graduate", "stop_futility", "stop_safety", "stopped_by_monitoring", "last")
    assert [[step[event] for event in events] for step in found["stopping"]] == [
        [1, 100, 50, 25, 25, 0, 25],
        [None, 100, 25, 0, 25, 25, 0],
    ]
    unsafe = found["spread"]["patients_on_unsafe_arms"]
    assert (unsafe["mean"], unsafe["percentiles"]["0"], unsafe["percentiles"]["50"]) == (17.5, 10, 20)


def test_an_example_is_the_first_trial_of_its_kind_and_never_passes_off_another():
    works, fails = (example_trial(TRIALS, graduates, ["good"]) for graduates in (True, False))
    assert (works["trial"], works["alike"]["count"], fails["trial"], fails["alike"]["count"]) == (1, 2, 0, 1)
    assert example_trial(TRIALS[2:3], True, ["good"])["ending"] == "false_graduation"


def test_a_regimen_that_no_trial_can_open_is_not_among_the_good_ones():
    truth = Truth({}, unsafe=("r8",), effective=("r6", "r8", "r9"))
    assert good_regimens(PAPER, truth) == ["r6"]
    assert good_regimens(protocol(enrolment={"max_added_arms": 1}), truth) == ["r6", "r9"]


def test_each_sample_size_ends_as_its_own_simulation_does():
    sized = [protocol(enrolment={"maximum": n, "interim_every": 20}, monitoring={"each_event": True}) for n in (40, 28)]
    swept = design_trial(sized, scenario("3"), 5, 1, Effort.QUICK, True)
    alone = [TrialResult.of(1, simulate_trial(p, scenario("3"), "prop-rar", 5, 1, skip_saem=True)) for p in sized]
    assert swept.outcome == alone[0]
    for place, result in zip(swept.ending_of, alone, strict=True):
        ending = swept.endings[place]
        assert (set(ending.graduated), ending.enrolled) == (result.arms_with(Decision.GRADUATE), result.enrolled)
    assert {stop.arm for stop in swept.monitoring_stops} == {
        n for n, a in alone[0].arms.items() if a.stopped_by_monitoring
    }


def test_the_toxic_scenario_puts_the_top_arm_15_points_over_its_limit_and_spares_the_lowest():
    truth = true_values(PAPER, toxic_scenario(PAPER, scenario()))
    assert truth.probabilities["r8"]["acute_toxicity"] == pytest.approx(0.25 + 0.15, abs=0.005)
    assert "r8" in truth.unsafe and truth.probabilities["r2"]["acute_toxicity"] < 0.25 / 2


def test_exposure_is_dose_over_clearance_once_the_drug_has_gone():
    followed = protocol(toxicity={"follow_up_h": 1344})
    found = regimen_exposures(followed, scenario())["regimens"]["r5"]["total_auc"]
    clearance = stats.lognorm(s=0.4, scale=5)
    assert list(found.values()) == pytest.approx(4 * 200 / clearance.ppf([0.95, 0.5, 0.05]), rel=0.01)
