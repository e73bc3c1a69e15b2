import pytest

from rules.arms import Decision
from rules.protocol import Protocol
from rules.simulation import Design, default_protocol, simulate_trial
from rules.simulation.calibration import Candidate, Ending, Sweep, loosest_that_hold, most_powerful, rates, sweep_trial
from rules.simulation.catalogue import changed
from rules.simulation.trial_result import TrialResult
from tests.rules.simulation.examples import protocol, scenario


@pytest.mark.parametrize(("index", "skip_saem"), [(0, False), (1, True), (2, True)])
def test_a_sweep_gives_each_candidate_the_ending_that_simulating_it_alone_gives(index, skip_saem):
    adding = protocol(enrolment={"max_added_arms": 1, "interim_every": 30})
    candidates = [Candidate(n, f, g) for n, f in ((70, 0.05), (70, 0.45), (50, 0.45)) for g in (0.5, 0.7, 0.97)]
    protocols = [candidate.applied_to(adding) for candidate in candidates]
    sweep = sweep_trial(protocols, scenario("4"), Design.PROP_RAR, 1, index, skip_saem=skip_saem)
    assert len(sweep.endings) > 1
    for under, ending in zip(protocols, sweep.ending_of, strict=True):
        alone = TrialResult.of(0, simulate_trial(under, scenario("4"), "prop-rar", 1, index, skip_saem=skip_saem))
        found = sweep.endings[ending]
        assert (set(found.graduated), found.enrolled) == (alone.arms_with(Decision.GRADUATE), alone.enrolled)


def test_a_sweep_is_exact_under_the_recommended_keys_where_the_assigned_analysis_follows_the_threshold():
    true = scenario("icu-works")
    given = changed(default_protocol(true).model_dump(), {"enrolment": {"interim_every": None, "interim_at": [20]}})
    given = Protocol.model_validate(changed(given, {"enrolment": {"minimum_per_arm": 4}}))
    candidates = [Candidate(*each) for each in ((32, 0.05, 0.5), (32, 0.05, 0.7), (32, 0.6, 0.9), (24, 0.05, 0.5))]
    protocols = [candidate.applied_to(given) for candidate in candidates]
    sweep = sweep_trial(protocols, true, Design.PROP_RAR, 1, 0, skip_saem=True)
    assert len(sweep.endings) > 2
    for under, index in zip(protocols, sweep.ending_of, strict=True):
        alone, found = (
            TrialResult.of(0, simulate_trial(under, true, "prop-rar", 1, skip_saem=True)),
            sweep.endings[index],
        )
        assert (set(found.graduated), found.enrolled) == (alone.arms_with(Decision.GRADUATE), alone.enrolled)


def test_rates_tell_false_graduations_from_correct_ones_and_count_failures():
    loose, strict = Candidate(80, 0.2, 0.8), Candidate(80, 0.2, 0.9)
    endings = (
        Ending(graduated=("a", "b"), enrolled=40),
        Ending(graduated=("b",), enrolled=80),
        Ending(graduated=(), enrolled=80),
    )
    sweeps = [Sweep(trial=0, endings=endings, ending_of=pair) for pair in ((0, 1), (1, 2))] + [
        Sweep(trial=2, error="x")
    ]
    found = rates(sweeps, [loose, strict], should_graduate=["b"])
    assert [(r.trials, r.failed_trials, r.false, r.correct, r.sample_size) for r in found.values()] == [
        (2, 1, 0.5, 1.0, 60),
        (2, 1, 0.0, 0.5, 80),
    ]


def test_the_loosest_threshold_that_holds_is_kept_for_each_size_and_futility_threshold():
    false = {
        (80, 0.2, 0.8): 0.07,
        (80, 0.2, 0.9): 0.025,
        (80, 0.2, 0.95): 0.01,
        (80, 0.1, 0.9): 0.03,
        (99, 0.2, 0.8): 0,
    }
    found = loosest_that_hold({Candidate(*key): rate for key, rate in false.items()}, 0.025)
    assert found == [Candidate(80, 0.2, 0.9), Candidate(99, 0.2, 0.8)]


def test_a_stated_power_chooses_the_smallest_trial_that_reaches_it():
    power = {Candidate(size, 0.2, 0.9): value for size, value in ((80, 0.6), (120, 0.81), (160, 0.9))}
    assert [most_powerful(power, least).maximum for least in (None, 0.8)] == [160, 120]
    assert most_powerful(power, 0.95) is None
