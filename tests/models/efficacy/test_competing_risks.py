import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import logsumexp

from models.distributions import Normal
from models.efficacy import DEATH, DISCHARGE, CompetingRisksModel, EfficacyProblem, efficacy_by_quadrature, equal_pieces
from models.effort import Effort
from tests.support.competing_problems import cause_model, chances_of_leaving, competing_problem

needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R with its survival package")


def test_the_likelihood_is_the_piecewise_exponential_one_integrated_over_its_gamma_baselines():
    # Pieces are 3 h. The events at 3 h and at 0 h are in the first, and that at 4 h in the second.
    exit_h, happened = np.array([3.0, 4.0, 5.0, 0.0, 1.5]), np.array([True, True, False, True, False])
    share, events = np.array([[1, 1, 1, 0, 0.5], [0, 1 / 3, 2 / 3, 0, 0]]), ([0, 3], [1])
    rng = np.random.default_rng(1)
    z, x = rng.random((5, 48)), rng.standard_normal((5, 1))
    model = cause_model(DISCHARGE, exit_h, happened, z, x, [Normal(0, 1)] * 2)

    def piece(k, beta, gamma):
        ratio, prior = np.exp(beta * z[:, k] + gamma * x[:, 0]), stats.gamma(2 * 0.7 / 48, scale=1 / 2)
        return integrate.quad(
            lambda b: prior.pdf(b) * np.prod(b * ratio[events[k]]) * np.exp(-b * share[k] @ ratio), 0, 40
        )[0]

    points = np.array([[0.0, 0.0], [1.2, -0.7], [-2.0, 0.4]])
    expected = np.array([np.log(piece(0, *point) * piece(1, *point)) for point in points])
    found = model.log_likelihood(points.T)
    assert found - found[0] == pytest.approx(expected - expected[0], abs=1e-6)


@pytest.mark.parametrize("spread", [0.01, 2, 500])
def test_the_compiled_risk_sums_match_scipy_however_large_the_coefficients(spread):
    model = competing_problem(40, 1).models[0].discharge
    points = spread * np.random.default_rng(1).standard_normal((3, 20))
    eta = points[0] * model.z[..., None] + (model.x @ points[1:])[:, None]
    expected = np.logaddexp(np.log(2), logsumexp(eta, axis=0, b=model.cause.share[..., None]))
    assert model.log_rates(points) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "rates", [(0.7, 0.25), (0.0, 0.25), (30.0, 0.0)], ids=["usual", "no discharges", "all at once"]
)
def test_the_posterior_and_its_evidence_match_a_dense_grid(rates):
    model = competing_problem(30, 2, terms=1, rates=rates).models[0].discharge
    points = np.array(np.meshgrid(np.linspace(-7, 8, 101), np.linspace(-3, 3, 61))).reshape(2, -1)
    log_density = model.log_likelihood(points) + stats.norm([[0.6], [0]], [[1], [0.5]]).logpdf(points).sum(axis=0)
    log_total = logsumexp(log_density)
    for effort, tolerance in ((Effort.QUICK, 0.02), (Effort.FULL, 0.002)):
        found = model.posterior(effort)
        assert found.log_evidence == pytest.approx(log_total + np.log(0.15 * 0.1), abs=tolerance)
        expected = points @ np.exp(log_density - log_total)
        assert found.joint.points @ found.joint.weights == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(("effort", "noise"), [(Effort.QUICK, 0.015), (Effort.FULL, 0.006)])
def test_the_population_average_matches_the_sum_over_every_member_and_patient(effort, noise):
    problem = competing_problem(40, 3)
    model, posterior = problem.models[0], problem.models[0].posterior(effort)
    found, errors = posterior.at_points(0.1), []
    for point in np.argsort(-posterior.weights)[:160:4]:
        draw, x = posterior.draw(point), model.enrolled_x[:, None]
        discharge = draw.discharge_baseline * np.exp(x @ draw.discharge[1:])[..., None]
        death = draw.death_baseline * np.exp(x @ draw.death[1:])[..., None]
        control = chances_of_leaving(discharge, death)[0].mean()
        alive, dead = chances_of_leaving(
            discharge * np.exp(draw.discharge[0] * model.regimen_z[1]), death * np.exp(draw.death[0] * np.log(2))
        )
        gain = found.efficacy[1, point] - found.control[point]
        errors.append([gain - (alive.mean() - control), found.mortality[2, point] - dead.mean()])
    assert np.abs(np.mean(errors, axis=0)).max() < noise / 2
    assert np.std(errors, axis=0)[0] < noise


def test_with_no_patients_survival_is_the_laplace_transform_of_the_gamma_baselines():
    posterior = efficacy_by_quadrature(competing_problem(0, 1))
    assert 1 - posterior.control.mean - posterior.mortality[0].mean == pytest.approx(1.5 ** -(2 * 0.8), abs=0.003)


@pytest.mark.parametrize(("effort", "sds"), [(Effort.QUICK, 3), (Effort.FULL, 3), (Effort.FULL, 5)])
def test_a_small_chance_of_being_best_is_the_normal_tail(effort, sds):
    # With no effect on death, the lowest dose is best exactly when β is negative.
    problem = competing_problem(0, 1, beta=Normal(0.2 * sds, 0.2), theta=Normal(0, 1e-9))
    rankings = efficacy_by_quadrature(problem, effort).rankings([0, 1, 2])
    assert sum(p for order, p in rankings if order[0] == 0) == pytest.approx(stats.norm.sf(sds), rel=0.25)


def test_identical_regimens_are_equally_likely_to_be_best():
    model = competing_problem(20, 1).models[0]
    twins = replace(model, regimen_z=model.regimen_z[[1, 1]], regimen_exposure=model.regimen_exposure[[1, 1]])
    rankings = efficacy_by_quadrature(EfficacyProblem((twins,), 0.1), Effort.QUICK).rankings([0, 1])
    assert dict(rankings) == pytest.approx({(0, 1): 0.5, (1, 0): 0.5})


def test_simulated_stays_follow_the_curves_which_end_at_the_estimates():
    problem = competing_problem(40, 1, terms=0)
    posterior, rng, models = efficacy_by_quadrature(problem), np.random.default_rng(1), problem.models
    curves = posterior.curves([0, 72, 144])[3]
    assert curves.discharge[0].upper == curves.death[0].upper == 0
    assert curves.discharge[2].mean == pytest.approx(posterior.regimens[2].efficacy.mean, abs=0.004)
    assert curves.death[2].mean == pytest.approx(posterior.mortality[3].mean, abs=0.004)
    z, chances = {model.name: model.regimen_z[2] for model in models}, []
    for name, draw in posterior.draw(1000, rng):
        hazards = draw.hazards(models[0].grid, z[name], np.full(128, np.log(2.5)), np.zeros((128, 0)))
        chances.append(chances_of_leaving(np.diff(hazards.discharge)[:, :24], np.diff(hazards.death)[:, :24]))
    assert np.mean(chances, axis=(0, 2)) == pytest.approx([curves.discharge[1].mean, curves.death[1].mean], abs=0.012)


R_FITS = """
library(survival)
d <- read.table(commandArgs(TRUE)[1], header = TRUE)
d$status[d$time > 48] <- 0
d$time <- pmin(d$time, 48)
for (k in 1:2) {
  fit <- coxph(Surv(time, status == k) ~ pneu + scale(age) + I(sex == "M"), d, ties = "breslow")
  cat(coef(fit), sqrt(diag(vcov(fit))), "")
}
cat(summary(survfit(Surv(time, factor(status)) ~ 1, d), times = 1:48)$pstate[, 2:3])
"""


@pytest.fixture(scope="module")
def sir3(shared):
    """The stays, and R's coefficients [cause, estimate or error, term] and incidences [cause, day] over 48 days."""
    path = shared / "data/public/survival/sir.adm.txt"
    printed = subprocess.run(["Rscript", "-e", R_FITS, path], capture_output=True, text=True, check=True).stdout
    numbers = np.array(printed.split(), float)
    return pd.read_csv(path, sep=" "), numbers[:12].reshape(2, 2, 3), numbers[12:].reshape(2, 48)


def fit_stays(stays, exit_days, pneumonia, x):
    """Fit 48 daily pieces under weak priors, with pneumonia in the drug's place."""
    grid, z = equal_pieces(48 * 24), np.outer(pneumonia, np.ones(48))
    priors, exit_h = [Normal(0, 10)] * (1 + x.shape[1]), 24 * np.minimum(exit_days, 48)
    causes = [
        cause_model(
            cause, exit_h, ((stays.status == cause + 1) & (stays.time <= 48)).to_numpy(), z, x, priors, grid, 0.01
        )
        for cause in (DISCHARGE, DEATH)
    ]
    return CompetingRisksModel("stays", 1.0, *causes, np.ones((1, 1, 48)), np.ones(1), x)


@needs_r
def test_coefficients_on_the_sir3_stays_match_cause_specific_coxph(sir3):
    stays, expected, _ = sir3
    x = np.column_stack([stats.zscore(stays.age, ddof=1), stays.sex == "M"])
    model = fit_stays(stays, stays.time.to_numpy(float), stays.pneu, x - x.mean(axis=0))
    for cause, (estimates, errors) in zip((model.discharge, model.death), expected, strict=True):
        joint = cause.posterior(Effort.FULL).joint
        print((joint.points @ joint.weights - estimates) / errors)
        assert np.all(np.abs(joint.points @ joint.weights - estimates) < 0.1 * errors)
        assert np.sqrt(np.diag(np.cov(joint.points, aweights=joint.weights))) == pytest.approx(errors, rel=0.03)


@needs_r
def test_incidences_on_the_sir3_stays_match_aalen_johansen(sir3):
    stays, _, expected = sir3
    # Stays are in whole days, and one that ended during day d lasted d - 1/2 on average.
    exit_days = stays.time.to_numpy(float) - 0.5 * (stays.status > 0).to_numpy()
    model = fit_stays(stays, exit_days, np.zeros(len(stays)), np.zeros((len(stays), 0)))
    control = efficacy_by_quadrature(EfficacyProblem((model,), 0.1)).curves(24 * np.arange(1, 49))[0]
    found = [[point.mean for point in curve] for curve in (control.discharge, control.death)]
    print(np.abs(found - expected).max())
    assert np.array(found) == pytest.approx(expected, abs=0.01)
