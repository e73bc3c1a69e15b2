from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from scipy import stats

from models.efficacy.weibull.model import WeibullDraw
from models.effort import Effort
from models.pkpd.fit import Fit
from models.pkpd.population import Population
from rules.analysis.adjustment import Adjustment
from rules.analysis.evidence import Options
from rules.analysis.model_inputs import ModelInputs
from rules.analysis.run import analyse
from rules.analysis.trust import predictive_probability
from rules.analysis.trust.posterior_predictive import PosteriorDraw
from rules.arms import Arm, ArmHistory
from rules.cut import at_cut
from rules.records import Outcome, TrialData
from rules.schedule import Kind
from tests.rules.analysis.examples import INDIVIDUAL, POPULATION, PROTOCOL, oral_auc
from tests.rules.builders import at, course_of, event, outcome, protocol_with
from tests.rules.simulation.examples import scripted

OPTIONS = Options(Effort.QUICK, cross_check=False, details=False, forecast=False)


def trust_of(folder, cut, data=None, history=None, protocol=None, options=OPTIONS):
    data_at_cut = at_cut(data or folder.data, cut)
    return analyse(protocol or folder.protocol, data_at_cut, history or folder.history, Kind.INTERIM, 1, options)


def with_discharges(data, discharged):
    """Everyone is followed for 200 h, and those that `discharged` picks leave at 100 h."""
    outcomes = tuple(
        Outcome(
            p.patient_id,
            discharged_at=p.randomised_at + timedelta(hours=100) if discharged(p) else None,
            last_seen_at=p.randomised_at + timedelta(hours=200),
        )
        for p in data.patients
    )
    return replace(data, outcomes=outcomes)


def test_a_drug_that_delays_discharge_is_reported_as_harm(example):
    folder, cut, _ = example("weak-effect")
    analysis = trust_of(folder, cut + timedelta(days=9), with_discharges(folder.data, lambda p: p.arm == "control"))
    pooled = analysis.trust.randomised_pooled
    assert (pooled.n, pooled.n_control) == (33, 7)
    assert pooled.difference.mean == pytest.approx(stats.beta(1, 34).mean() - stats.beta(8, 1).mean())
    assert any(warning.startswith("Discharges point to harm on all regimens") for warning in analysis.warnings)
    assert analysis.trust.discharge_curves["control"].observed_discharge[-1] == pytest.approx(1)


def test_a_graduation_that_randomisation_does_not_support_is_flagged(example):
    folder, cut, _ = example("saturable")
    lax = folder.protocol.efficacy.model_copy(
        update={"margin": 0.0, "graduate_probability": 0.01, "futility_probability": 0.0}
    )
    protocol, cut = folder.protocol.model_copy(update={"efficacy": lax}), cut + timedelta(days=9)
    no_gain = trust_of(folder, cut, with_discharges(folder.data, lambda p: p.arm != "r2"), protocol=protocol)
    assert no_gain.trust.unsupported_graduations == ["r2", "r8"]
    assert any("does not support the graduation of r2 and r8" in warning for warning in no_gain.warnings)
    only_treated = trust_of(folder, cut, with_discharges(folder.data, lambda p: p.arm != "control"), protocol=protocol)
    assert only_treated.decisions["r8"] == "graduate"
    assert only_treated.trust.unsupported_graduations == []


def test_each_sensitivity_analysis_equals_an_analysis_under_that_assumption(example):
    folder, cut, _ = example()
    opened_at = sorted(p.randomised_at for p in folder.data.patients)[5]
    history = ArmHistory((Arm("r2", opened_at), Arm("r6"), Arm("r8")))
    rows = {row.name: row for row in trust_of(folder, cut, history=history).trust.sensitivity}

    def p_superior(data=None, **efficacy):
        document = folder.protocol.model_dump()
        protocol = folder.protocol.model_validate(document | {"efficacy": document["efficacy"] | efficacy})
        return trust_of(folder, cut, data, protocol=protocol, options=Options.bare()).arms["r2"].p_superior

    no_effect = {"mean": 0, "sd": 0.5}
    sceptical = folder.protocol.efficacy.priors.model_dump() | {"beta_pd": no_effect, "beta_exposure": no_effect}
    concurrent = tuple(p for p in folder.data.patients if p.arm != "control" or p.randomised_at >= opened_at)
    del rows["assigned"]  # It is held to reference values with the competing-risks model.
    assert {name: row.p_superior["r2"] for name, row in rows.items() if name != "pkpd_uncertainty"} == pytest.approx(
        {
            "sceptical_prior": p_superior(priors=sceptical),
            "pd_model_alone": p_superior(model_weights={"pd": 1, "exposure": 0}),
            "exposure_model_alone": p_superior(model_weights={"pd": 0, "exposure": 1}),
            "concurrent_controls": p_superior(replace(folder.data, patients=concurrent)),
        }
    )
    assert rows["pkpd_uncertainty"].holds == {"r2": True, "r6": True, "r8": True}


def test_the_forecast_covers_the_arms_left_open_and_is_repeatable(example):
    folder, cut, _ = example()
    first, second = (trust_of(folder, cut, options=replace(OPTIONS, forecast=True)).trust.forecast for _ in range(2))
    assert first == second
    assert {arm: sum(chances.values()) for arm, chances in first.arms.items()} == pytest.approx({"r2": 1, "r3": 1})


def test_the_forecast_matches_a_binomial_mixed_over_the_prior(monkeypatch):
    """Ten patients are to come, and the final analysis is replaced by a count of discharges on the one arm."""

    def by_count(inputs, courses, individual):
        discharges = sum(course.efficacy.event for course in courses if course.patient.arm == "r2")
        p_superior = 1 if discharges >= 4 else 0 if discharges <= 1 else 0.5
        return scripted({"r2": (0, p_superior)}).estimator(inputs.protocol, courses, 0, Effort.QUICK)

    monkeypatch.setattr(predictive_probability, "fit_outcome_models", by_count)
    monkeypatch.setitem(predictive_probability._ANALYSES, Effort.QUICK, 1000)
    inert = {"mean": 0, "sd": 0.001}
    priors = {"log_scale_h": {"mean": 5.25, "sd": 1}, "shape": {"mean": 1.3, "sd": 0.001}}
    protocol = protocol_with(
        starting_regimens=["r2"],
        enrolment={"maximum": 10, "minimum_per_arm": 1},
        efficacy={"priors": priors | {"beta_pd": inert, "beta_exposure": inert}},
    )
    nobody, history = at_cut(TrialData(), at(0)), ArmHistory.at_start(protocol)
    forecast = analyse(protocol, nobody, history, Kind.SAFETY, 1, replace(OPTIONS, forecast=True)).trust.forecast

    scale_h = np.exp(stats.norm(5.25, 1).ppf((np.arange(2000) + 0.5) / 2000))
    discharges = stats.binom(10, stats.weibull_min.cdf(144, 1.3, scale=scale_h) / 2)
    graduate, futile = discharges.sf(3).mean(), discharges.cdf(1).mean()
    expected = {"graduate": graduate, "stop_futility": futile, "inconclusive": 1 - graduate - futile, "stop_safety": 0}
    assert forecast.arms["r2"] == pytest.approx(expected, abs=3 * np.sqrt(0.25 / 1000))


def test_pkpd_uncertainty_averages_the_posterior_over_draws_of_the_fit(example, monkeypatch):
    """A drug that does not move the biomarker gains nothing, so one such draw in four takes a quarter off."""
    folder, cut, _ = example("saturable")
    efficacy = folder.protocol.efficacy.model_dump() | {"model_weights": {"pd": 1, "exposure": 0}}
    protocol = folder.protocol.model_validate(folder.protocol.model_dump() | {"efficacy": efficacy})

    def ratio():
        analysis = trust_of(folder, cut, protocol=protocol)
        (row,) = (row for row in analysis.trust.sensitivity if row.name == "pkpd_uncertainty")
        return row.p_superior["r8"] / analysis.arms["r8"].p_superior

    def one_inert_in_four(fit, n, seed):
        inert = Population(fit.population.model, {**fit.population.values, "ic50": 1e9})
        return [(population, fit.individual) for population in (inert, *[fit.population] * 3)]

    assert ratio() != pytest.approx(1, abs=1e-6)
    monkeypatch.setattr(Fit, "perturbed", one_inert_in_four)
    assert ratio() == pytest.approx(0.75, abs=1e-6)


def finish(course, count=4000, alpha=(-2.25, 1, -3.11), weibull=(190.9, 1.3, 0.0), now_h=48):
    inputs = ModelInputs.of(PROTOCOL, POPULATION, [course], Effort.QUICK)
    draw = PosteriorDraw(
        inputs, Adjustment.of(PROTOCOL, []), np.array(alpha), "pd", WeibullDraw(*weibull), np.random.default_rng(1)
    )
    return draw.complete_follow_up([course] * count, INDIVIDUAL, at(now_h))


def test_a_course_is_finished_given_that_nothing_has_happened_yet():
    finished = finish(course_of(doses=(0, 24), outcome=outcome(seen=47), cut=47), now_h=47)
    weibull = stats.weibull_min(1.3, scale=190.9)
    assert np.mean([c.efficacy.event for c in finished]) == pytest.approx(
        1 - weibull.sf(144) / weibull.sf(47), abs=0.025
    )
    assert min(c.efficacy.time_h for c in finished) > 47

    cumulative = sum(oral_auc(100, np.arange(24, 145, 24) - at_h) for at_h in (0, 24, 48, 72))
    later_auc = cumulative[1:] - cumulative[0]
    hazard = np.exp(-3.11) * 2 * later_auc / (later_auc + 130.77) @ [1 / 24, 1, 1, 1, 1]
    assert np.mean([c.toxicity.event for c in finished]) == pytest.approx(1 - np.exp(-hazard), abs=0.015)
    assert all(len(c.doses) == 2 + (c.toxicity.time_h > 48) + (c.toxicity.time_h > 72) for c in finished)


def test_what_has_happened_stays_as_it_is():
    done = course_of(events=[event(5)], outcome=outcome(discharged=20), cut=48)
    withdrawn = course_of(outcome=outcome(withdrawn=20), cut=48)
    assert finish(done, 1) == [done]
    assert finish(withdrawn, 1) == [withdrawn]
    (dead,) = finish(course_of(outcome=outcome(died=20), cut=48), 1, weibull=(1.0, 1.0, 0.0))
    assert (dead.efficacy.time_h, dead.efficacy.event, len(dead.doses)) == (144, False, 1)
