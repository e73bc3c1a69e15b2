from collections import defaultdict
from dataclasses import replace
from types import SimpleNamespace

import pytest

from models.distributions import Summary
from rules.analysis.cross_check import compare_engines
from rules.analysis.evidence import Evidence
from rules.analysis.result import RegimenEstimates

HEALTHY = {"r_hat": 1.0, "effective_sample_size": 2000, "divergences": 0}


def evidence(mean=0.3, probability=0.5, weight=0.5):
    summary = Summary(0.3, 0, 1)
    regimen = RegimenEstimates(
        acute_toxicity=summary,
        cumulative_toxicity=replace(summary, mean=mean),
        p_acute_overdose=0.5,
        p_cumulative_overdose=0.5,
        efficacy=summary,
        gain=summary,
        p_superior=probability,
    )
    return Evidence({"r2": regimen}, summary, rank=tuple, model_weights={"pd": weight})


def check(nuts, mcse=0.001, **health):
    sampled = SimpleNamespace(mcse=defaultdict(lambda: mcse), health={"pd": SimpleNamespace(**HEALTHY | health)})
    return compare_engines(evidence(), nuts, sampled)


@pytest.mark.parametrize(
    ("within", "beyond", "quantity"),
    [
        ({"mean": 0.309}, {"mean": 0.311}, "r2.cumulative_toxicity"),
        ({"probability": 0.471}, {"probability": 0.469}, "r2.p_superior"),
        ({"weight": 0.549}, {"weight": 0.551}, "model_weights.pd"),
    ],
)
def test_the_check_fails_beyond_both_the_tolerance_and_four_monte_carlo_errors(within, beyond, quantity):
    assert check(evidence(**within)).passed
    assert check(evidence(**beyond), mcse=0.013).passed
    failed = check(evidence(**beyond))
    assert not failed.passed
    assert [failure.split()[0] for failure in failed.failures] == [quantity]


@pytest.mark.parametrize("health", [{"r_hat": 1.2}, {"effective_sample_size": 30}, {"divergences": 200}])
def test_a_poor_sample_vouches_for_nothing(health):
    assert not check(evidence(), **health).passed
