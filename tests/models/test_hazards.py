from decimal import Decimal, localcontext

import numpy as np
import pytest

from models.hazards import log_event_probability, log_population_hazard


@pytest.mark.parametrize("log_factor", [-200.0, -31.0, -2.0, 0.0, 4.0, 12.0])
@pytest.mark.parametrize("members", [[-1.0, 0.3, 0.5], [-400.0, 0.0, 0.1]])
def test_a_population_hazard_matches_arithmetic_to_300_digits(log_factor, members):
    with localcontext(prec=300):
        survival = sum((-(Decimal(log_factor) + Decimal(m)).exp()).exp() for m in members) / 3
        expected = float((-survival.ln()).ln())
    assert log_population_hazard(np.array([log_factor]), np.array(members))[0] == pytest.approx(expected, abs=1e-10)


def test_under_a_huge_hazard_only_the_least_exposed_member_counts():
    assert log_population_hazard(np.array([5000.0]), np.array([-1.0, 2.0]))[0] == pytest.approx(4999)


def test_the_log_chance_of_an_event_neither_underflows_nor_overflows():
    found = log_event_probability(np.array([-5000.0, 0.0, 5000.0]))
    assert found == pytest.approx([-5000, np.log(1 - np.exp(-1)), 0])
