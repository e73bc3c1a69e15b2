from dataclasses import replace

import pytest

from models.effort import Effort
from rules.analysis.evidence import Options
from rules.analysis.monitoring import triggers
from rules.arms import Decision
from rules.cut import at_cut
from rules.follow_up import courses
from rules.simulation import Cohort, Design, simulate_trial
from rules.simulation.calibration import Candidate, sweep_trial
from rules.simulation.operating_characteristics import summarise
from rules.simulation.trial import estimator_for, overdose_model
from rules.simulation.trial_result import TrialResult
from rules.simulation.truth import targets_for, true_values
from tests.rules.simulation.examples import protocol, scenario

SMALL = {"maximum": 36, "interim_every": 24, "minimum_per_arm": 4}
MONITORED = protocol(monitoring={"each_event": True}, enrolment=SMALL)


def test_an_arm_takes_nobody_once_a_check_fires_and_the_results_say_so():
    toxic = scenario("3", toxicity={"alpha0": 0})
    trial = simulate_trial(MONITORED, toxic, "prop-rar", 1, options=Options.bare())
    fired_at = {arm: check.cut for check in trial.checks for arm in check.fired}
    assert fired_at["r6"] < trial.analyses[0].cut
    for arm, cut in fired_at.items():
        assert all(patient.randomised_at < cut for patient in trial.data.patients if patient.arm == arm)
        assert trial.analyses[-1].decisions[arm] is Decision.STOP_SAFETY
    last_cut = trial.checks[-1].cut
    assert {t.at for t in triggers(MONITORED, trial.data) if t.at <= last_cut} <= {check.cut for check in trial.checks}

    truth = true_values(MONITORED, toxic)
    found = summarise([TrialResult.of(0, trial, True)], MONITORED, toxic, truth, targets_for(MONITORED, toxic, truth))
    assert (found["stopped_by_monitoring"]["r6"], found["safety_checks"]) == (100, len(trial.checks))
    assert len(found["alerts"]) == 10
    by_interval, estimates = found["toxicity_by_interval"]["r6"], found["estimates"]["r6"]
    assert [row["end_h"] for row in by_interval] == [24, 48, 72, 96, 120, 144]
    for key in ("mean", "truth"):
        ends = [estimates["acute_toxicity"][key], estimates["cumulative_toxicity"][key]]
        assert [by_interval[0][key], by_interval[-1][key]] == ends


@pytest.mark.parametrize("method", ["simple", "balanced"])
def test_checks_that_never_fire_change_nothing(method):
    common = {"enrolment": SMALL, "randomisation": {"method": method}}
    never = protocol(monitoring={"each_event": True, "stop_probability": 1}, **common)
    watched, plain = (simulate_trial(each, scenario("messy"), "dice-rar", 1) for each in (never, protocol(**common)))
    assert watched.checks and watched.history == plain.history
    assert at_cut(watched.data, watched.analyses[-1].cut) == at_cut(plain.data, plain.analyses[-1].cut)


def test_with_known_parameters_a_check_gives_the_overdose_risks_of_the_whole_analysis():
    cohort = Cohort(MONITORED, scenario("3"), seed=1)
    data = cohort.records_of(dict(enumerate(MONITORED.starting_regimens * 6)))
    arguments = MONITORED, courses(MONITORED, at_cut(data, data.latest_time())), 1, Effort.QUICK
    estimator = estimator_for(Design.PROP_RAR, cohort, skip_saem=True)
    checked, whole = overdose_model(estimator)(*arguments).regimens, estimator(*arguments).regimens
    for arm in MONITORED.starting_regimens:
        assert checked[arm] == pytest.approx((whole[arm].p_acute_overdose, whole[arm].p_cumulative_overdose), abs=0.003)


def test_a_sweep_with_every_safety_rule_gives_what_each_candidate_gives_alone():
    design = protocol(
        monitoring={"each_event": True, "stop_probability": 0.8},
        toxicity={"observed_stop_probability": 0.9},
        enrolment=SMALL | {"max_added_arms": 1, "extra_per_added_arm": 6, "added_exposure_limit": 1.5},
    )
    slow_board = scenario("5", conduct={"deliberation_h": 400})
    protocols = [Candidate(36, 0.2, threshold).applied_to(design) for threshold in (0.5, 0.99)]
    sweep = sweep_trial(protocols, slow_board, Design.PROP_RAR, 1, 0)
    for each, index in zip(protocols, sweep.ending_of, strict=True):
        final = simulate_trial(each, slow_board, "prop-rar", 1, options=replace(Options.bare(), alerts=False)).analyses[
            -1
        ]
        graduated = tuple(arm for arm, decision in final.decisions.items() if decision is Decision.GRADUATE)
        assert (sweep.endings[index].graduated, sweep.endings[index].enrolled) == (graduated, final.enrolled)
