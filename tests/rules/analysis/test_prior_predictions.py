"""Prior predictions against plain Monte Carlo on the method's formulas, with the one-compartment closed form."""

import numpy as np
import pytest
import yaml
from scipy import stats

from models.effort import Effort
from rules.analysis.prior_predictions import prior_predictions
from rules.arms import Decision
from rules.protocol import Protocol

DRAWS = 100_000
TYPICAL = {"ka": 2.0, "cl": 5.0, "v": 100.0}


@pytest.fixture
def document(trials):
    """With no biomarker, so that the exposure model stands alone."""
    document = yaml.safe_load((trials / "toxic-arms" / "protocol.yaml").read_text())
    document["pkpd"] = {"route": "oral", "pk_error": "proportional", "initial": TYPICAL | {"omega_ka": 0.2}}
    del document["efficacy"]["model_weights"]
    return document


def auc(regimen, time_h, ka, cl, v):
    k, total = cl / v, 0
    for at_h in regimen["at_h"]:
        t = np.maximum(time_h - at_h, 0)
        total = total + regimen["dose_mg"] / cl * (1 - (ka * np.exp(-k * t) - k * np.exp(-ka * t)) / (ka - k))
    return total


def test_prior_means_match_monte_carlo(document):
    predicted = prior_predictions(Protocol.model_validate(document))
    rng, regimens = np.random.default_rng(1), document["regimens"]

    def normal(mean, sd):
        return rng.normal(mean, sd, (DRAWS, 1))

    patients = [TYPICAL[name] * np.exp(normal(0, omega)) for name, omega in (("ka", 0.2), ("cl", 0.4), ("v", 0.4))]
    alpha0, alpha1, alpha2 = normal(-2.25, 1.5), np.exp(normal(0, 1)), normal(-3.11, 2)
    scale_h, beta = np.exp(normal(5.25, 0.5)), normal(0.6, 1)
    shape = stats.truncnorm(-1.3 / 2, np.inf, 1.3, 2).rvs((DRAWS, 1), random_state=rng)
    days_h, steps_h = np.arange(1, 7) * 24.0, np.linspace(0, 144, 49)
    reference = auc(regimens["r5"], days_h, *TYPICAL.values())
    baseline = np.diff((steps_h / scale_h) ** shape)

    def agrees(summary, outcomes):
        return summary.mean == pytest.approx(outcomes.mean(), abs=4 * outcomes.std() / np.sqrt(DRAWS))

    assert agrees(predicted.control_efficacy, 1 - np.exp(-baseline.sum(axis=1)))
    for name in ("r1", "r9"):
        exposure = auc(regimens[name], days_h, *patients)
        first = np.exp(alpha0 + alpha1 * np.log(exposure[:, :1] / reference[0]))[:, 0]
        since = exposure[:, 1:] - exposure[:, :1]
        later = (np.exp(alpha2) * 2 * since / (since + reference[-1] - reference[0])).sum(axis=1)
        z = np.log1p(auc(regimens[name], (steps_h[1:] + steps_h[:-1]) / 2, *patients) / reference[-1])
        regimen = predicted.regimens[name]
        assert agrees(regimen.acute_toxicity, 1 - np.exp(-first))
        assert agrees(regimen.cumulative_toxicity, 1 - np.exp(-first - later))
        assert agrees(regimen.efficacy, 1 - np.exp(-(baseline * np.exp(beta * z)).sum(axis=1)))
    assert predicted.assumed == ("omega_cl", "omega_v")
    assert predicted.population == TYPICAL | {"omega_ka": 0.2, "omega_cl": 0.4, "omega_v": 0.4}


def test_without_variability_the_reference_regimens_chance_of_overdose_is_a_normal_tail(document):
    document["pkpd"] |= {"initial": TYPICAL, "fixed": {"omega_ka": 1e-6, "omega_cl": 1e-6, "omega_v": 1e-6}}
    predicted = prior_predictions(Protocol.model_validate(document))
    expected = stats.norm(-2.25, 1.5).sf(np.log(-np.log(1 - 0.25)))
    assert predicted.regimens["r5"].p_acute_overdose == pytest.approx(expected, abs=2e-3)
    assert predicted.assumed == ()


@pytest.mark.parametrize(
    ("alpha0", "beta", "decision"),
    [(2, 3, Decision.STOP_SAFETY), (-6, 3, Decision.GRADUATE), (-6, -1, Decision.STOP_FUTILITY)],
)
def test_strong_priors_decide_before_any_patient(document, alpha0, beta, decision):
    document["toxicity"]["priors"] |= {"alpha0": {"mean": alpha0, "sd": 0.1}, "alpha2": {"mean": -6, "sd": 0.1}}
    document["efficacy"]["priors"] |= {"beta_exposure": {"mean": beta, "sd": 0.1}, "shape": {"mean": 1.3, "sd": 0.1}}
    assert prior_predictions(Protocol.model_validate(document), Effort.QUICK).decisions["r5"] is decision
