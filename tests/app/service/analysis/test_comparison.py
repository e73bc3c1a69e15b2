"""What a replay counts as a difference, on the result that version 1.0.0 stored."""

import copy
import json

import numpy as np
import pytest

from app.service.analysis.comparison import Comparer
from app.versions import software_versions
from tests.support.folders import ROOT

STORED = json.loads((ROOT / "tests/releases/1.0.0/readings.json").read_text())["analyses"][0]["result"]
CHECK = {"quantity": "r2.p_superior", "quadrature": 0.5, "nuts": 0.51, "mcse": 0.008, "tolerance": 0.03, "agrees": True}
EXACT = Comparer(["r2", "low dose"], sampled=False)


def changed(value, number, text):
    if isinstance(value, dict):
        return {key: changed(each, number, text) for key, each in value.items()}
    if isinstance(value, list):
        return [changed(each, number, text) for each in value]
    return number(value) if isinstance(value, float) else text(value) if isinstance(value, str) else value


def test_another_processor_s_last_digits_and_a_later_release_s_wording_and_additions_are_no_difference():
    now = changed(STORED, lambda x: x * (1 + 1e-7) + 1e-8, lambda text: "In other words." if " " in text else text)
    now |= {"warnings": ["A new warning.", *now["warnings"]], "alerts": [{"code": "more_deaths"}]}
    assert list(EXACT.differences(STORED, now)) == []


@pytest.mark.parametrize(
    ("key", "value"), [("decision", "graduate"), ("n", 99), ("p_superior", None), ("efficacy", None)]
)
def test_a_changed_decision_count_or_printed_digit_is_a_difference(key, value):
    now = copy.deepcopy(STORED)
    now["arms"]["r2"][key] = STORED["arms"]["r2"][key] + 0.0005 if key == "p_superior" else value
    (difference,) = EXACT.differences(STORED, now)
    assert difference.startswith(f"result.arms.r2.{key}: ")


def test_a_regimen_s_name_is_not_wording_and_a_lost_alert_is_a_difference():
    assert list(EXACT.differences({"add_arm": "low dose"}, {"add_arm": None}))
    alerts = [{"code": "more_deaths", "arm": arm, "holds": True} for arm in ("r2", "r6")]
    assert not list(EXACT.differences(alerts, alerts[::-1]))
    assert len(list(EXACT.differences(alerts, alerts[1:]))) == 1


def test_a_cross_check_s_sample_may_move_within_its_monte_carlo_error_but_its_quadrature_may_not():
    assert not list(EXACT.differences([CHECK], [CHECK | {"nuts": 0.485, "mcse": 0.009}]))
    assert list(EXACT.differences([CHECK], [CHECK | {"nuts": 0.4}]))
    assert list(EXACT.differences([CHECK], [CHECK | {"quadrature": 0.501}]))


def test_two_samples_of_one_posterior_match_and_those_of_two_do_not():
    rng, sampled = np.random.default_rng(1), Comparer([], sampled=True)

    def summarised(a, b):
        draws = rng.beta(a, b, 1000)
        lower, upper = np.quantile(draws, [0.025, 0.975])
        estimate = {"mean": float(draws.mean()), "lower": float(lower), "upper": float(upper)}
        return {"toxicity": estimate, "p_overdose": float(np.mean(draws > 0.15))}

    assert sum(bool(list(sampled.differences(summarised(2, 10), summarised(2, 10)))) for _ in range(200)) <= 1
    assert all(list(sampled.differences(summarised(2, 10), summarised(3, 10))) for _ in range(20))
    assert list(sampled.differences({"pkpd": {"cl": 20.0}}, {"pkpd": {"cl": 20.01}}))


def test_a_run_records_its_processor_and_its_compilers():
    assert all(software_versions()[name] for name in ("processor", "llvmlite", "pytensor"))
