from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

from models.effort import Effort
from models.toxicity import ToxicityData, ToxicityProblem, hazard_per_day, toxicity_by_quadrature
from tests.support.brute_force import largest_errors, toxicity_by_brute_force, toxicity_figures
from tests.support.posterior_problems import AWKWARD, TOXICITY_PRIORS, Truth, awkward_problems, simulate_problems


def problem_of(auc, survived_days, event_interval, reference_auc, regimen_auc, interval_days=None):
    """Each regimen has one population member."""
    days = np.array(interval_days or [1.0] * len(reference_auc))
    auc, survived = (np.array(rows, float).reshape(-1, len(days)) for rows in (auc, survived_days))
    data = ToxicityData(days, auc, survived, np.array(event_interval, int), np.array(reference_auc, float))
    return ToxicityProblem(data, TOXICITY_PRIORS, np.array(regimen_auc, float)[:, None], 0.25, 0.4)


def test_the_hazard_follows_the_formula():
    hazard = hazard_per_day(-2.0, 3.0, -1.0, np.array([[20.0, 10, 30], [0, 0, 20]]), np.array([10.0, 15, 5]))
    expected = [[8 * np.exp(-2), np.exp(-1) * 20 / 30, np.exp(-1) * 80 / 60], [0, 0, np.exp(-1)]]
    assert hazard == pytest.approx(np.array(expected))


@pytest.mark.parametrize("case", [name for name in AWKWARD if name != "1,000 patients"])
def test_quadrature_matches_brute_force(case):
    problem, _ = awkward_problems(case)
    expected = toxicity_by_brute_force(problem, 90 if case.startswith(("flat", "wide")) else 60)
    for effort, limit in {Effort.FULL: 0.002, Effort.QUICK: 0.005}.items():
        errors = largest_errors(toxicity_figures(toxicity_by_quadrature(problem, effort)), expected)
        assert max(errors["mean"], errors["probability"]) < limit
        assert errors["interval"] < 3 * limit


def test_20000_patients_give_back_the_true_parameters():
    truth = Truth(alpha0=-1.8, alpha1=2.0, alpha2=-2.5)
    posterior = toxicity_by_quadrature(simulate_problems(20_000, 1, truth)[0])
    for name, summary in posterior.parameters.items():
        sd = (summary.upper - summary.lower) / 3.92
        assert abs(summary.mean - getattr(truth, name)) < 3 * sd < 0.15


def test_one_interval_at_the_reference_exposure_matches_scipy():
    # Two events in an interval of half a day, which three patients survived and one was seen through a fifth of.
    problem = problem_of([7] * 6, [0, 0, 0.5, 0.5, 0.5, 0.1], [0, 0, -1, -1, -1, -1], [7], [[7]], [0.5])

    def density(alpha0):
        rate = np.exp(alpha0)
        return stats.norm.pdf(alpha0, -2.25, 1.5) * (1 - np.exp(-rate / 2)) ** 2 * np.exp(-1.6 * rate)

    total = quad(density, -15, 5)[0]
    (regimen,) = toxicity_by_quadrature(problem).regimens
    mean = quad(lambda alpha0: density(alpha0) * (1 - np.exp(-np.exp(alpha0) / 2)), -15, 5)[0] / total
    assert regimen.acute.mean == pytest.approx(mean, abs=1e-4)
    assert regimen.p_acute_overdose == pytest.approx(quad(density, np.log(-2 * np.log(0.75)), 5)[0] / total, abs=2e-4)
    assert regimen.cumulative == regimen.acute


def test_with_no_patients_the_posterior_is_the_prior():
    parameters = toxicity_by_quadrature(problem_of([], [], [], [1, 1], [[1, 1]])).parameters
    for name, prior in {
        "alpha0": stats.norm(-2.25, 1.5),
        "alpha1": stats.lognorm(1),
        "alpha2": stats.norm(-3.11, 2),
    }.items():
        expected = [prior.mean(), *prior.ppf([0.025, 0.975])]
        assert list(vars(parameters[name]).values()) == pytest.approx(expected, rel=0.002, abs=0.005)


def test_no_exposure_gives_no_toxicity_even_when_the_reference_has_none_later():
    problem = problem_of([[5, 0]], [[1, 1]], [-1], [5, 0], [[0, 0], [5, 0], [0, 3]])
    nothing, first_only, later_only = toxicity_by_quadrature(problem).regimens
    assert (nothing.cumulative.upper, nothing.p_cumulative_overdose) == (0, 0)
    assert first_only.cumulative == first_only.acute
    assert later_only.acute.upper == 0
    assert later_only.cumulative.upper == pytest.approx(1 - np.exp(-2 * np.exp(-3.11 + 1.96 * 2)), abs=1e-3)


def test_an_event_at_no_exposure_is_flagged_and_left_out():
    alone = problem_of([[5, 5]], [[1, 0]], [1], [5, 5], [[9, 9]])
    joined = problem_of([[5, 5], [0, 4], [0, 0]], [[1, 0], [0, 0], [1, 0]], [1, 0, 1], [5, 5], [[9, 9]])
    assert list(joined.data.unexplained_events) == [False, True, True]
    assert toxicity_by_quadrature(joined).regimens == toxicity_by_quadrature(alone).regimens


def test_splitting_intervals_that_add_no_exposure_changes_nothing():
    few = problem_of([[5, 6]], [[1, 199]], [-1], [5, 5], [[9, 9]], [1, 199])
    rest = [0] * 198
    many = problem_of([[5, 6, *rest]], [[1] * 200], [-1], [5, 5, *rest], [[9, 9, *rest]] * 100)
    (expected,), found = toxicity_by_quadrature(few).regimens, toxicity_by_quadrature(many).regimens
    assert [regimen.cumulative.mean for regimen in found] == pytest.approx([expected.cumulative.mean] * 100)


def test_the_search_recovers_when_every_one_of_400_patients_has_an_early_event():
    problem, _ = simulate_problems(400, 72, Truth(alpha0=5, alpha2=-40), members=16)
    assert toxicity_by_quadrature(problem, Effort.QUICK).regimens[4].acute.lower > 0.98


def test_draws_follow_the_posterior():
    posterior = toxicity_by_quadrature(awkward_problems("80 patients")[0])
    means = posterior.draw(20_000, np.random.default_rng(1)).mean(axis=0)
    assert means == pytest.approx(
        [posterior.parameters[name].mean for name in ("alpha0", "alpha1", "alpha2")], abs=0.02
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"auc": np.array([[np.nan, 1]])}, "auc holds a value that is not finite"),
        ({"auc": np.array([[-1.0, 1]])}, "auc holds -1"),
        ({"survived_days": np.ones((2, 2))}, "survived_days has shape"),
        ({"event_interval": np.array([2])}, "event_interval must be from -1 to 1"),
        ({"reference_auc": np.zeros(2)}, "no exposure in the first"),
    ],
)
def test_unusable_data_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        replace(problem_of([[5, 5]], [[1, 1]], [-1], [5, 5], [[9, 9]]).data, **change)
