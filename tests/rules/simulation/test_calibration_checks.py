import math
from dataclasses import replace

import pytest
from scipy.stats import binomtest

from rules.simulation.calibration import Candidate, Ending, Rates, Sweep, rates
from rules.simulation.calibration_checks import Confirmation, is_untested, most_patients_on_an_arm, null_fault
from rules.simulation.exact_rates import exact_bounds, trials_for_error_rate, trials_for_power
from rules.simulation.scenario import Targets
from rules.simulation.truth import Truth
from tests.rules.simulation.examples import PAPER, protocol


def found(false=0.0, correct=0.0, trials=2000, failed=0, judged=1.0):
    return Rates(trials, failed, false, correct, 80, judged)


SOUND = Confirmation({"a": found(0.026), "b": found(0.01)}, {"works": found(correct=0.8)}, 0.025, 0.8, 4000, True)


@pytest.mark.parametrize(("count", "trials"), [(0, 1), (0, 40), (13, 30), (50, 2000), (7, 7)])
def test_exact_bounds_match_scipys_clopper_pearson(count, trials):
    assert exact_bounds(count, trials) == pytest.approx(
        binomtest(count, trials).proportion_ci(method="exact"), abs=1e-9
    )


@pytest.mark.parametrize("rate", [0.001, 0.025, 0.1])
def test_the_trials_that_would_do_bound_the_rate_and_a_fifth_fewer_do_not(rate):
    def upper(count):
        return binomtest(count, round(count / rate)).proportion_ci().high

    count = math.ceil(rate * trials_for_error_rate(rate))
    assert upper(count) <= 1.5 * rate < upper(round(0.8 * count))


def test_the_trials_for_power_are_near_the_normal_approximations():
    assert trials_for_power(0.8) == pytest.approx(1.96**2 * 0.8 * 0.2 / 0.05**2, rel=0.25)


@pytest.mark.parametrize(
    ("changes", "verdict", "reason"),
    [
        ({}, "confirmed", None),
        ({"null": {"a": found(0.025, trials=40)}}, "too_few_trials", "--confirm-trials 900"),
        ({"alternative": {"works": found(correct=0.8, trials=30)}}, "too_few_trials", "--alternative-trials 300"),
        # A small search must not widen what the fresh trials may miss by.
        ({"null": {"a": found(0.05)}, "search_trials": 40}, "not_confirmed", "above the target"),
        ({"null": {"a": found(0.005)}}, "not_confirmed", "needlessly strict"),
        ({"lowest_threshold": 0.5}, "not_confirmed", "the lowest that the search tries"),
        ({"null": {"a": found(0.025, judged=0.2)}}, "not_confirmed", "in 80% of 2000 trials"),
        ({"null": {"a": found(0.025, failed=200)}}, "not_confirmed", "200 fresh trials of a failed"),
        ({"alternative": {"works": found(correct=0.7)}}, "not_confirmed", "70.0% power, below the target"),
        ({"alternative": {"works": found()}, "power": None}, "not_confirmed", "cannot graduate either"),
    ],
)
def test_only_a_sound_calibration_is_confirmed(changes, verdict, reason):
    confirmation = replace(SOUND, **changes)
    assert confirmation.verdict == verdict
    assert [reason in each for each in confirmation.reasons] == [True] * bool(reason)


def test_a_null_that_tests_little_is_only_noted_beside_one_that_tests_the_thresholds():
    confirmation = replace(SOUND, null={"a": found(0.025), "lethal": found(judged=0.1)})
    assert confirmation.verdict == "confirmed"
    assert [caution.split(":")[0] for caution in confirmation.cautions()] == [
        "Scenario lethal says little about the thresholds"
    ]


@pytest.mark.parametrize(
    ("unsafe", "effective", "added", "fault"),
    [
        ((), (), 0, None),
        (("r6", "r8"), (), 0, None),
        (("r2", "r6", "r8"), (), 0, "every arm is truly unsafe"),
        (("r2", "r6", "r8"), (), 1, None),
        (tuple(PAPER.regimens), (), 1, "every arm is truly unsafe"),
        (("r8",), ("r2", "r6"), 0, "every arm works or is truly unsafe"),
        ((), ("r2", "r6", "r8"), 0, "every arm should graduate"),
        ((), ("r2", "r6", "r8"), 1, "every arm should graduate"),
    ],
)
def test_a_null_needs_an_arm_that_is_safe_and_does_not_work(unsafe, effective, added, fault):
    toxic = {name: {"acute_toxicity": 0.3, "cumulative_toxicity": 0.6} for name in PAPER.regimens}
    said = null_fault(protocol(enrolment={"max_added_arms": added}), Truth(toxic, unsafe, effective), Targets())
    assert fault in said if fault else said is None


def test_an_arm_has_at_best_its_share_until_the_first_interim_and_then_half():
    assert most_patients_on_an_arm(PAPER, 80) == 40 / 4 + 40 / 2
    assert most_patients_on_an_arm(PAPER, 40) == 40 / 4


def test_a_trial_tests_the_thresholds_only_if_they_judged_an_arm_that_should_not_graduate():
    candidate = Candidate(80, 0.2, 0.8)
    endings = [Ending(graduated=(), enrolled=80, judged=arms) for arms in [("inert",), ("works",), *[()] * 18]]
    sweeps = [Sweep(trial=0, endings=(ending,), ending_of=(0,)) for ending in endings]
    measured = rates(sweeps, [candidate], ["works"])[candidate]
    assert measured.judged == 1 / 20 and is_untested(measured)
    assert not is_untested(found(trials=3, judged=0))
    of_1_0_0 = Sweep.model_validate({"trial": 0, "endings": [{"graduated": [], "enrolled": 80}], "ending_of": [0]})
    assert rates([of_1_0_0], [candidate], [])[candidate].judged == 1
