import numpy as np
import pytest
from scipy import integrate, stats

from models.proportions import Beta, difference, event_probability, probability_higher


@pytest.mark.parametrize("counts", [(0, 0, 0, 0), (3, 9, 1, 14), (0, 10, 4, 10), (120, 800, 90, 800)])
def test_the_chance_of_more_deaths_matches_scipy_integration(counts):
    events, n, control_events, control_n = counts
    arm, control = (
        stats.beta(1 + events, 1 + n - events),
        stats.beta(1 + control_events, 1 + control_n - control_events),
    )
    expected, _ = integrate.quad(lambda p: control.pdf(p) * arm.sf(p), 0, 1, points=[control.mean()])
    assert probability_higher(*counts) == pytest.approx(expected, abs=1e-8)


def test_without_censoring_the_posterior_is_the_conjugate_beta():
    time = np.array([3.0, 3, 7, 144, 144, 144, 144])
    posterior = event_probability(time, np.array([True] * 4 + [False] * 3))
    assert (posterior.a, posterior.b) == pytest.approx((5, 4))


def test_under_censoring_the_posterior_centres_on_scipys_kaplan_meier():
    rng = np.random.default_rng(1)
    event_h, censored_h = rng.exponential(200, 4000), np.minimum(rng.uniform(0, 300, 4000), 144)
    time, event = np.minimum(event_h, censored_h), event_h <= censored_h
    curve = stats.ecdf(stats.CensoredData.right_censored(time, ~event)).cdf
    interval = curve.confidence_interval()
    posterior = event_probability(time, event)
    assert posterior.mean == pytest.approx(curve.evaluate(144), abs=1e-3)
    assert stats.beta(posterior.a, posterior.b).interval(0.95) == pytest.approx(
        (float(interval.low.evaluate(144)), float(interval.high.evaluate(144))), abs=1e-3
    )


def test_a_difference_of_proportions_matches_simulation():
    rng = np.random.default_rng(2)
    gaps = rng.beta(8, 3, 400_000) - rng.beta(6, 10, 400_000)
    summary, p_better = difference(Beta(8, 3), Beta(6, 10))
    assert (summary.lower, summary.upper) == pytest.approx(np.quantile(gaps, [0.025, 0.975]), abs=3e-3)
    assert (summary.mean, p_better) == pytest.approx((gaps.mean(), np.mean(gaps > 0)), abs=1e-3)
