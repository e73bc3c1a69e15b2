"""Each posterior against a plain Monte Carlo average over its prior, written straight from the model's formula."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from models.comparators.dice import DiceData, fit_dice
from models.comparators.magile import Group, probability_effective
from models.distributions import Normal
from models.effort import Effort

DRAWS = 1_000_000


@pytest.mark.parametrize("effort", Effort)
def test_dice_matches_monte_carlo(effort):
    doses = np.array(
        [[100, 100, 0], [200, 200, 200], [300, 300, 0], [300, 0, 0], [200, 200, 200], [100, 0, 0]] * 2, float
    )
    event, completed = np.array([-1, 2, 1, 0, -1, -1] * 2), np.array([3, 2, 1, 0, 2, 0] * 2)
    a, b, c = np.random.default_rng(1).normal([[-2], [0], [0]], [[1.5], [1], [1]], (3, DRAWS))

    def by_interval(dose, k):
        later = k / 3 * np.log(1 + dose[1:k].sum() / 200)
        return expit(a + np.exp(b) * np.log(dose[0] / 200) + np.exp(c) * later) if k else np.zeros(DRAWS)

    weights = np.ones(DRAWS)
    for dose, interval, survived in zip(doses, event, completed, strict=True):
        had_event = interval >= 0
        weights *= (
            by_interval(dose, interval + 1) - by_interval(dose, interval)
            if had_event
            else 1 - by_interval(dose, survived)
        )
    data = DiceData(doses, event, completed, np.array([200.0, 200, 0]))
    posterior = fit_dice(data, Normal(-2, 1.5), Normal(0, 1), Normal(0, 1), effort)
    for found, k in zip(posterior.toxicity(doses[2:3]), (1, 3), strict=True):
        expected = by_interval(doses[2], k)
        assert found[0] @ posterior.joint.weights == pytest.approx(np.average(expected, weights=weights), abs=0.005)
        tail = np.average(expected >= 0.5, weights=weights)
        error = np.sqrt(tail * (1 - tail) * (weights @ weights)) / weights.sum()
        assert posterior.joint.probability(found >= 0.5)[0] == pytest.approx(tail, abs=0.002 + 3 * error)


@pytest.mark.parametrize("control_h", [[60, 130, 144, 144, 144, 144], []])
def test_magile_matches_monte_carlo(control_h):
    arm, control = (Group(h := np.array(times, float), h < 144) for times in ([20, 45, 70, 100, 144, 144], control_h))
    rng = np.random.default_rng(1)
    scale = np.exp(rng.normal(5.25, 0.5, DRAWS))
    shape = stats.truncnorm.rvs(-1.3 / 2, np.inf, 1.3, 2, DRAWS, random_state=rng)

    def likelihood(group, ratio):
        cumulative = ratio * (group.exit_h[:, None] / scale) ** shape
        hazard = shape * cumulative / group.exit_h[:, None]
        return (hazard ** group.discharged[:, None] * np.exp(-cumulative)).prod(axis=0)

    no_effect, effect = (np.mean(likelihood(arm, ratio) * likelihood(control, 1)) for ratio in (1, 1.75))
    found = probability_effective(arm, control, Normal(5.25, 0.5), Normal(1.3, 2), Effort.QUICK)
    assert found == pytest.approx(effect / (effect + no_effect), abs=0.004)
