import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from models.pkpd.saem.scoring import best_step


@given(st.integers(0, 10**6), st.integers(1, 12))
def test_the_bounded_step_matches_scipys_bounded_least_squares(seed, size):
    rng = np.random.default_rng(seed)
    design, target = rng.standard_normal((size + 1, size)), rng.standard_normal(size + 1)
    lower, upper = -rng.exponential(0.5, size) * rng.integers(2, size=size), rng.exponential(0.5, size)
    expected = lsq_linear(design, target, (lower, upper), method="bvls", tol=1e-14).x
    assert best_step(design.T @ target, design.T @ design, lower, upper) == pytest.approx(expected, abs=1e-6)
