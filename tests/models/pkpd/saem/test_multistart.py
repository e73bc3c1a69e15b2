from dataclasses import replace

import numpy as np
import pytest

from models.effort import Effort
from models.pkpd.data import Dosing, Reset
from models.pkpd.fit import fit
from models.pkpd.population import Population
from models.pkpd.saem import multistart
from models.pkpd.saem.runs import Runner
from models.pkpd.specification import CovariateEffect, PopulationModel, Structure
from tests.support.pkpd_cohorts import daily, simulate_subjects

VALUES = {"ka": 5, "cl": 20, "v": 100, "tlag": 0.3, "omega_ka": 0.4, "omega_cl": 0.3, "omega_v": 0.2}
VALUES |= {"pk_additive": 0.02, "pk_proportional": 0.1, "beta_cl_wt": 0.75}
PLAIN = PopulationModel(Structure(), "combined1")


def cohort(model, n=20, values=VALUES, regimen=daily(100, 1)):  # noqa: B008
    """Every patient has their own sampling times, and so adds kinks of their own."""
    rng, subjects = np.random.default_rng(0), []
    for k in range(n):
        sampling_h = {"pk": np.array([0.25, 0.5, 1, 2, 4, 6, 8]) * np.exp(rng.uniform(-0.3, 0.3, 7))}
        options = {"regimens": [regimen], "sampling_h": sampling_h, "covariates": [{"wt": 50.0 + 2 * k}]}
        subjects.append(replace(simulate_subjects(Population(model, values), 1, rng, **options)[0], id=str(k)))
    return subjects


@pytest.mark.parametrize(("seed", "effort"), [(1, Effort.FULL), (2, Effort.QUICK), (3, Effort.QUICK)])
def test_a_lag_with_no_variability_fits_at_least_as_well_as_the_true_lag(seed, effort):
    model = PopulationModel(Structure(lag=True), "combined1", no_variability=("tlag",))
    subjects = cohort(model)
    held = fit(replace(model, fixed={"tlag": 0.3}), subjects, None, 0, Effort.QUICK).summary
    found = fit(model, subjects, None, seed, effort).summary
    assert found.converged and found.minus_2_log_likelihood < held.minus_2_log_likelihood + 1
    assert found.parameters["tlag"].estimate == pytest.approx(0.3, abs=3 * found.parameters["tlag"].se)


@pytest.mark.parametrize("coefficient", [0.75, None])
def test_a_covariates_reference_only_rescales_the_typical_value(coefficient):
    def model(reference):
        return replace(PLAIN, covariates=(CovariateEffect("cl", "wt", reference, "power", coefficient),))

    subjects = cohort(model(70))
    near, far = (fit(model(at), subjects, None, 1, Effort.QUICK, always_centre=True) for at in (70, 1))
    beta = near.summary.parameters["beta_cl_wt"]
    assert far.summary.warnings == near.summary.warnings
    assert far.individual == pytest.approx(near.individual, rel=1e-3)
    assert far.population.values["cl"] == pytest.approx(near.population.values["cl"] / 70**beta.estimate, rel=1e-3)
    # 70 is close to the patients' mean, where the typical value and β are uncorrelated.
    near_cl, far_cl = (each.summary.parameters["cl"] for each in (near, far))
    expected = np.hypot(near_cl.se / near_cl.estimate, np.log(70) * (beta.se or 0))
    assert far_cl.se / far_cl.estimate == pytest.approx(expected, rel=0.02)
    assert fit(model(1), subjects, None, 1, Effort.QUICK).individual == pytest.approx(far.individual)


def test_a_fit_that_no_other_start_reaches_is_not_converged(monkeypatch):
    def lesser_maximum(search):
        runner = search.runner.holding(["cl", "omega_cl"])
        return runner.assessed(runner.run(runner.start({**search.values, "cl": 40, "omega_cl": 0.05})))

    subjects = cohort(PLAIN)
    assert fit(PLAIN, subjects, None, 1).summary.converged
    monkeypatch.setattr(multistart._Search, "_scattered", lesser_maximum)
    summary = fit(PLAIN, subjects, None, 1).summary
    assert not summary.converged and "Independent starts ended far apart" in summary.warnings[0]


def test_a_fit_that_a_nested_model_beats_is_mended_or_else_not_converged(monkeypatch):
    model = replace(PLAIN, covariates=(CovariateEffect("v", "wt", 70),))
    subjects = cohort(PLAIN)

    def stuck(search, values, schedule):
        runner = Runner.holding(search.runner, ["beta_v_wt"])
        return runner.run(runner.start({**values, "beta_v_wt": 3}), schedule)

    monkeypatch.setattr(multistart._Search, "run_from", stuck)
    mended = fit(model, subjects, None, 1).summary.parameters["beta_v_wt"]
    assert abs(mended.estimate) < 3 * mended.se
    monkeypatch.setattr(multistart._Search, "_consider", lambda *args, **options: None)
    summary = fit(model, subjects, None, 1).summary
    assert not summary.converged and any("with no estimated covariate effect" in text for text in summary.warnings)


def test_the_run_in_to_a_steady_state_grows_until_it_suits_the_half_life():
    model = PopulationModel(Structure("bolus"), "proportional", fixed={"v": 100, "omega_v": 0})
    values = {"cl": 0.2, "omega_cl": 0.1, "pk_proportional": 0.05}
    long_course = Dosing(np.arange(-3000, 1) * 12.0, np.full(3001, 100.0))
    steady = replace(daily(100, 1), resets=(Reset(0.0, 12.0, 100.0),))
    subjects = [replace(subject, dosing=steady) for subject in cohort(model, 12, values, long_course)]
    summary = fit(model, subjects, None, 1, Effort.QUICK).summary
    assert summary.converged and summary.parameters["cl"].estimate == pytest.approx(0.2, rel=0.08)
