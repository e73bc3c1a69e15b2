import random
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from rules.allocation import allocate, pick_arm
from rules.allocation.urn import Urn, stratum_of
from rules.arms import ArmHistory
from tests.rules.builders import protocol_with

QUARTERS = dict.fromkeys("abcd", 0.25)


def sequence(seed, schedule):
    """The arms of one trial with four sites, given each patient's target shares."""
    generator, urn, arms = random.Random(seed), Urn(), []
    for shares in schedule:
        stratum = (generator.randrange(4),)
        arms.append(pick_arm(urn.probabilities(shares, stratum), generator.random()))
        urn.record(shares, arms[-1], stratum)
    return arms


def test_two_draws_worked_by_hand():
    urn = Urn()
    assert urn.probabilities(QUARTERS, ("x",)) == QUARTERS
    urn.record(QUARTERS, "a", ("x",))
    # The deficits are -3/4 for a and 1/4 for the rest. Another stratum feels half of that.
    assert urn.probabilities(QUARTERS, ("x",)) == pytest.approx({"a": 1 / 16} | dict.fromkeys("bcd", 5 / 16))
    assert urn.probabilities(QUARTERS, ("y",)) == pytest.approx({"a": 5 / 32} | dict.fromkeys("bcd", 9 / 32))
    urn.record(QUARTERS, "a", ("x",))
    assert urn.probabilities(QUARTERS, ("x",)) == pytest.approx({"a": 0} | dict.fromkeys("bcd", 1 / 3))


def test_a_closed_arm_takes_its_deficit_with_it_in_every_stratum():
    urn, without_d = Urn(), {"a": 0.5, "b": 0.25, "c": 0.25}
    urn.record(QUARTERS, "d", ("x",))
    # The rest are owed 1/4 each. Taking 3/4 away in proportion leaves -1/8, 1/16 and 1/16.
    assert urn.probabilities(without_d, ("x",)) == pytest.approx({"a": 15 / 32, "b": 17 / 64, "c": 17 / 64})
    urn.record(without_d, "a", ("y",))
    assert urn.probabilities(QUARTERS, ("x",))["d"] == pytest.approx(0.25)


def test_under_2_percent_of_trials_have_an_arm_below_8_at_40_patients():
    small = [min(map(Counter(sequence(seed, [QUARTERS] * 40)).__getitem__, "abcd")) < 8 for seed in range(2000)]
    assert sum(small) / 2000 < 0.02


def test_mean_counts_follow_unequal_and_changing_shares_and_a_closed_arm_is_never_drawn():
    schedule = [QUARTERS] * 20 + [{"a": 0.25, "b": 0.05, "c": 0.6, "d": 0.1}] * 20
    schedule += [{"a": 1 / 3, "b": 0.0, "c": 0.5, "e": 1 / 6}] * 20 + [{"a": 0.25, "b": 0.15, "c": 0.2, "e": 0.4}] * 20
    trials = [sequence(seed, schedule) for seed in range(500)]
    assert all(shares.get(arm) for arms in trials for arm, shares in zip(arms, schedule, strict=True))
    for arm in "abcde":
        target = sum(shares.get(arm, 0) for shares in schedule)
        assert sum(arms.count(arm) for arms in trials) / 500 == pytest.approx(target, abs=0.5)


@settings(derandomize=True, max_examples=50)
@given(st.lists(st.tuples(st.lists(st.integers(0, 9), min_size=4, max_size=4).filter(any), st.sampled_from("abcd"))))
def test_whatever_was_drawn_before_the_probabilities_add_up_and_leave_out_arms_without_a_share(draws):
    urn = Urn()
    for number, (weights, arm) in enumerate(draws):
        shares = {name: weight / sum(weights) for name, weight in zip("abcd", weights, strict=True)}
        found = urn.probabilities(shares, (number % 3,))
        assert sum(found.values()) == pytest.approx(1) and min(found.values()) >= 0
        assert all(found[name] == 0 for name in shares if not shares[name])
        urn.record(shares, arm, (number % 3,))


def test_a_stratum_crosses_its_factors_and_ignores_the_case_of_a_site():
    protocol = protocol_with(randomisation={"method": "balanced", "stratify_by": ["site", "ventilated"]})
    assert stratum_of(protocol, "LYON", {"ventilated": 0.0, "weight_kg": 70}) == ("lyon", 0)
    assert stratum_of(protocol, "Lyon", {}) == stratum_of(protocol, None, {"ventilated": 1}) == ()
    assert "ventilated" in protocol.covariate_names


def test_control_keeps_the_protocols_share_however_many_arms_are_open():
    protocol = protocol_with(enrolment={"control_share": 0.4})
    history = ArmHistory.at_start(protocol)
    assert allocate(protocol, history, {}) == pytest.approx({"control": 0.4, "r2": 0.2, "r6": 0.2, "r8": 0.2})
    assert allocate(protocol, history, {}, ["r8"]) == pytest.approx({"control": 0.4, "r2": 0.3, "r6": 0.3})


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"randomisation": {"stratify_by": ["site"]}}, "set method to balanced"),
        ({"randomisation": {"method": "balanced", "stratify_by": ["Centre"]}}, "write site"),
        ({"sites": ["Lyon", "LYON"]}, "a site twice"),
        ({"enrolment": {"control_share": 0.5, "least_share": 0.2}}, "beside control's 0.5"),
    ],
)
def test_keys_that_cannot_work_together_are_refused(changes, cause):
    with pytest.raises(ValidationError, match=cause):
        protocol_with(**changes)
