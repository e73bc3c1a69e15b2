import numpy as np
import pytest
from scipy import stats

from models.pkpd.population import Population
from models.pkpd.specification import PopulationModel, Structure
from rules.simulation import simulate_trial
from rules.simulation.compatibility import conflicts
from tests.rules.simulation.examples import protocol, scenario

RENAL = {"parameter": "cl", "covariate": "renal", "form": "categorical", "reference": 1, "levels": [2, 3]}
KEYS = {"pk_error": "lognormal", "residuals": "student", "bioavailability": True, "covariates": [RENAL]}


def test_student_log_normal_errors_and_their_normal_scores_are_scipys():
    population = Population(PopulationModel(Structure(), "lognormal", residuals="student"), {"pk_additive": 0.3})
    z, predicted = np.array([-4.0, -1, 0, 0.5, 3]), np.full(5, 2.0)
    measured = population.with_error("pk", predicted, z)
    assert measured == pytest.approx(np.exp(stats.t(4, np.log(2), 0.3).ppf(stats.norm.cdf(z))))
    assert population.normal_score("pk", predicted, measured) == pytest.approx(z)


def test_a_trial_with_categories_bioavailability_and_heavy_tails_gets_its_values_back():
    truth = {"beta_cl_renal_2": -0.5, "beta_cl_renal_3": -1.0, "pk_additive": 0.2, "omega_f": 0.4}
    document = scenario().model_dump(exclude_unset=True)
    del document["pkpd"]["values"]["pk_proportional"]
    document["pkpd"] |= KEYS | {"values": document["pkpd"]["values"] | truth}
    document["covariates"] = {"renal": {"distribution": "categorical", "codes": [1, 2, 3], "shares": [0.4, 0.3, 0.3]}}
    true, fitted = type(scenario()).model_validate(document), protocol(pkpd=KEYS)
    found = simulate_trial(fitted, true, "prop-rar", seed=1).analyses[-1].pkpd.parameters
    for name, value in truth.items():
        assert abs(found[name].estimate - value) < 3 * found[name].se, name
    fewer = protocol(pkpd=KEYS | {"covariates": [RENAL | {"levels": [2]}]})
    assert [key for key, _ in conflicts(fewer, true)] == ["covariates.renal"]
