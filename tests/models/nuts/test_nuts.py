"""The one test file that compiles the PyMC models."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from models.efficacy import efficacy_by_quadrature
from models.effort import Effort
from models.nuts import sample, sampler
from models.nuts.libraries import pm
from models.nuts.result import _error_of_mean, _health
from models.nuts.sampler import NutsDraws, bridge_sample
from models.toxicity import toxicity_by_quadrature
from rules.analysis.evidence import Options
from rules.analysis.run import analyse
from rules.arms import ArmHistory
from rules.cut import at_cut
from rules.schedule import Kind, final_cut
from rules.simulation import Cohort, builtin_scenario
from tests.rules.builders import protocol_with
from tests.support.posterior_problems import awkward_problems


def compared(toxicity, efficacy):
    """Numbers under the keys of their Monte Carlo errors."""
    numbers = {("weight", name): weight for name, weight in efficacy.weights.items()}
    numbers["control", "efficacy"] = efficacy.control.mean
    for k, (harm, benefit) in enumerate(zip(toxicity.regimens, efficacy.regimens, strict=True)):
        numbers[k, "acute_toxicity"], numbers[k, "cumulative_toxicity"] = harm.acute.mean, harm.cumulative.mean
        numbers[k, "p_acute_overdose"] = harm.p_acute_overdose
        numbers[k, "p_cumulative_overdose"] = harm.p_cumulative_overdose
        numbers[k, "efficacy"], numbers[k, "p_superior"] = benefit.efficacy.mean, benefit.p_superior
    return numbers


@pytest.mark.parametrize("case", ["40 patients, steep toxicity", "no events", "no patients"])
def test_nuts_is_healthy_and_silent_and_agrees_with_quadrature(case, capfd):
    toxicity, efficacy = awkward_problems(case)
    result = sample(toxicity, efficacy, seed=1)
    assert capfd.readouterr() == ("", "")
    assert list(result.health) == ["toxicity", "pd", "exposure"]
    for health in result.health.values():
        assert health.r_hat < 1.01
        assert health.effective_sample_size > 400
        assert health.divergences == 0

    exact = efficacy_by_quadrature(efficacy)
    assert result.efficacy.log_evidence == pytest.approx(exact.log_evidence, abs=0.04)
    expected, found = compared(toxicity_by_quadrature(toxicity), exact), compared(result.toxicity, result.efficacy)
    assert result.mcse.keys() == expected.keys()
    for key, error in result.mcse.items():
        assert 0 < error < 0.015
        assert abs(found[key] - expected[key]) < 4 * error, key
    assert dict(result.efficacy.rankings([0, 1, 2])) == pytest.approx(dict(exact.rankings([0, 1, 2])), abs=0.03)


def test_the_seed_decides_the_result_with_one_interval_one_model_and_a_discharge_at_time_zero():
    toxicity, efficacy = awkward_problems("8 patients")
    data = toxicity.data
    first = {name: getattr(data, name)[..., :1] for name in ("interval_days", "auc", "survived_days", "reference_auc")}
    data = replace(data, **first, event_interval=np.where(data.event_interval == 0, 0, -1))
    toxicity = replace(toxicity, data=data, regimen_auc=toxicity.regimen_auc[..., :1])
    model = efficacy.models[0]
    exit_h = np.where(np.arange(8) == model.data.discharged.argmax(), 0, model.data.exit_h)
    efficacy = replace(efficacy, models=(replace(model, data=replace(model.data, exit_h=exit_h)),))

    results = [sample(toxicity, efficacy, seed) for seed in (5, 5, 6)]
    once, again, other = (compared(result.toxicity, result.efficacy) for result in results)
    assert once == again != other
    expected = compared(toxicity_by_quadrature(toxicity), efficacy_by_quadrature(efficacy))
    assert all(abs(once[key] - expected[key]) <= 4 * error for key, error in results[0].mcse.items())


def test_bridge_sampling_finds_a_known_integral_and_its_own_error():
    rng, target = np.random.default_rng(1), stats.gumbel_l()

    def density(point):
        return np.sum(point - np.exp(point)) + 7.0, None, None

    misses = []
    for _ in range(25):
        draws = target.rvs((4, 200, 3), random_state=rng)
        log_evidence, error = bridge_sample(
            NutsDraws(draws, draws, target.logpdf(draws).sum(axis=2) + 7, 0), density, rng
        )
        misses.append((log_evidence - 7) / error)
    assert 0.6 < np.sqrt(np.mean(np.square(misses))) < 1.5


def chains_of(draws):
    return NutsDraws(draws, draws, draws[..., 0], 0)


def test_monte_carlo_errors_allow_for_autocorrelation_and_are_never_zero_for_a_share():
    rng = np.random.default_rng(1)
    health = _health(chains_of(rng.standard_normal((4, 1000, 3))))
    each_ten_times = np.repeat(rng.standard_normal(400), 10)
    assert _error_of_mean(each_ten_times, health) == pytest.approx(1 / np.sqrt(400), rel=0.25)
    assert _error_of_mean(np.zeros(4000, bool), health) == pytest.approx(1 / health.effective_sample_size, rel=0.01)


@pytest.mark.parametrize("noise", [1, 0], ids=["apart", "stuck"])
def test_chains_that_have_not_mixed_are_unhealthy(noise):
    health = _health(
        chains_of(noise * np.random.default_rng(1).standard_normal((4, 1000, 3)) + np.arange(4)[:, None, None])
    )
    assert 1.2 < health.r_hat < np.inf
    assert health.effective_sample_size < 100


def test_a_competing_risks_analysis_by_nuts_agrees_with_quadrature_in_both_analyses():
    efficacy = {"model": "competing_risks", "adjust_for": ["calendar_time"], "model_weights": {"pd": 1, "exposure": 0}}
    protocol = protocol_with(engine="nuts", efficacy=efficacy)
    data = Cohort(protocol, builtin_scenario("lethal"), 1).records_of(dict(enumerate(("control", "r2", "r8") * 4)))
    options = Options.bare(Effort.FULL)
    analysis = analyse(
        protocol, at_cut(data, final_cut(protocol, data)), ArmHistory.at_start(protocol), Kind.FINAL, 1, options
    )
    compared = {comparison.quantity: comparison for comparison in analysis.cross_check.comparisons}
    assert analysis.cross_check.failures == []
    assert list(analysis.cross_check.samplers) == ["toxicity", "pd", "death", "assigned pd"]
    assert analysis.arms["r8"].mortality.mean == compared["r8.mortality"].nuts
    assert analysis.arms["r8"].p_superior_assigned == compared["assigned.r8.p_superior"].nuts


def test_a_model_from_the_disk_gives_the_same_density_as_the_one_that_was_kept(tmp_path, monkeypatch):
    def build():
        with pm.Model() as model:
            x = pm.Flat("coordinates", shape=3)
            pm.Potential("density", -((x - pm.Data("centre", np.zeros(3))) ** 2).sum())
            pm.Deterministic("parameters", 2 * x)
        builds.append(model)
        return model

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(sampler, "_compiled", sampler._compiled.__wrapped__)
    builds = []
    for centre in (0, 3):
        value, gradient, parameters = sampler.density_of(build, {"centre": np.full(3, centre)})(np.ones(3))
        assert (value, *gradient, *parameters) == (-3 * (1 - centre) ** 2, *[2 * (centre - 1)] * 3, 2, 2, 2)
    assert len(builds) == 1
    key = sampler._cache_key(build)
    monkeypatch.setattr(sampler, "version", lambda library: "another")
    assert sampler._cache_key(build) != key
