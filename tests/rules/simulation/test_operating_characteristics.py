import numpy as np
import pytest

from models.distributions import Summary
from models.pkpd.results import Estimate
from rules.simulation import Truth
from rules.simulation.operating_characteristics import Mean, summarise
from rules.simulation.scenario import Targets
from rules.simulation.trial_result import ArmOutcome, TrialResult
from tests.rules.simulation.examples import protocol, scenario

ADDING = protocol(enrolment={"max_added_arms": 1})
TRUTH = Truth({arm: {"efficacy": 0.6} for arm in ADDING.regimens}, unsafe=("r8",), effective=())


def trial(graduated, estimate=0.6, added=(), warned=(), cl=(5.5, 0.1, 5.3, 5.7)):
    arms = {
        name: ArmOutcome(
            n=10,
            toxicities=0,
            discharges=0,
            deaths=0,
            estimates={"efficacy": Summary(estimate, estimate - 0.1, estimate + 0.1)},
            decision="graduate" if name in graduated else "inconclusive",
            warned=name in warned if name in graduated else None,
        )
        for name in ("r2", "r6", "r8", *added)
    }
    return TrialResult(trial=0, enrolled=80, analyses=2, arms=arms, added=added, pkpd={"cl": Estimate(*cl)})


@pytest.fixture(scope="module")
def summary():
    trials = [
        trial({"r6", "r8"}, warned={"r6"}, cl=(5.1, 0.1, 4.9, 5.3)),
        trial({"r2", "r6", "r8"}, added=("r9",), cl=(4.7,)),
        trial({"r6"}, estimate=0.8, warned={"r6"}),
        trial(set()),
        TrialResult(trial=4, error="it broke"),
    ]
    return summarise(trials, ADDING, scenario(), TRUTH, Targets(graduate=("r6", "r8"), added=("r9",)))


def test_pses_pcs_and_pis_follow_their_definitions(summary):
    graduate = summary["decisions"]["graduate"]
    assert [graduate[key] for key in ("r2", "r6", "r8", "pses", "pcs", "pis")] == [25, 75, 50, 25, 50, 25]
    assert "pses" not in summary["decisions"]["stop_safety"]
    assert summary["any_graduation"] == 75
    assert summary["mcse"]["any_graduation"] == pytest.approx(100 * np.sqrt(0.75 * 0.25 / 4), abs=1e-4)


def test_a_failed_trial_is_counted_and_listed(summary):
    assert (summary["trials"], summary["failed_trials"]) == (5, 1)
    assert summary["failures"] == [{"trial": 4, "error": "it broke"}]


def test_additions_are_shares_of_the_trials_that_added(summary):
    assert (summary["decisions"]["added"]["r9"], summary["any_addition"], summary["correct_addition"]) == (100, 25, 25)
    assert (summary["estimates"]["r9"]["efficacy"]["trials"], summary["patients"]["r9"]) == (1, 2.5)


def test_bias_and_coverage_are_against_the_truth_and_a_missing_interval_does_not_cover(summary):
    efficacy, clearance = summary["estimates"]["r6"]["efficacy"], summary["pkpd"]["cl"]
    assert [efficacy[key] for key in ("mean", "bias", "coverage")] == [65, 5, 75]
    assert efficacy["percentiles"] == {"2.5": 60, "25": 60, "50": 60, "75": 60, "97.5": 80}
    assert [clearance[key] for key in ("bias", "relative_bias", "coverage", "no_interval")] == [0.2, 4, 25, 25]
    assert summary["patients_on_unsafe_arms"] == 10


def test_the_warned_share_is_of_graduations(summary):
    assert summary["graduations_warned"] == pytest.approx(100 * 2 / 6, abs=1e-3)


def test_the_unconverged_share_is_of_fits():
    trials = [trial(set()).model_copy(update={"analyses": n, "unconverged_fits": bad}) for n, bad in ((2, 2), (3, 0))]
    assert summarise(trials, ADDING, scenario(), TRUTH, Targets())["unconverged_fits"] == 40


def test_the_error_of_a_ratio_matches_its_spread_over_many_runs():
    rng, means = np.random.default_rng(1), []
    for _ in range(300):
        means.append(mean := Mean())
        for count, all_warned in zip(rng.integers(1, 4, 100), rng.random(100) < 0.3, strict=True):
            mean.add(count * all_warned, count)
    assert np.mean([mean.mcse for mean in means]) == pytest.approx(np.std([mean.value for mean in means]), rel=0.12)
