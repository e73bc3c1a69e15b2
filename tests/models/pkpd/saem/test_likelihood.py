import numpy as np
import pytest
from scipy.stats import norm

from models.effort import Effort
from models.pkpd.data import Observations, Subject
from models.pkpd.saem.fit_data import prepare_fit_data
from models.pkpd.saem.likelihood import log_likelihoods
from models.pkpd.saem.sampler import Proposals, advance_chains, no_shear
from models.pkpd.simd.vector import WIDTH
from models.pkpd.specification import PopulationModel, Structure
from tests.support.pkpd_cohorts import daily

TIME_H, VALUE = np.array([1, 4, 12, 24, 30.0]), np.array([1.1, 0.7, 0.6, 0.4, 0.3])
CENSORED, LOWER = np.array([0, 0, 1, 1, 1], dtype=bool), np.array([np.nan, np.nan, 0.5, np.nan, 0])
PHI = np.log([[5], [100]]) + 0.2 * np.random.default_rng(0).standard_normal((2, WIDTH))
ERRORS = {"additive": (0.1, 0), "proportional": (0, 0.2), "combined1": (0.1, 0.2), "combined2": (0.1, 0.2)}


def study_of(error):
    subject = Subject("1", daily(100, 1), Observations(TIME_H, VALUE, CENSORED, LOWER))
    return prepare_fit_data(PopulationModel(Structure("bolus"), error), [subject], Effort.FULL).study


def by_scipy(error, phi, a, b):
    cl, v = np.exp(phi)[:, :, None]
    f = 100 / v * np.exp(-cl / v * TIME_H)
    sample = norm(f, np.hypot(a, b * f) if error == "combined2" else a + b * f)
    between = sample.cdf(VALUE) - sample.cdf(np.nan_to_num(LOWER, nan=-np.inf))
    return np.where(CENSORED, np.log(between), sample.logpdf(VALUE)).sum(axis=1)


@pytest.mark.parametrize("error", ERRORS)
def test_measured_and_censored_values_have_scipys_likelihood(error):
    ours = log_likelihoods(study_of(error), np.array([ERRORS[error], (0, 0)], dtype=float), PHI[None, None])
    assert ours[0, 0] == pytest.approx(by_scipy(error, PHI, *ERRORS[error]), abs=1e-6)


@pytest.mark.parametrize("error", ERRORS)
def test_the_gradient_is_that_of_scipys_likelihood(error):
    (a, b), mean, none = ERRORS[error], np.zeros((1, 2)), np.empty(0)
    draws = np.empty((1, 0, 2, WIDTH)), np.empty((1, 0, WIDTH))
    still = Proposals(mean, np.eye(2)[None], no_shear(1), none, none, *draws)
    _, ours, _ = advance_chains(study_of(error), np.array([(a, b), (0.0, 0)]), mean, np.eye(2), still, PHI[None].copy())

    def moved(step):
        return by_scipy(error, PHI + step[:2, None], a * np.exp(step[2]), b * np.exp(step[3]))

    slopes = [(moved(step) - moved(-step)) / 2e-4 for step in 1e-4 * np.eye(4)[[True, True, a > 0, b > 0]]]
    assert ours[0] == pytest.approx(np.array(slopes), rel=1e-3, abs=1e-3)
