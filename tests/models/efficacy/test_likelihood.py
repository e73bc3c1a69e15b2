from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import quad

from models.distributions import Normal
from models.efficacy import (
    EfficacyData,
    EfficacyProblem,
    WeibullModel,
    cumulative_hazard,
    efficacy_by_quadrature,
    log_likelihood,
    time_grid,
)
from models.effort import Effort
from tests.support.posterior_problems import EFFICACY_PRIORS
from tests.support.survival_references import gap_to_direct_integration, likelihood_peak, lung

GRID = time_grid(144.0)


def constant_covariate(z, exit_h, discharged):
    z = np.array(z, float)
    return EfficacyData(GRID, np.outer(z, np.ones_like(GRID.nodes_h)), np.array(exit_h, float), np.array(discharged), z)


def test_the_likelihood_peaks_at_rs_estimates_for_lung(shared):
    data, expected = lung(shared)
    found = likelihood_peak(data)
    assert (found.intercept, found.sigma) == pytest.approx((expected.intercept, expected.sigma), abs=1e-6)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=0.05)


def test_under_flat_priors_the_posterior_for_lung_centres_on_rs_estimates(shared):
    data, expected = lung(shared)
    priors = replace(EFFICACY_PRIORS["pd"], log_scale_h=Normal(0, 100), shape=Normal(1, 100))
    model = WeibullModel("flat", 1, priors, data, data.z[None, :1])
    parameters = efficacy_by_quadrature(EfficacyProblem((model,), 0.1)).parameters["flat"]
    assert np.log(parameters["scale_h"].mean) == pytest.approx(expected.intercept, abs=0.01)
    assert parameters["shape"].mean == pytest.approx(1 / expected.sigma, abs=0.01)


@pytest.mark.parametrize(("effort", "limit"), [(Effort.FULL, 1e-3), (Effort.QUICK, 5e-3)])
@pytest.mark.parametrize(("follow_up_h", "shape", "beta"), [(144, 1.3, 0.8), (144, 0.6, -1), (672, 1.3, 2), (6, 3, 1)])
def test_a_time_varying_covariate_matches_scipys_integration(effort, limit, follow_up_h, shape, beta):
    assert gap_to_direct_integration(follow_up_h, effort, shape, beta) < limit


@given(st.floats(20, 500), st.floats(0.1, 8), st.floats(-3, 3))
def test_a_constant_covariate_matches_scipys_weibull(scale_h, shape, beta):
    # Exits inside the first cell, on an edge, inside a later cell, and at both ends of follow-up.
    z, exit_h = np.array([0.5, 0, 1, -0.4, 0.7, 2]), np.array([0.1, 24, 24, 77.7, 144, 0])
    discharged = np.array([True, True, False, True, True, False])
    weibull = stats.weibull_min(shape, scale=scale_h * np.exp(-beta * z / shape))
    expected = np.where(discharged, weibull.logpdf(exit_h.clip(1e-9)), weibull.logsf(exit_h)).sum()
    assert log_likelihood(constant_covariate(z, exit_h, discharged), scale_h, shape, beta) == pytest.approx(expected)


def test_a_discharge_at_time_zero_counts_as_one_after_a_minute():
    found = log_likelihood(constant_covariate([0], [0], [True]), 190, 0.7, 1)
    assert found == pytest.approx(stats.weibull_min.logpdf(1 / 60, 0.7, scale=190))


def test_a_huge_shape_does_not_make_early_discharges_free():
    found = log_likelihood(constant_covariate([0, 0], [2, 3], [True, True]), 2.999, 5000, 0)
    expected = np.sum(np.log(5000 / 2.999) + 4999 * np.log(np.array([2, 3]) / 2.999)) - (3 / 2.999) ** 5000
    assert found == pytest.approx(expected)


def test_the_cumulative_hazard_matches_scipy_for_each_patients_own_parameters():
    scale_h, shape, beta = np.array([190.0, 60.0]), np.array([1.3, 0.8]), np.array([0.8, -0.5])
    found = cumulative_hazard(GRID, np.log1p(GRID.nodes_h / 30), scale_h, shape, beta)
    for row, (scale, nu, b) in enumerate(zip(scale_h, shape, beta, strict=True)):
        direct = quad(lambda t, s=scale, nu=nu, b=b: nu / s * (t / s) ** (nu - 1) * (1 + t / 30) ** b, 0, 144)[0]
        assert found[row, [0, -1]] == pytest.approx([0, direct], rel=1e-4)


@given(st.floats(1, 24 * 366), st.sampled_from(Effort))
def test_the_time_grid_covers_follow_up_with_a_bounded_number_of_cells(follow_up_h, effort):
    edges_h = time_grid(follow_up_h, effort).edges_h
    assert (edges_h[0], edges_h[-1]) == (0, follow_up_h)
    assert (np.diff(edges_h) > 0).all()
    assert len(edges_h) < 600


@pytest.mark.parametrize(
    ("z", "exit_h", "message"),
    [(np.inf, 5, "z holds a value that is not finite"), (0, -1, "exit_h holds -1"), (0, 145, "after the end")],
)
def test_unusable_data_are_refused(z, exit_h, message):
    with pytest.raises(ValueError, match=message):
        constant_covariate([z], [exit_h], [False])
