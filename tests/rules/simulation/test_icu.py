from collections import Counter

import numpy as np
import pytest
from scipy.integrate import quad

from app.intake.protocols import read_document
from app.problems import InvalidInputError
from models.pkpd.results import Estimate
from rules.protocol import Protocol
from rules.recommended import recommended_keys
from rules.records import hours_between
from rules.simulation import Cohort, Scenario, builtin_scenario, default_protocol, simulate_trial, true_values
from rules.simulation.catalogue import builtin_scenario_yaml, changed
from rules.simulation.compatibility import conflicts
from rules.simulation.operating_characteristics import summarise
from rules.simulation.scenario import Targets
from rules.simulation.trial_result import TrialResult
from rules.simulation.truth import Truth, targets_for
from tests.rules.simulation.examples import PAPER, protocol, scenario, scripted
from tests.rules.simulation.test_cohort import UNSAMPLED, assert_rate, follow

ONE_REGIMEN = protocol(regimens={"r6": PAPER.regimens["r6"]}, starting_regimens=["r6"], reference_regimen="r6")
HARMLESS = {"alpha0": -50, "alpha2": -50}
NORMALS, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS /= WEIGHTS.sum()


def by_day(discharge, death, **changes):
    efficacy = {"scale_h": None, "shape": None, "discharge_per_day": discharge}
    return scenario("null", efficacy=efficacy, deaths={"in_icu": death}, **changes)


def incidences(discharge, death):
    """The closed form for two hazards that are constant through each day."""
    total = np.add(discharge, death)
    ended = -np.diff(np.exp(-np.cumsum([0, *total])))
    return np.array([ended @ (discharge / total), ended @ (death / total)])


def control_truth(true, under=ONE_REGIMEN):
    found = true_values(under, true).probabilities["control"]
    return [found["efficacy"], found["mortality"]]


def test_the_truth_under_daily_hazards_severity_and_sites_matches_the_closed_form():
    sites = {"large": {"share": 3, "discharge": 0.2}, "small": {"share": 1, "death": 0.5}}
    severity = {"discharge": -0.5, "death": 0.7, "parameters": {"cl": 0.6}}
    true = by_day([0, 0.3, 0.1], {"hazard_per_day": [0.05, 0.02]}, severity=severity, sites=sites)
    discharge, death = np.array([0, 0.3, 0.1, 0.1, 0.1, 0.1]), np.array([0.05, *[0.02] * 5])
    expected = sum(
        share * weight * incidences(discharge * np.exp(faster - 0.5 * z), death * np.exp(deadlier + 0.7 * z))
        for share, faster, deadlier in ((0.75, 0.2, 0), (0.25, 0, 0.5))
        for z, weight in zip(NORMALS, WEIGHTS, strict=True)
    )
    assert control_truth(true) == pytest.approx(expected, abs=5e-4)


def test_a_stated_mortality_is_that_of_deaths_before_discharge():
    true = by_day([0.2], {"probability": 0.25, "within_h": 144})
    controls = follow(true, "control")
    assert control_truth(true)[1] == pytest.approx(0.25, abs=1e-5)
    assert_rate([course.died_in_icu for course in controls], 0.25)
    assert not any(course.outcome.died_at and course.outcome.discharged_at for course in controls)


def test_a_mortality_that_no_hazard_can_give_is_refused():
    true = by_day([3], {"probability": 0.25, "within_h": 144, "hazard_per_day": [0, 1]})
    assert [key for key, _ in conflicts(PAPER, true)] == ["deaths.in_icu.probability"]


def test_a_discharge_that_must_last_is_lost_to_a_death_soon_after():
    true = scenario("null", deaths={"everyone": {"probability": 0.4, "within_h": 400}})
    under = ONE_REGIMEN.model_copy(update={"efficacy": PAPER.efficacy.model_copy(update={"sustained_h": 72})})

    def lasting(t):
        return 1.3 / t * (t / 190.9) ** 1.3 * np.exp(-((t / 190.9) ** 1.3)) * (1 - (t + 72) / 1000)

    expected = quad(lasting, 0, 144)[0]
    assert control_truth(true, under)[0] == pytest.approx(expected, abs=1e-4)
    assert_rate([course.efficacy.event for course in follow(true, "control", under=under)], expected)


def test_simulated_patients_leave_and_die_as_often_as_the_truth_says():
    true = scenario("icu-stopped", efficacy={"beta": 0.8}, toxicity=HARMLESS, conduct={"stop_dosing_at": ["discharge"]})
    truth, treated = true_values(ONE_REGIMEN, true).probabilities["r6"], follow(true, "r6")
    assert_rate([course.efficacy.event for course in treated], truth["efficacy"])
    assert_rate([course.died_in_icu for course in treated], truth["mortality"])


def test_severity_ties_clearance_to_the_score_and_leaves_both_distributions_alone():
    true = scenario("icu-confounded", severity={"parameters": {"cl": 0.7}, "covariates": {"sofa": 0.6}})
    cohort = Cohort(protocol(data={"covariates": ["sofa"]}), true, 1)
    patients = cohort.records_of(dict.fromkeys(range(4000), "control")).patients
    score = [patient.covariates["sofa"] for patient in patients]
    log_cl = np.log([cohort.true_parameters[patient.patient_id][1] for patient in patients])
    assert np.corrcoef(score, log_cl)[0, 1] == pytest.approx(0.7 * 0.6, abs=0.04)
    assert (np.mean(score), np.std(score), np.std(log_cl)) == pytest.approx((8, 3, 0.4), rel=0.04)
    assert Counter(patient.site for patient in patients)["west"] / 4000 == pytest.approx(0.1, abs=0.015)
    for index in (0, 77, 300):
        assert (cohort.site(index), cohort.covariates(index)) == (patients[index].site, patients[index].covariates)


def test_patients_are_at_the_sites_that_the_protocol_lists():
    under = protocol(sites=["Lyon", "Paris"], randomisation={"method": "balanced", "stratify_by": ["site", "shock"]})
    assert [cause for _, cause in conflicts(under, scenario("icu-null"))] == [
        'needs a distribution for "shock", which the protocol stratifies by'
    ]
    cohort = Cohort(protocol(sites=["Lyon", "Paris"]), scenario("icu-null"), 1)
    assert {cohort.site(index) for index in range(30)} == {"Lyon", "Paris"}


def test_dosing_ends_at_discharge_and_so_does_the_toxicity_of_later_doses():
    true = scenario("null", efficacy={"scale_h": 5, "shape": 3}, conduct={"stop_dosing_at": ["discharge"]})
    single = protocol(regimens={"one": {"dose_mg": 200, "at_h": [0]}, **PAPER.regimens})
    treated = follow(true, "r6")
    assert {len(course.doses) for course in treated} == {1}
    expected = true_values(single, true).probabilities["one"]["cumulative_toxicity"]
    assert_rate([course.toxicity.event for course in treated], expected)


def test_only_those_who_worsen_in_the_icu_lose_their_doses():
    worsening = {"probability": 0.5, "within_h": 96, "discharge": -20}
    changes = {"worsening": worsening, "toxicity": HARMLESS, "conduct": {"stop_dosing_at": ["worsening"]}}
    treated = follow(by_day([0.24], None, **changes), "r6")
    assert_rate([len(course.doses) < 6 for course in treated], 0.5 * -np.expm1(-0.96) / 0.96)
    assert np.mean([course.efficacy.event for course in treated if len(course.doses) < 6]) < 0.01


def test_a_recovering_biomarker_reaches_its_ratio_at_discharge_on_control_too():
    under = protocol(pkpd={"pk_sampling_h": [1], "pd_sampling_h": [0, 144]})
    controls = follow(scenario("null", recovery={"biomarker_ratio": 0.4}), "control", 1500, under)
    falls = {c.patient.patient_id: np.log(c.samples[1].value / c.samples[0].value) for c in controls}
    left = np.mean([falls[c.patient.patient_id] for c in controls if c.efficacy.event])
    stayed = np.mean([falls[c.patient.patient_id] for c in controls if not c.efficacy.event])
    assert {sample.analyte for course in controls for sample in course.samples} == {"pd"}
    # Half are discharged, so those who stay have come log 2 / (log 2 + E) of the way, with E a unit exponential.
    way = quad(lambda e: np.exp(-e) * np.log(2) / (np.log(2) + e), 0, 50)[0]
    assert (left, stayed) == pytest.approx((np.log(0.4), way * np.log(0.4)), abs=0.04)


def test_nothing_is_given_or_drawn_after_a_death_even_one_before_the_first_dose():
    true = by_day([0.2], {"hazard_per_day": [1]}, conduct={"first_dose_within_h": 24})
    dead = [course for course in follow(true, "r6", 300, UNSAMPLED) if course.died_in_icu]
    assert 0 < sum(not course.doses for course in dead) < len(dead)
    for course in dead:
        times = [*(d.dosed_at for d in course.doses), *(s.sampled_at for s in course.samples)]
        assert all(hours_between(time, course.outcome.died_at) > 0 for time in times)
        assert all(event.onset_at <= course.outcome.died_at for event in course.adverse_events)


def test_the_results_show_icu_mortality():
    true = scenario("icu-null")
    trial = simulate_trial(PAPER, true, "prop-fixed", 1, 0, scripted())
    truth = true_values(PAPER, true)
    summary = summarise([TrialResult.of(0, trial)], PAPER, true, truth, targets_for(PAPER, true, truth))
    assert summary["icu_mortality"] == 100 * sum(bool(outcome.died_at) for outcome in trial.data.outcomes) / 80 > 0


def test_a_student_scale_is_not_scored_against_a_normal_sd():
    true, under = (
        scenario("null"),
        ONE_REGIMEN.model_copy(update={"pkpd": protocol(pkpd={"residuals": "student"}).pkpd}),
    )
    fitted = Estimate(estimate=1, se=None, lower=None, upper=None)
    result, truth = TrialResult(trial=0, analyses=1, pkpd={"cl": fitted, "pk_proportional": fitted}), Truth({}, (), ())
    assert list(summarise([result], under, true, truth, Targets())["pkpd"]) == ["cl"]
    assert list(summarise([result], ONE_REGIMEN, true, truth, Targets())["pkpd"]) == ["cl", "pk_proportional"]


def test_the_icu_scenarios_run_the_recommended_design():
    under = default_protocol(builtin_scenario("icu-null"))
    keys = changed(recommended_keys(), builtin_scenario("icu-null").default_protocol)
    assert under == Protocol.model_validate(changed(PAPER.model_dump(exclude_unset=True), keys)) != PAPER


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ("  beta: 0", "  beta: 0\n  shape: 1", "efficacy.shape: cannot be given with discharge_per_day"),
        ("    within_h: 144\n", "", "deaths.in_icu.within_h: goes with probability"),
        ("{sofa: 0.6}", "{apache: 0.6}", "severity.covariates.apache: needs a distribution"),
        ("{sofa: 0.6}", "{}\n  parameters: {cl: 0.8, v: 0.8}", "severity.parameters: has correlations that cannot"),
        ("[discharge]", "[worsening]", "worsening: is needed"),
    ],
)
def test_a_malformed_icu_is_refused_with_the_key_and_the_cause(before, after, message):
    with pytest.raises(InvalidInputError) as refusal:
        read_document(builtin_scenario_yaml("icu-null").replace(before, after, 1), "mine.yaml", Scenario)
    assert f"mine.yaml, {message}" in str(refusal.value)
