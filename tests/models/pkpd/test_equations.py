import numpy as np
import pytest

from models.effort import Effort
from models.pkpd.data import Dosing
from models.pkpd.fit import fit
from models.pkpd.population import Population
from models.pkpd.structural.library import LIBRARY
from tests.support.pkpd_equations import TMDD_VALUES, tmdd_population, tmdd_subjects, wide_population, wide_subjects
from tests.support.pkpd_library import CASES, model_of, simulated


def assert_recovers(population, subjects, names):
    """From a start that is a third off, each typical value ends within four standard errors of the truth."""
    initial = {name: population.values[name] * (0.7, 1.3)[k % 2] for k, name in enumerate(names)}
    summary = fit(population.model, subjects, initial, 1, Effort.QUICK).summary
    assert summary.converged, summary.warnings
    for name in names:
        found = summary.parameters[name]
        assert abs(found.estimate - population.values[name]) < 4 * found.se < 4 * abs(population.values[name]), name


@pytest.mark.parametrize("name", LIBRARY)
def test_a_library_model_gets_back_its_own_parameters(name):
    assert_recovers(CASES[name].population, CASES[name].subjects(48, seed=1), LIBRARY[name].initial)


def test_a_stiff_model_gets_back_its_own_parameters():
    assert_recovers(tmdd_population(), tmdd_subjects(24, seed=1), TMDD_VALUES)


def test_25_parameters_and_seven_outputs_are_fitted():
    population = wide_population()
    assert len(population.model.parameters) == 25
    assert_recovers(population, wide_subjects(24, seed=1), population.model.parameters)


@pytest.mark.parametrize(("mean", "sd", "initial"), [(38, 0.3, 37), (-250, 40, 1), (0.002, 0.001, 0), (5e4, 2e4, 1e4)])
def test_a_normal_parameter_of_any_size_matches_the_analysis_of_variance(mean, sd, initial):
    model = model_of("y = level", {"y": "additive"}, {"level": initial}, normal=("level",))
    true = Population(model, {"level": mean, "omega_level": sd, "y_additive": sd / 2})
    subjects = simulated(true, [Dosing()] * 40, np.arange(4.0), np.random.default_rng(1))
    y = np.array([subject.observations("y").value for subject in subjects])
    within = y.var(axis=1, ddof=1).mean()
    found = fit(model, subjects, {"level": initial}, 1)
    values = found.population.values
    assert found.summary.converged, found.summary.warnings
    assert values["level"] == pytest.approx(y.mean(), abs=0.01 * sd)
    assert values["omega_level"] == pytest.approx(np.sqrt(y.mean(axis=1).var() - within / 4), rel=0.01)
    assert values["y_additive"] == pytest.approx(np.sqrt(within), rel=0.01)
    assert found.summary.parameters["level"].se == pytest.approx(y.mean(axis=1).std() / np.sqrt(40), rel=0.05)
    assert np.abs(found.individual[:, 0] - y.mean(axis=1)).max() < 0.3 * sd


def test_a_covariate_in_the_equations_matches_least_squares_and_is_not_reported():
    values, keys = {"base": 3.0, "slope": -0.1}, {"normal": ("base", "slope"), "no_variability": ("base", "slope")}
    model = model_of("y = base + slope * age", {"y": "additive"}, values, references={"age": 60}, **keys)
    rng = np.random.default_rng(1)
    age = rng.uniform(20, 90, 30)
    true = Population(model, values | {"y_additive": 0.5})
    subjects = simulated(true, [Dosing()] * 30, np.zeros(1), rng, [{"age": years} for years in age])
    slope, base = np.polyfit(age, [subject.observations("y").value[0] for subject in subjects], 1)
    found = fit(model, subjects, {"base": 1.0, "slope": 0.1}, 1).population.values
    assert found.keys() == {"base", "slope", "y_additive"}
    assert (found["base"], found["slope"]) == pytest.approx((base, slope), rel=0.005)


def test_equations_that_give_no_number_for_a_sample_do_not_converge():
    good = model_of("y = a / (t + 1)", {"y": "proportional"}, {"a": 1.0})
    true = Population(good, {"a": 1.0, "omega_a": 0.2, "y_proportional": 0.1})
    subjects = simulated(true, [Dosing()] * 8, np.arange(4.0), np.random.default_rng(1))
    summary = fit(model_of("y = a / t", {"y": "proportional"}, {"a": 1.0}), subjects, {"a": 1.0}, 1).summary
    assert not summary.converged and any("give no number" in warning for warning in summary.warnings)
