from collections import Counter
from datetime import timedelta

import pytest

from rules.arms import Decision
from rules.simulation import Cohort, Design, simulate_trial
from rules.simulation.trial import FailedAnalysisError
from rules.simulation.trial_result import TrialResult
from tests.rules.simulation.examples import PAPER, infusion, protocol, scenario, scripted

ADDING = protocol(enrolment={"max_added_arms": 1})
SLOW_BOARD = scenario(conduct={"deliberation_h": 1500})


def arms_between(trial, start, end=None):
    return Counter(p.arm for p in trial.data.patients if start < p.randomised_at <= (end or p.randomised_at))


def test_an_interim_sees_partial_follow_up_and_the_final_analysis_sees_all():
    seen = []
    trial = simulate_trial(PAPER, scenario(), "prop-rar", 1, 0, scripted(seen=seen))
    interim, final = trial.analyses
    assert (interim.enrolled, interim.cut) == (40, trial.data.patients[39].randomised_at)
    assert (final.enrolled, final.cut) == (80, trial.data.patients[79].randomised_at + timedelta(hours=144))
    assert seen[0][-1].efficacy.time_h == 0
    assert all(course.efficacy.event or course.efficacy.time_h == 144 for course in seen[1])


def test_the_trial_enrols_its_cohort_and_every_design_starts_with_the_same_patients():
    cohort = Cohort(PAPER, scenario(), 4, trial_index=2)
    adaptive, fixed = (simulate_trial(PAPER, scenario(), d, 4, 2, scripted()) for d in ("prop-rar", "prop-fixed"))
    assert adaptive.data.outcomes == cohort.records_of(dict(enumerate(p.arm for p in adaptive.data.patients))).outcomes
    assert adaptive.data.patients[:40] == fixed.data.patients[:40]
    assert set(arms_between(adaptive, adaptive.analyses[0].cut)) == {"control", "r8"}
    assert set(arms_between(fixed, fixed.analyses[0].cut)) == {"control", "r2", "r6", "r8"}


def test_an_added_arm_raises_the_maximum_and_brings_another_interim():
    trial = simulate_trial(ADDING, scenario(), "prop-rar", 1, 0, scripted({"r2": (0, 0.01)}))
    assert [analysis.enrolled for analysis in trial.analyses] == [40, 80, 100]
    assert TrialResult.of(0, trial).added == ("r9",)
    assert "r2" not in arms_between(trial, trial.analyses[0].cut)


def test_enrolment_ends_when_no_arm_is_open_and_a_safety_stop_replaces_a_graduation():
    graduate = dict.fromkeys(PAPER.starting_regimens, (0, 0.99))
    under = protocol(enrolment={"minimum_per_arm": 1})
    result = TrialResult.of(
        0, simulate_trial(under, scenario(), "prop-rar", 1, 0, scripted(graduate, {"r8": (0.9, 0.99)}))
    )
    assert (result.enrolled, result.analyses) == (40, 2)
    assert (result.arms_with(Decision.GRADUATE), result.arms_with(Decision.STOP_SAFETY)) == ({"r2", "r6"}, {"r8"})
    assert (result.arms["r6"].decided_at, result.arms["r8"].decided_at) == (1, 2)


def test_while_the_board_deliberates_enrolment_goes_on_but_an_unsafe_arm_is_suspended():
    trial = simulate_trial(PAPER, SLOW_BOARD, "prop-fixed", 1, 0, scripted({"r2": (0, 0.01), "r8": (0.9, 0.5)}))
    cut = trial.analyses[0].cut
    adopted = cut + timedelta(hours=1500)
    assert set(arms_between(trial, cut, adopted)) == {"control", "r2", "r6"}
    assert set(arms_between(trial, adopted)) == {"control", "r6"}
    assert trial.history.arms[0].closed_at == adopted


def test_the_delays_of_interims_that_overlap_do_not_add_up():
    under = protocol(enrolment={"maximum": 30, "interim_every": 5})
    trial = simulate_trial(under, SLOW_BOARD, "prop-fixed", 1, 0, scripted({}, {}, {"r2": (0, 0.01)}))
    *interims, final = trial.analyses
    assert interims[2].cut < interims[1].cut + timedelta(hours=1500)
    assert trial.history.arms[0].closed_at == interims[2].cut + timedelta(hours=1500)
    assert final.cut == interims[-1].cut + timedelta(hours=1500, seconds=1)


def test_automatic_adoption_has_no_board_to_wait_for():
    trial = simulate_trial(protocol(adoption="automatic"), SLOW_BOARD, "prop-fixed", 1, 0, scripted({"r2": (0, 0.01)}))
    assert "r2" not in arms_between(trial, trial.analyses[0].cut)


def test_a_full_trial_waits_for_an_interim_that_may_still_add_an_arm():
    true = scenario(conduct={"deliberation_h": 8000})
    trial = simulate_trial(ADDING, true, "prop-fixed", 1, 0, scripted({"r2": (0, 0.01)}))
    assert [analysis.enrolled for analysis in trial.analyses] == [40, 80, 100]
    assert trial.data.patients[80].randomised_at > trial.analyses[0].cut + timedelta(hours=8000)


def test_a_delayed_cut_takes_in_later_patients_and_late_assays_miss_only_interims():
    seen, under = [], protocol(enrolment={"cut_delay_h": 500})
    trial = simulate_trial(under, scenario(conduct={"assay_delay_h": 300}), "prop-rar", 1, 0, scripted(seen=seen))
    cut = trial.data.patients[39].randomised_at + timedelta(hours=500)
    assert trial.analyses[0].enrolled == sum(patient.randomised_at <= cut for patient in trial.data.patients) > 40
    at_interim, at_end = (sum(len(course.samples) for course in courses) for courses in seen)
    assert at_interim == sum(sample.sampled_at <= cut - timedelta(hours=300) for sample in trial.data.samples)
    assert at_end == len(trial.data.samples)


def test_a_failed_analysis_is_named_and_keeps_the_trial_so_far():
    with pytest.raises(FailedAnalysisError, match=r"analysis 2 \(final\) raised") as failure:
        simulate_trial(PAPER, scenario(), "prop-rar", 1, 0, scripted({}, None))
    assert len(failure.value.so_far.analyses) == 1


@pytest.mark.parametrize("design", Design)
def test_every_design_stops_the_arm_that_is_far_too_toxic(design):
    trial = simulate_trial(protocol(engine="nuts"), scenario("3"), design, 1)
    assert trial.analyses[-1].decisions["r8"] is Decision.STOP_SAFETY
    assert {(a.pkpd is not None, a.engine) for a in trial.analyses} == {(design.fits_pkpd, "quadrature")}


@pytest.mark.parametrize("design", ["prop-rar", "dice-rar"])
def test_an_infused_drug_with_no_biomarker_runs_to_the_end(design):
    final = simulate_trial(*infusion(), design, 1).analyses[-1]
    assert list(final.model_weights) == ["exposure" if final.pkpd else "dose"]
    if final.pkpd:
        assert final.pkpd.parameters["cl"].estimate == pytest.approx(6, rel=0.2)
