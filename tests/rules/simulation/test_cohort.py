from collections import defaultdict
from dataclasses import fields
from datetime import timedelta

import numpy as np
import pytest

from app.intake.folders import load_folder, write_folder
from rules.cut import at_cut
from rules.follow_up import courses
from rules.records import TrialData, hours_between
from rules.simulation import Cohort, true_values
from tests.rules.simulation.examples import PAPER, infusion, protocol, scenario

ARMS = {index: ("control", "r2", "r6", "r8")[index % 4] for index in range(140)}
UNSAMPLED = protocol(pkpd={"pk_sampling_h": [1], "pd_sampling_h": [0]})


def whole(data):
    return at_cut(data, data.latest_time() + timedelta(days=7))


def follow(true, arm, patients=3000, under=UNSAMPLED):
    return courses(under, whole(Cohort(under, true, 1).records_of(dict.fromkeys(range(patients), arm))))


def assert_rate(events, expected):
    assert np.mean(events) == pytest.approx(expected, abs=3.5 * np.sqrt(expected * (1 - expected) / len(events)))


@pytest.mark.parametrize("name", ["2", "messy"])
def test_patients_are_the_same_one_by_one_in_any_order_as_all_at_once(name):
    together, cohort = Cohort(PAPER, scenario(name), 5).records_of(ARMS), Cohort(PAPER, scenario(name), 5)
    singly = [cohort.records(index, ARMS[index]) for index in reversed(ARMS)]
    merged = TrialData(*(sum((getattr(one, table.name) for one in singly), ()) for table in fields(TrialData)))
    assert whole(merged) == whole(together)


def test_each_seed_and_trial_has_its_own_patients():
    keys = [(1, 0), (1, 1), (2, 0), (0, 1)]
    assert len({Cohort(PAPER, scenario(), seed, trial_index=index).arrival(0) for seed, index in keys}) == len(keys)


def test_arrivals_have_the_scenarios_rate():
    cohort = Cohort(PAPER, scenario(), 1)
    gaps_h = [hours_between(cohort.arrival(index), cohort.arrival(index + 1)) for index in range(4000)]
    assert (np.mean(gaps_h), np.std(gaps_h)) == pytest.approx((1 / 0.0134, 1 / 0.0134), rel=0.07)


def test_toxicity_and_discharge_happen_as_often_as_the_paper_says():
    toxic = [course.toxicity for course in follow(scenario("3"), "r6")]
    assert_rate([risk.event and risk.time_h <= 24 for risk in toxic], 0.226)
    assert_rate([risk.event for risk in toxic], 0.589)
    harmless = scenario(toxicity={"alpha0": -50, "alpha2": -50})
    assert_rate([course.efficacy.event for course in follow(harmless, "r6")], 0.718)
    assert_rate(
        [course.efficacy.time_h < 48 for course in follow(harmless, "control")], 1 - np.exp(-((48 / 190.9) ** 1.3))
    )


def test_after_a_toxicity_dosing_stops_pk_ends_with_the_interval_and_pd_goes_on():
    harmed = [course for course in follow(scenario("3"), "r6", 100, PAPER) if course.toxicity.event]
    assert len(harmed) > 30
    for course in harmed:
        interval = int(np.ceil(course.toxicity.time_h / 24))
        times_h = defaultdict(list)
        for sample in course.samples:
            times_h[sample.analyte].append(hours_between(course.origin, sample.sampled_at))
        assert len(course.doses) == interval
        assert times_h["pk"] == pytest.approx([t for t in scenario().pkpd.pk_sampling_h if t <= 24 * interval])
        assert len(times_h["pd"]) == 10


def test_a_lethal_drug_kills_only_the_treated_and_nothing_follows_a_death():
    treated = follow(scenario("lethal"), "r6")
    assert_rate([course.died_h is not None for course in treated], 0.3)
    assert_rate(
        [c.efficacy.event for c in treated], true_values(PAPER, scenario("lethal")).probabilities["r6"]["efficacy"]
    )
    assert not any(course.died_h for course in follow(scenario("lethal"), "control", 200))
    for course in (course for course in treated if course.died_h):
        later = [course.outcome.discharged_at, course.doses[-1].dosed_at, *(s.sampled_at for s in course.samples)]
        assert course.died_h <= 48
        assert max(filter(None, later)) < course.outcome.died_at


def test_slow_clearance_goes_with_discharge_even_on_control():
    cohort = Cohort(PAPER, scenario("confounded"), 1)
    outcomes = cohort.records_of(dict.fromkeys(range(4000), "control")).outcomes
    slow = [o.discharged_at is not None for o in outcomes if cohort.true_parameters[o.patient_id][1] < 5]
    half_normal = np.abs(np.random.default_rng(0).standard_normal(100_000))
    assert_rate(slow, np.mean(1 - 0.5 ** np.exp(0.3 * half_normal)))


def test_a_messy_trial_misses_and_shifts_what_the_scenario_says():
    true = scenario("messy", toxicity={"alpha0": -50, "alpha2": -50})
    everyone = follow(true, "r6", 1000, PAPER)
    stayed = [c for c in everyone if not (c.outcome.died_at or c.outcome.withdrawn_at)]
    assert_rate([not (c.outcome.died_at or c.outcome.withdrawn_at) for c in everyone], 0.92 * 0.95)
    assert np.mean([len(c.doses) for c in stayed]) == pytest.approx(1 + 5 * 0.9, abs=0.08)
    assert np.mean([len(c.samples) for c in stayed]) == pytest.approx(20 * 0.8, abs=0.2)
    shifts_h = np.concatenate([(c.dosing.time_h[1:] + 12) % 24 - 12 for c in stayed])
    assert shifts_h.std() == pytest.approx(1, abs=0.05)


def test_samples_scatter_around_the_closed_form_with_the_true_error():
    cohort = Cohort(UNSAMPLED, scenario(), 1)
    ratios = defaultdict(list)
    for sample in cohort.records_of(dict.fromkeys(range(2000), "r2")).samples:
        ka, cl, v, kin, kout, _ = cohort.true_parameters[sample.patient_id]
        at_one_hour = 100 * ka / (v * ka - cl) * (np.exp(-cl / v) - np.exp(-ka))
        ratios[sample.analyte].append(sample.value / (at_one_hour if sample.analyte == "pk" else kin / kout))
    for analyte in ("pk", "pd"):
        assert (np.mean(ratios[analyte]), np.std(ratios[analyte])) == pytest.approx((1, 0.2), abs=0.015)


def test_covariates_and_limits_of_quantification_reach_the_records():
    under, true = infusion()
    cohort = Cohort(under, true, 1)
    data = cohort.records_of(dict.fromkeys(range(1500), "low"))
    weights = np.array([patient.covariates["weight_kg"] for patient in data.patients])
    clearances = [cohort.true_parameters[patient.patient_id][0] for patient in data.patients]
    assert weights.min() >= 40
    assert np.polyfit(np.log(weights / 70), np.log(clearances), 1) == pytest.approx([0.75, np.log(6)], abs=0.12)
    assert {(s.analyte, s.lloq, s.value is None) for s in data.samples} == {("pk", 0.4, True), ("pk", 0.4, False)}
    assert min(s.value for s in data.samples if s.value is not None) >= 0.4
    assert {dose.duration_h for dose in data.doses} == {1}


@pytest.mark.parametrize("pair", [(PAPER, scenario("messy")), (PAPER, scenario("lethal")), infusion()])
def test_simulated_records_pass_intake_unchanged(pair, tmp_path):
    under, true = pair
    arms = ("control", *under.starting_regimens)
    data = Cohort(under, true, 3).records_of({index: arms[index % len(arms)] for index in range(80)})
    write_folder(tmp_path / "trial", under, data)
    assert whole(load_folder(tmp_path / "trial", whole(data).cut).data).digest() == whole(data).digest()
