import numpy as np
import pytest
from scipy.special import expit

from models.effort import Effort
from models.quadrature import QuadratureError, interpolate

POINTS = np.random.default_rng(1).standard_normal((3, 2000))


def interpolated(function, points):
    def tabulate(*nodes):
        return function(*np.ix_(*nodes))[..., None]

    return interpolate(tabulate, points, [4] * len(points), lambda values, _: values, Effort.QUICK).values[0]


def test_a_cubic_is_reproduced_exactly():
    def cubic(x, y, z):
        return 1e-6 * (x**3 * y - y**2 * z + z**3)

    assert interpolated(cubic, POINTS) == pytest.approx(cubic(*POINTS), abs=1e-15)


@pytest.mark.parametrize("sd", [1, 5, 300])
def test_the_table_is_refined_or_given_up_until_the_error_is_small(sd):
    def ridge(x, y, z):
        return expit(2 * x - y + z / 2)

    assert np.abs(interpolated(ridge, sd * POINTS) - ridge(*sd * POINTS)).mean() < 2e-3


def test_a_value_that_is_not_finite_is_refused():
    with pytest.raises(QuadratureError):
        interpolated(lambda x, y: np.where(x + y > 1, np.nan, 0.0), POINTS[:2])
