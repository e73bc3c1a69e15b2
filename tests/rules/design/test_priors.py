"""Prior distributions against plain draws from the priors, and priors solved from beliefs."""

import numpy as np
import pytest
from pydantic import ValidationError
from scipy import stats

from models.effort import Effort
from rules.design.beliefs import Beliefs
from rules.design.elicitation import solve_priors
from rules.design.prior_distributions import PriorDistribution
from rules.design.priors import priors_document
from rules.protocol import Protocol
from rules.simulation import builtin_scenario, default_protocol
from rules.simulation.catalogue import changed

DRAWS, MEMBERS, OMEGA = 16384, 16, 0.3


def protocol(**changes):
    """One bolus, in which only clearance varies, so that AUC(t) = dose / cl · (1 - exp(-cl·t / v))."""
    pkpd = {"route": "bolus", "initial": {"cl": 2, "v": 100, "omega_cl": OMEGA}, "no_variability": ["v"]}
    document = default_protocol(builtin_scenario("1")).model_dump(exclude_unset=True) | {
        "pkpd": pkpd | {"pk_error": "proportional"},
        "regimens": {"usual": {"dose_mg": 140, "at_h": [0]}, "by_weight": {"dose_mg_per_kg": 3, "at_h": [0]}},
        "starting_regimens": ["by_weight"],
        "reference_regimen": "usual",
    }
    document = changed(document, {"toxicity": {"intervals_h": [0, 24]}, "efficacy": {"model_weights": None}})
    return Protocol.model_validate(changed(document, changes))


def auc(time_h, dose_mg=140, cl=2.0):
    return dose_mg / cl * -np.expm1(-cl * time_h / 100)


def by_weight(time_h):
    """The AUC [members, times] of 70 kg patients at even quantiles of clearance."""
    normals = stats.norm.ppf((np.arange(MEMBERS) + 0.5) / MEMBERS)
    return auc(time_h, 210, 2 * np.exp(OMEGA * normals / normals.std())[:, None])


def normals(*priors):
    levels = stats.qmc.Sobol(len(priors), rng=1).random(DRAWS).T
    return [prior.ppf(level)[:, None] for prior, level in zip(priors, levels, strict=True)]


def assert_matches(found, draws, points=0.01):
    mean = draws.mean()
    assert found["mean"] == pytest.approx(mean, abs=points / 2)
    assert [found["lower"], found["upper"]] == pytest.approx(np.quantile(draws, [0.025, 0.975]), abs=2 * points)
    assert found["ess"] + 1 == pytest.approx(mean * (1 - mean) / draws.var(), rel=4 * points)


EDGES_H = np.linspace(0, 144, 49)
Z = np.log1p(by_weight((EDGES_H[1:] + EDGES_H[:-1]) / 2) / auc(144))


def test_the_effective_sample_size_of_a_beta_distribution_is_a_plus_b():
    weights = np.full(10_000, 1e-4)
    assert PriorDistribution(stats.beta(3, 9).ppf(np.arange(0.5, 1e4) / 1e4), weights).ess == pytest.approx(12, 1e-3)
    assert PriorDistribution(np.full(10_000, 0.3), weights).ess is None


def test_toxicity_and_weibull_efficacy_match_plain_draws():
    document = priors_document(protocol())
    found = document["regimens"]["by_weight"]
    alpha0, log_alpha1, alpha2 = normals(stats.norm(-2.25, 1.5), stats.norm(0, 1), stats.norm(-3.11, 2))
    first, whole = by_weight(np.array([24, 144])).T
    acute = np.exp(alpha0) * (first / auc(24)) ** np.exp(log_alpha1)
    later = 5 * np.exp(alpha2) * 2 * (whole - first) / (whole - first + auc(144) - auc(24))
    assert_matches(found["acute_toxicity"], 1 - np.exp(-acute).mean(axis=1))
    assert_matches(found["cumulative_toxicity"], 1 - np.exp(-acute - later).mean(axis=1))

    log_scale, shape, beta = normals(stats.norm(5.25, 0.5), stats.truncnorm(-0.65, np.inf, 1.3, 2), stats.norm(0.6, 1))
    baseline = np.diff((EDGES_H / np.exp(log_scale)) ** shape)
    assert_matches(document["control"]["efficacy"], -np.expm1(-baseline.sum(axis=1)))
    assert_matches(document["control"]["discharge_by_time"][2], -np.expm1(-baseline[:, :24].sum(axis=1)))
    assert_matches(found["efficacy"], np.mean([-np.expm1(-(baseline * np.exp(beta * z)).sum(axis=1)) for z in Z], 0))
    assert "210 mg on by_weight" in " ".join(document["notes"])


def test_competing_risks_match_plain_draws():
    document = priors_document(protocol(efficacy={"model": "competing_risks"}, deaths={"expected": 0.3}))
    rng, (beta, theta) = np.random.default_rng(1), normals(stats.norm(0.6, 1), stats.norm(0, 1))
    guesses = np.diff((EDGES_H / np.exp(5.25)) ** 1.3), np.full(48, -np.log(0.7) / 48)
    discharge, death = (rng.gamma(2 * guess, 1 / 2, (DRAWS, 48)) for guess in guesses)

    def endings(discharge, death):
        both = discharge + death + 1e-300
        leaving = -np.diff(np.exp(-both.cumsum(axis=1)), prepend=1)
        return np.array([(leaving * hazard / both).sum(axis=1) for hazard in (discharge, death)])

    on_drug = death * np.exp(theta * np.log1p(by_weight(144.0) / auc(144)).mean())
    treated = np.mean([endings(discharge * np.exp(beta * z), on_drug) for z in Z], axis=0)
    for found, draws in (
        (document["control"], endings(discharge, death)),
        (document["regimens"]["by_weight"], treated),
    ):
        assert_matches(found["efficacy"], draws[0], points=0.015)
        assert_matches(found["mortality"], draws[1], points=0.015)


def test_priors_that_decide_or_take_benefit_for_granted_are_named():
    priors = protocol().efficacy.priors.model_dump() | {"beta_exposure": {"mean": 3, "sd": 0.1}}
    warnings = priors_document(protocol(efficacy={"priors": priors}), Effort.QUICK)["warnings"]
    assert "beta_exposure is already over 99.9% sure" in warnings[0]
    assert "an interim would graduate by_weight" in warnings[1]


def test_solved_control_priors_give_the_gamma_process_s_closed_form():
    """With c prior patients, a piece with guesses H and G is survived with mean chance (1 + 1/c)^(-c·(H + G))."""
    beliefs = Beliefs(control_discharge={"value": 0.75, "ess": 10}, icu_deaths={"value": 0.15})
    solved = solve_priors(protocol(efficacy={"model": "competing_risks", "follow_up_h": 672}), beliefs)
    efficacy, c = solved.protocol.efficacy, solved.protocol.efficacy.prior_patients
    discharge = np.diff((np.linspace(0, 672, 49) / np.exp(efficacy.priors.log_scale_h.mean)) ** 1.3)
    death = -np.log1p(-solved.protocol.deaths.expected) / 48
    leaving = -np.diff((1 + 1 / c) ** (-c * np.cumsum(discharge + death)), prepend=1) / (discharge + death)
    assert [leaving @ discharge, leaving.sum() * death] == pytest.approx([0.75, 0.15], abs=0.01)
    assert solved.given_back["control_discharge"].ess == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize(
    ("beliefs", "message"),
    [
        ({"control_discharge": {"value": 0.75, "within_h": 672}}, "the model ends at efficacy.follow_up_h"),
        ({"icu_deaths": {"value": 0.2}}, "needs efficacy.model: competing_risks"),
        ({"control_discharge": {"value": 0.9}, "icu_deaths": {"value": 0.2}}, "must add up to less than 100%"),
        ({"gain": {"value": 0.7}}, "cannot hold under the exposure model"),
        ({"gain": {"value": 0.1, "ess": 3}}, "a gain is a difference"),
        ({"acute_toxicity": {"value": 0.1, "lower": 0, "upper": 0.2}}, "log_alpha1|only one end"),
        ({"efficacy": {"value": 0.55, "ess": 2.4}}, "is surer than the other priors allow"),
    ],
)
def test_a_belief_that_cannot_hold_is_refused_with_its_cause(beliefs, message):
    with pytest.raises(ValidationError, match=message):
        solve_priors(protocol(), Beliefs.model_validate(beliefs))
