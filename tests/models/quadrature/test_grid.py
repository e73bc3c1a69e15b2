import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import gammaln

from models.distributions import Normal
from models.effort import Effort
from models.quadrature import Axis, QuadratureError, integrate, place_grid, summarise, to_weighted_points

GUESS = Normal(0, 1)
TOLERANCE = {Effort.FULL: 0.002, Effort.QUICK: 0.01}


@pytest.mark.parametrize("effort", Effort)
def test_a_correlated_normal_far_from_the_guess_matches_its_closed_form(effort):
    mean, sd = np.array([40.0, -7.0, 0.3]), np.array([0.002, 30.0, 0.5])
    correlation = np.array([[1, 0.95, -0.5], [0.95, 1, -0.4], [-0.5, -0.4, 1]])
    normal = stats.multivariate_normal(cov=correlation)

    def log_density(*values):
        scores = (np.stack(np.broadcast_arrays(*values), axis=-1) - mean) / sd
        return normal.logpdf(scores) - np.log(sd).sum() + 12.5

    joint, log_evidence = integrate(log_density, [GUESS] * 3, effort)
    total = ((joint.points.T - mean) / sd).sum(axis=1)
    limits = np.array([-3.0, 0.2, 1.5])
    assert log_evidence == pytest.approx(12.5, abs=TOLERANCE[effort])
    expected = stats.norm.sf(limits / np.sqrt(correlation.sum()))
    assert joint.probability(total > limits[:, None]) == pytest.approx(expected, abs=TOLERANCE[effort])


@pytest.mark.parametrize("effort", Effort)
def test_the_grid_follows_a_bend_and_a_funnel(effort):
    def log_density(x, y, z):
        return stats.norm.logpdf(x) + stats.norm.logpdf(y, x**2, 0.05) + stats.norm.logpdf(z, 0, np.exp(x))

    joint, log_evidence = integrate(log_density, [GUESS] * 3, effort)
    x, y, z = joint.points
    found = joint.probability(np.array([y - x**2 < 0.05, z / np.exp(x) < -0.5]))
    assert log_evidence == pytest.approx(0, abs=TOLERANCE[effort])
    assert found == pytest.approx(stats.norm.cdf([1, -0.5]), abs=TOLERANCE[effort])


@pytest.mark.parametrize("effort", Effort)
@given(shape=st.floats(0.05, 1e4), shift=st.floats(-200, 200))
def test_a_skewed_density_with_a_cliff_matches_the_log_gamma(effort, shape, shift):
    joint, log_evidence = integrate(lambda x: shape * (x - shift) - np.exp(np.minimum(x - shift, 600)), [GUESS], effort)
    (summary,) = summarise(joint.points - shift, joint.weights)
    assert log_evidence == pytest.approx(gammaln(shape), abs=TOLERANCE[effort])
    assert stats.loggamma.cdf([summary.lower, summary.upper], shape) == pytest.approx([0.025, 0.975], abs=0.002)


@pytest.mark.parametrize("effort", Effort)
def test_two_peaks_keep_their_shares(effort):
    def log_density(x):
        return np.logaddexp(np.log(0.8) + stats.norm.logpdf(x, -3, 1), np.log(0.2) + stats.norm.logpdf(x, 3, 0.3))

    joint, _ = integrate(log_density, [GUESS], effort)
    assert joint.probability(joint.points > 1.5) == pytest.approx([0.2], abs=TOLERANCE[effort])


@pytest.mark.parametrize("effort", Effort)
@pytest.mark.parametrize("mean", [-9.0, 0.3, 3.0, 4.8, 7.0, 20.0])
def test_the_chance_of_a_negative_value_is_right_however_small(effort, mean):
    joint = to_weighted_points(
        [place_grid(Axis(0, 1, lambda x: stats.norm.logpdf(x, mean)), effort)], effort, exact_sign=True
    )
    found = joint.probability(np.array([joint.points[0] < 0, joint.points[0] > 0]))
    assert np.log(found) == pytest.approx(stats.norm.logcdf([-mean, mean]), rel=0.01, abs=0.002)


@pytest.mark.parametrize(
    "log_density",
    [lambda x: 0 * x, lambda x: x, lambda x: np.where(x > 2, np.nan, -(x**2)), lambda x: np.full(x.shape, -np.inf)],
    ids=["flat", "rising", "not a number", "impossible"],
)
def test_a_density_with_no_integral_is_refused(log_density):
    with pytest.raises(QuadratureError):
        integrate(log_density, [GUESS], Effort.QUICK)


@given(st.integers(0, 1000), st.integers(1, 500), st.sampled_from([0.0, 1.0, 40.0]), st.booleans())
def test_summaries_match_numpy(seed, count, spread, tied):
    rng = np.random.default_rng(seed)
    normals = rng.standard_normal(count)
    values, weights = np.exp(spread * (normals.round() if tied else normals)), rng.dirichlet(np.ones(count))
    (summary,) = summarise(values[None], weights)
    assert summary.mean == pytest.approx(values @ weights)
    assert [summary.lower, summary.upper] == list(
        np.quantile(values, [0.025, 0.975], weights=weights, method="inverted_cdf")
    )
