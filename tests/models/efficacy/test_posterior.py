from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from scipy import stats

from models.distributions import Normal
from models.efficacy import EfficacyProblem, cumulative_hazard, efficacy_by_quadrature
from models.effort import Effort
from tests.support.brute_force import efficacy_by_brute_force, efficacy_figures, largest_errors
from tests.support.posterior_problems import Truth, awkward_problems, barely_informed, simulate_problems
from tests.support.prior_sampling import efficacy_by_prior_sampling

# The three doses on the longest schedule, from the lowest.
DOSES = [2, 5, 8]


def prior_only(regimens=None, margin=0.1, **priors):
    """The pd model with no patients."""
    model = simulate_problems(0, 1, members=16)[1].models[0]
    regimen_z = model.regimen_z[regimens or slice(None)]
    return EfficacyProblem((replace(model, priors=replace(model.priors, **priors), regimen_z=regimen_z),), margin)


@pytest.mark.parametrize("case", ["80 patients", "no events", "all events", "narrow priors", "flat priors"])
def test_quadrature_matches_brute_force(case):
    _, problem = awkward_problems(case)
    expected = efficacy_by_brute_force(problem, 110 if case == "80 patients" else 60)
    for effort, limit in {Effort.FULL: 0.002, Effort.QUICK: 0.005}.items():
        errors = largest_errors(efficacy_figures(efficacy_by_quadrature(problem, effort)), expected)
        assert max(errors["mean"], errors["probability"], errors["weight"], errors["interval"]) < limit
        if case == "80 patients" and effort is Effort.FULL:
            assert errors["order"] < limit


@pytest.mark.parametrize("truth", [Truth(), Truth(scale_h=150, shape=0.9, beta=0.6, model="exposure")])
def test_20000_patients_give_back_the_true_model_and_parameters(truth):
    posterior = efficacy_by_quadrature(simulate_problems(20_000, 2, truth, members=16)[1], Effort.QUICK)
    assert posterior.weights[truth.model] > 0.99
    for name, summary in posterior.parameters[truth.model].items():
        true, sd = getattr(truth, name), (summary.upper - summary.lower) / 3.92
        assert abs(summary.mean - true) < 3 * sd < 0.2 * true


def test_with_no_patients_the_posterior_is_the_prior_with_its_shape_cut_off_at_zero():
    posterior = efficacy_by_quadrature(prior_only())
    assert posterior.log_evidence == pytest.approx([0], abs=2e-4)
    priors = {
        "scale_h": stats.lognorm(0.5, scale=np.exp(5.25)),
        "shape": stats.truncnorm(-1.3 / 2, np.inf, 1.3, 2),
        "beta": stats.norm(0.8, 1),
    }
    for name, prior in priors.items():
        expected = [prior.mean(), *prior.ppf([0.025, 0.975])]
        assert list(vars(posterior.parameters["pd"][name]).values()) == pytest.approx(expected, rel=0.005)


def test_wide_priors_with_no_patients_match_plain_monte_carlo():
    problem = prior_only([8], log_scale_h=Normal(5.25, 10), shape=Normal(1.3, 10), beta=Normal(0.8, 10))
    (model,), rng = problem.models, np.random.default_rng(1)
    levels = stats.qmc.Sobol(4, seed=rng).random(2**16).T
    draws = np.exp(stats.norm.ppf(levels[0], 5.25, 10)), stats.truncnorm.ppf(levels[1], -0.13, np.inf, 1.3, 10)
    z = model.regimen_z[0, (levels[3] * 16).astype(int)]
    hazard = cumulative_hazard(model.data.grid, z, *draws, stats.norm.ppf(levels[2], 0.8, 10))[:, -1]
    (regimen,) = efficacy_by_quadrature(problem, Effort.QUICK).regimens
    assert regimen.efficacy.mean == pytest.approx(1 - np.exp(-hazard).mean(), abs=0.005)


@pytest.mark.parametrize(("patients", "seed"), [(0, 1), (2, 2), (3, 2)])
def test_a_few_patients_under_flat_priors_match_importance_sampling_from_the_priors(patients, seed):
    problem = barely_informed(patients, seed)
    expected, log_evidence = efficacy_by_prior_sampling(problem, 2**15)
    posterior = efficacy_by_quadrature(problem, Effort.QUICK)
    assert max(largest_errors(efficacy_figures(posterior), expected).values()) < 0.005
    assert posterior.log_evidence == pytest.approx(log_evidence, abs=0.01)


@pytest.mark.parametrize("prior_weights", [(0.2, 0.8), (1, 0)])
def test_models_that_fit_alike_keep_their_prior_weights(prior_weights):
    model = awkward_problems("8 patients")[1].models[0]
    models = tuple(replace(model, name=name, prior_weight=w) for name, w in zip("ab", prior_weights, strict=True))
    posterior = efficacy_by_quadrature(EfficacyProblem(models, 0.1), Effort.QUICK)
    assert list(posterior.weights.values()) == pytest.approx(prior_weights)


def test_early_discharges_do_not_draw_the_grid_to_a_huge_shape():
    problem = simulate_problems(20, 140, Truth(-1, 6, -3, scale_h=10, shape=3, beta=-1), members=16)[1]
    problem = replace(problem, models=tuple(replace(m, regimen_z=m.regimen_z[:1]) for m in problem.models))
    expected = efficacy_by_brute_force(problem, 40)["weight", "pd", ""]
    assert efficacy_by_quadrature(problem).weights["pd"] == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("effort", Effort)
@pytest.mark.parametrize("beta", [Normal(0.8, 1), Normal(0.95, 0.2), Normal(-0.3, 0.1)])
@pytest.mark.parametrize("log_scale_h", [Normal(5.25, 0.5), Normal(-5, 0.1)], ids=["usual", "all are discharged"])
def test_doses_on_one_schedule_rank_by_the_sign_of_beta_and_the_middle_one_is_never_best(effort, beta, log_scale_h):
    posterior = efficacy_by_quadrature(prior_only(beta=beta, log_scale_h=log_scale_h, shape=Normal(1.3, 0.2)), effort)
    negative = stats.norm.cdf(0, beta.mean, beta.sd)
    assert dict(posterior.rankings([5, 2, 8])) == pytest.approx(
        {(8, 5, 2): 1 - negative, (2, 5, 8): negative}, rel=0.02
    )


@pytest.mark.parametrize("copies", [2, 3, 7])
def test_identical_regimens_share_first_place_equally(copies):
    rankings = efficacy_by_quadrature(prior_only([8] * copies + [2]), Effort.QUICK).rankings(range(copies + 1))
    for among in [range(copies), *permutations(range(copies), 2)]:
        first = [sum(p for order, p in rankings if min(among, key=order.index) == k) for k in among]
        assert first == pytest.approx([1 / len(among)] * len(among))


def test_one_regimen_or_none_has_a_single_order():
    posterior = efficacy_by_quadrature(prior_only(), Effort.QUICK)
    assert (posterior.rankings([4]), posterior.rankings([])) == ([((4,), 1)], [((), 1)])


def test_with_no_margin_superiority_is_a_positive_beta_even_when_everyone_is_discharged():
    (regimen,) = efficacy_by_quadrature(prior_only([8], margin=0, log_scale_h=Normal(-5, 0.1))).regimens
    assert regimen.p_superior == pytest.approx(stats.norm.cdf(0.8), abs=1e-3)


def test_curves_and_draws_agree_with_each_other_and_end_at_the_efficacy():
    problem = simulate_problems(40, 1, members=512)[1]
    problem = replace(problem, models=tuple(replace(m, regimen_z=m.regimen_z[DOSES]) for m in problem.models))
    posterior, grid, rng = efficacy_by_quadrature(problem), problem.models[0].data.grid, np.random.default_rng(1)
    control, *_, highest = (arm.discharge for arm in posterior.curves([0, grid.edges_h[20], 144]))
    assert vars(control[0]) == vars(highest[0]) == {"mean": 0, "lower": 0, "upper": 0}
    assert vars(control[2]) == pytest.approx(vars(posterior.control), abs=0.003)
    assert vars(highest[2]) == pytest.approx(vars(posterior.regimens[2].efficacy), abs=0.003)

    names, draws = zip(*posterior.draw(40_000, rng), strict=True)
    models = [list(posterior.weights).index(name) for name in names]
    parameters = np.array([[draw.scale_h, draw.shape, draw.beta] for draw in draws])
    z = np.array([model.regimen_z[2] for model in problem.models])[models, rng.integers(512, size=40_000)]
    discharged = 1 - np.exp(-cumulative_hazard(grid, z, *parameters.T)[:, 20])
    assert highest[1].mean == pytest.approx(discharged.mean(), abs=0.003)


def test_the_same_problem_gives_the_very_same_numbers():
    _, problem = awkward_problems("8 patients")
    first, second = (efficacy_figures(efficacy_by_quadrature(problem, Effort.QUICK)) for _ in range(2))
    assert first == second
