"""The fit against the exact likelihood, integrated on a grid and maximised by SciPy."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

from models.effort import Effort
from models.pkpd.fit import fit
from models.pkpd.population import Population
from models.pkpd.specification import PopulationModel, Structure
from tests.support.pkpd_cohorts import daily, simulate_subjects

# Three noisy samples, some censored, leave each patient's posterior wide and far from normal.
MODEL = PopulationModel(Structure("bolus"), "proportional", correlated=(("cl", "v"),))
TRUTH = {"cl": 5, "v": 100, "omega_cl": 0.5, "omega_v": 0.4, "corr_cl_v": 0.3, "pk_proportional": 0.25}
TIME_H = np.array([1, 10, 30.0])
SUBJECTS = simulate_subjects(
    Population(MODEL, TRUTH),
    40,
    np.random.default_rng(0),
    regimens=[daily(100, 1)],
    sampling_h={"pk": TIME_H},
    pk_lloq=0.12,
)
GRID = np.stack(np.meshgrid(*np.log([[5], [100]]) + np.linspace(-2.5, 2.5, 61)), axis=-1).reshape(-1, 2)


def log_likelihood_of_data(phi, b, subjects=SUBJECTS):
    cl, v = np.exp(phi).T[..., None]
    f = 100 / v * np.exp(-cl / v * TIME_H)
    value, censored = (np.array([getattr(s.pk, name) for s in subjects])[:, None] for name in ("value", "censored"))
    z = (value - f) / (b * f)
    terms = -0.5 * z**2 - np.log(b * f * np.sqrt(2 * np.pi))
    terms[censored[:, 0].nonzero()[0], :, censored[:, 0].nonzero()[1]] = norm.logcdf(z.swapaxes(1, 2)[censored[:, 0]])
    return terms.sum(axis=2)


on_grid = cache(lambda b: log_likelihood_of_data(GRID, b))


def prior(cl, v, omega_cl, omega_v, correlation):
    shared = correlation * omega_cl * omega_v
    return multivariate_normal(np.log([cl, v]), [[omega_cl**2, shared], [shared, omega_v**2]])


def deviance(values):
    log_cell = 2 * np.log(5 / 60)
    return -2 * logsumexp(on_grid(values[5]) + prior(*values[:5]).logpdf(GRID) + log_cell, axis=1).sum()


@pytest.fixture(scope="module")
def exact():
    """The maximum, and standard errors from the likelihood's curvature there."""
    scale = np.array(list(TRUTH.values()))
    best = scale * minimize(lambda x: deviance(x * scale), np.ones(6), bounds=[(0.3, 3)] * 6, tol=1e-9).x
    steps = np.diag(0.01 * scale)
    differences = [
        [sum(s * t * deviance(best + s * a + t * b) for s in (1, -1) for t in (1, -1)) for b in steps] for a in steps
    ]
    return best, 0.01 * scale * np.sqrt(np.linalg.inv(np.array(differences) / 8).diagonal())


@pytest.fixture(scope="module")
def fitted():
    return fit(MODEL, SUBJECTS, None, 1)


@pytest.mark.parametrize(("effort", "standard_errors"), [(Effort.FULL, 0.1), (Effort.QUICK, 0.3)])
def test_saem_finds_the_exact_maximum(exact, effort, standard_errors):
    best, se = exact
    found = np.array(list(fit(MODEL, SUBJECTS, None, 2, effort).population.values.values()))
    assert np.abs((found - best) / se).max() < standard_errors


def test_standard_errors_match_the_exact_curvature(exact, fitted):
    assert [value.se for value in fitted.summary.parameters.values()] == pytest.approx(exact[1], rel=0.15)


def test_importance_sampling_gives_the_exact_likelihood(fitted):
    summary, expected = fitted.summary, deviance(list(fitted.population.values.values()))
    assert summary.minus_2_log_likelihood == pytest.approx(expected, abs=0.5)
    assert summary.aic == pytest.approx(summary.minus_2_log_likelihood + 12)
    assert summary.bic == pytest.approx(summary.minus_2_log_likelihood + 6 * np.log(40))


def test_individual_parameters_are_scipys_conditional_modes(fitted):
    *values, b = fitted.population.values.values()
    for subject, ours in zip(SUBJECTS[:8], fitted.individual, strict=False):

        def loss(phi, subject=subject):
            return -log_likelihood_of_data(phi[None], b, [subject]).item() - prior(*values).logpdf(phi)

        assert ours == pytest.approx(np.exp(minimize(loss, np.log([5, 100])).x), rel=1e-3)
    shrinkage = 1 - np.log(fitted.individual).std(axis=0) / values[2:4]
    assert list(fitted.summary.shrinkage.values()) == pytest.approx(shrinkage)


@pytest.mark.parametrize("omega_v", [0, 1e-300, 1e-4, 1e-3])
def test_an_omega_fixed_near_zero_gives_the_exact_maximum_without_that_variability(omega_v):
    log_cl, log_cell = np.log(5) + np.linspace(-3, 3, 241), np.log(6 / 240)

    def without_variability(x):
        phi = np.column_stack([log_cl, np.full(len(log_cl), x[1])])
        log_prior = norm.logpdf(log_cl, x[0], np.exp(x[2]))
        return -2 * logsumexp(log_likelihood_of_data(phi, np.exp(x[3])) + log_prior + log_cell, axis=1).sum()

    best = minimize(without_variability, np.log([5, 100, 0.5, 0.4]))
    summary = fit(replace(MODEL, correlated=(), fixed={"omega_v": omega_v}), SUBJECTS, None, 1).summary
    assert summary.converged and summary.minus_2_log_likelihood == pytest.approx(best.fun, abs=0.5)
    assert summary.parameters["v"].estimate == pytest.approx(np.exp(best.x[1]), rel=0.01)
