import numpy as np
import pytest

from models.pkpd.population import Population
from models.pkpd.specification import CovariateEffect, PopulationModel, Structure, Turnover

EFFECTS = (CovariateEffect("cl", "weight_kg", 70, coefficient=0.75), CovariateEffect("v", "female", 0, "exponential"))
MODEL = PopulationModel(Structure(), "combined1", None, EFFECTS, {"ka": 1.5}, ("ka",), (("cl", "v"),))
VALUES = {"cl": 5, "v": 100, "omega_cl": 0.4, "omega_v": 0.2, "corr_cl_v": 0.6, "beta_v_female": -0.2}
POPULATION = Population(MODEL, VALUES)


def test_covariates_scale_the_typical_values():
    expected = [1.5, 5 * 0.5**0.75, 100 * np.exp(-0.2)]
    assert POPULATION.typical({"weight_kg": 35, "female": 1}) == pytest.approx(expected)


@pytest.mark.parametrize("covariates", [None, {}, {"weight_kg": np.nan}, {"weight_kg": 0}])
def test_a_missing_covariate_is_at_its_reference(covariates):
    assert POPULATION.typical(covariates) == pytest.approx([1.5, 5, 100])


def test_draws_have_the_stated_covariance():
    logs = np.log(POPULATION.draw([{}] * 40_000, np.random.default_rng(0)))
    assert np.cov(logs.T) == pytest.approx(np.array([[0, 0, 0], [0, 0.16, 0.048], [0, 0.048, 0.04]]), abs=0.003)


def test_representatives_give_the_log_normal_mean():
    nodes = POPULATION.representatives(128)
    assert (nodes[:, 1] / nodes[:, 2]).mean() == pytest.approx(0.05 * np.exp((0.16 + 0.04 - 0.096) / 2), rel=1e-3)


def test_representatives_average_over_the_enrolled_patients_in_any_order():
    weights = np.random.default_rng(0).uniform(40, 140, 50)
    enrolled = [{"weight_kg": weight} for weight in weights]
    nodes = POPULATION.representatives(128, enrolled)
    assert nodes[:, 1].mean() == pytest.approx(5 * np.exp(0.08) * np.mean((weights / 70) ** 0.75), rel=0.01)
    assert np.array_equal(nodes, POPULATION.representatives(128, enrolled[::-1]))


@pytest.mark.parametrize("n", [1, 2, 3, 50])
def test_any_number_of_representatives_is_centred(n):
    assert np.log(POPULATION.representatives(n)).mean(axis=0) == pytest.approx(np.log([1.5, 5, 100]))


@pytest.mark.parametrize(("error", "sd"), [("additive", 3), ("proportional", 4), ("combined1", 7), ("combined2", 5)])
def test_each_error_model_has_its_sd_and_ignores_terms_that_it_lacks(error, sd):
    population = Population(PopulationModel(Structure(), error), {"pk_additive": 3, "pk_proportional": 0.2})
    assert population.measure("pk", np.full(40_000, 20.0), np.random.default_rng(0)).std() == pytest.approx(
        sd, rel=0.02
    )


def test_an_inhibitory_imax_never_passes_one():
    model = PopulationModel(Structure("bolus", turnover=Turnover(imax=None)), "additive", "additive")
    values = dict.fromkeys(model.structure.parameters, 0.9) | {"omega_imax": 2}
    imax = Population(model, values).draw([{}] * 5000, np.random.default_rng(0))[:, -1]
    assert imax.max() < 1 and np.median(imax) == pytest.approx(0.9, abs=0.01)
