import numpy as np
import pytest
from numba import njit
from scipy.special import log_ndtr

from models.pkpd.simd.functions import aligned_empty, exp, log, log_normal_cdf
from models.pkpd.simd.vector import WIDTH, load, store


@njit
def _all_three(x):
    out = np.empty((3, *x.shape))
    for row in range(len(x)):
        store(out, (0, row), exp(load(x, row)))
        store(out, (1, row), log(load(x, row)))
        store(out, (2, row), log_normal_cdf(load(x, row)))
    return out


def applied(which, x):
    return _all_three(np.resize(x, (-(-len(x) // WIDTH), WIDTH)))[which].ravel()[: len(x)]


def test_exp_matches_numpy():
    x = np.concatenate([np.linspace(-700, 700, 4001), np.linspace(-1, 1, 1001)])
    assert applied(0, x) == pytest.approx(np.exp(x), rel=1e-13, abs=0)


def test_log_matches_numpy():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 4001), np.linspace(0.5, 2, 1001)])
    assert applied(1, x) == pytest.approx(np.log(x), rel=1e-14, abs=1e-15)


def test_the_normal_distribution_function_matches_scipy_far_into_its_tail():
    z = np.concatenate([-np.geomspace(1e-3, 1e4, 500), np.linspace(-8, 8, 1001)])
    assert applied(2, z) == pytest.approx(log_ndtr(z), rel=1e-9, abs=1e-10)


def test_extreme_arguments_give_finite_results():
    x = np.array([-np.inf, -1e308, -0.0, 0.0, 5e-324, 1e308, np.inf, np.nan])
    assert np.isfinite([applied(0, x), applied(1, x)]).all()


@njit
def _filled(rows):
    array = aligned_empty((rows, WIDTH))
    array[:] = rows
    return array


def test_aligned_arrays_start_on_a_cache_line_and_keep_their_memory():
    arrays = {rows: _filled(rows) for rows in range(1, 40)}
    for rows, array in arrays.items():
        assert array.ctypes.data % 64 == 0 and np.array_equal(array, np.full((rows, WIDTH), rows))
