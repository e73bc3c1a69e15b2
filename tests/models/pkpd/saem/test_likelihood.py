from itertools import product

import numpy as np
import pytest
from scipy.stats import norm, t

from models.effort import Effort
from models.pkpd.data import Observations, Subject
from models.pkpd.saem.fit_data import prepare_fit_data
from models.pkpd.saem.likelihood import log_likelihoods
from models.pkpd.saem.sampler import Proposals, advance_chains, no_shear
from models.pkpd.simd.vector import WIDTH
from models.pkpd.specification import PopulationModel, Structure
from tests.support.pkpd_cohorts import daily

NONE = np.nan
TIME_H, VALUE, CENSORED, ABOVE, LOWER, UPPER = np.array(
    [
        (0.5, 0.9, 1, 1, NONE, NONE),
        (0.7, 0.9, 1, 1, 0.5, 1.2),
        (1, 1.1, 0, 0, NONE, 1.3),
        (4, 0.7, 0, 0, 0.65, NONE),
        (6, 0.8, 0, 0, NONE, NONE),
        (12, 0.6, 1, 0, 0.5, NONE),
        (24, 0.4, 1, 0, NONE, NONE),
        (30, 0.3, 1, 0, 0, NONE),
    ]
).T.copy()
CENSORED, ABOVE = CENSORED > 0, ABOVE > 0
PHI = np.log([[5], [100]]) + 0.2 * np.random.default_rng(0).standard_normal((2, WIDTH))
ERRORS = {"additive": (0.1, 0), "proportional": (0, 0.2), "combined1": (0.1, 0.2), "combined2": (0.1, 0.2)}
ERRORS["lognormal"] = (0.2, 0)
every_error_model = pytest.mark.parametrize(
    ("error", "residuals", "truncated"), list(product(ERRORS, ("normal", "student"), (False, True)))
)


def study_of(error, residuals, truncated, samples=None):
    samples = samples or Observations(TIME_H, VALUE, CENSORED, LOWER, UPPER, ABOVE, truncated)
    model = PopulationModel(Structure("bolus"), error, residuals=residuals)
    return prepare_fit_data(model, [Subject("1", daily(100, 1), samples)], Effort.FULL).study


def by_scipy(error, residuals, truncated, phi, a, b):
    cl, v = np.exp(phi)[:, :, None]
    f = 100 / v * np.exp(-cl / v * TIME_H)
    value, lower, upper = VALUE, np.nan_to_num(LOWER, nan=-np.inf), np.nan_to_num(UPPER, nan=np.inf)
    jacobian, scale = 0, np.hypot(a, b * f) if error == "combined2" else a + b * f
    if error == "lognormal":
        with np.errstate(divide="ignore"):
            f, value, lower, upper = np.log(f), np.log(value), np.log(np.maximum(lower, 0)), np.log(upper)
        jacobian = -value
    sample = t(4, f, scale) if residuals == "student" else norm(f, scale)
    between = np.where(ABOVE, sample.sf(value) - sample.sf(upper), sample.cdf(value) - sample.cdf(lower))
    each = np.where(CENSORED, np.log(np.where(CENSORED, between, 1)), sample.logpdf(value) + jacobian)
    return (each - truncated * np.log(sample.cdf(upper) - sample.cdf(lower))).sum(axis=1)


def gradient_and_information(study, a, b, phi):
    mean, none, draws = np.zeros((1, 2)), np.empty(0), (np.empty((1, 0, 2, WIDTH)), np.empty((1, 0, WIDTH)))
    still = Proposals(mean, np.eye(2)[None], no_shear(1), none, none, *draws)
    _, gradient, information = advance_chains(
        study, np.array([(a, b), (0.0, 0)]), mean, np.eye(2), still, phi[None] + 0
    )
    return gradient[0], information[0].sum(axis=0)


@every_error_model
def test_measured_censored_and_truncated_values_have_scipys_likelihood(error, residuals, truncated):
    terms = np.array([ERRORS[error], (0, 0)], dtype=float)
    ours = log_likelihoods(study_of(error, residuals, truncated), terms, PHI[None, None])
    assert ours[0, 0] == pytest.approx(by_scipy(error, residuals, truncated, PHI, *ERRORS[error]), abs=1e-6)


@every_error_model
def test_the_gradient_is_that_of_scipys_likelihood(error, residuals, truncated):
    a, b = ERRORS[error]
    ours, _ = gradient_and_information(study_of(error, residuals, truncated), a, b, PHI)

    def moved(step):
        return by_scipy(error, residuals, truncated, PHI + step[:2, None], a * np.exp(step[2]), b * np.exp(step[3]))

    slopes = [(moved(step) - moved(-step)) / 2e-4 for step in 1e-4 * np.eye(4)[[True, True, a > 0, b > 0]]]
    assert ours == pytest.approx(np.array(slopes), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize(
    ("error", "residuals", "floor"),
    [("proportional", "student", 0), ("lognormal", "student", 0), ("proportional", "normal", 0.6)],
)
def test_the_information_averages_to_the_variance_of_the_score(error, residuals, floor):
    f, phi, (a, b) = np.exp(-0.5), np.log([[5], [100]]).repeat(WIDTH, axis=1), ERRORS[error]
    law = t(4) if residuals == "student" else norm()
    lowest = law.cdf((floor - f) / (b * f)) if floor else 0
    z = law.ppf(lowest + (1 - lowest) * (np.arange(200) + 0.5) / 200)
    values = f * np.exp(a * z) if error == "lognormal" else f * (1 + b * z)
    scores, informations = [], []
    for value in values[values > 0]:
        sample = Observations(np.array([10.0]), np.array([value]), lower_limit=np.array([floor]), truncated=floor > 0)
        gradient, information = gradient_and_information(study_of(error, residuals, False, sample), a, b, phi)
        scores.append(gradient[:, 0])
        informations.append(information)
    assert np.mean(informations, axis=0).diagonal() == pytest.approx(np.var(scores, axis=0), rel=0.1)
