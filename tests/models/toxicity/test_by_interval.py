import numpy as np
import pytest

from models.effort import Effort
from models.toxicity import hazard_per_day, toxicity_by_quadrature
from tests.support.posterior_problems import simulate_problems


def test_toxicity_by_interval_matches_a_direct_average_over_posterior_and_population():
    problem = simulate_problems(40, seed=1, effort=Effort.QUICK)[0]
    posterior, data = toxicity_by_quadrature(problem, Effort.QUICK), problem.data
    alpha0, alpha1, alpha2 = posterior.draw(4000, np.random.default_rng(1)).T[..., None]
    for regimen in (0, len(problem.regimen_auc) - 1):
        auc = np.broadcast_to(problem.regimen_auc[regimen], (4000, *problem.regimen_auc.shape[1:]))
        hazard = hazard_per_day(alpha0, alpha1, alpha2, auc, data.reference_auc) * data.interval_days
        direct = (1 - np.exp(-hazard.cumsum(axis=-1))).mean(axis=1)
        found = posterior.by_interval(regimen)
        assert [each.mean for each in found] == pytest.approx(direct.mean(axis=0), abs=0.006)
        assert [each.upper for each in found] == pytest.approx(np.quantile(direct, 0.975, axis=0), abs=0.02)
