import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rules.outcome_draws import event_h, onset_h

EDGES_H = np.array([0.0, 5, 24, 70, 144])


@given(st.floats(0.3, 4), st.floats(1e-6, 5), st.floats(0, 144))
def test_a_weibull_hazard_is_inverted_exactly_whatever_has_been_survived(shape, exponential, survived_h):
    expected = 100 * ((survived_h / 100) ** shape + exponential) ** (1 / shape)
    found = event_h(EDGES_H, (EDGES_H[None] / 100) ** shape, np.array([exponential]), np.array([survived_h]), shape)
    assert found[0] == (pytest.approx(expected) if expected <= 144 else np.inf)


def test_toxicity_hazards_are_per_day_and_an_interval_without_hazard_has_no_event():
    hazard = np.tile([0.5, 0.0, 0.25], (4, 1))
    found = onset_h(np.array([0.0, 24, 48, 96]), hazard, np.array([0.25, 0.5, 0.75, 1.01]))
    assert found.tolist() == pytest.approx([12, 24, 72, np.inf])
