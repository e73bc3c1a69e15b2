import pytest
from hypothesis import given
from hypothesis import strategies as st

from rules.allocation import allocate, pick_arm, probability_best
from rules.arms import Adaptation, Arm, ArmHistory, Decision, Ranking
from tests.rules.builders import START, protocol_with

FORTY = {"control": 10, "r2": 10, "r6": 10, "r8": 10}


def history(best, closed=()):
    """Open arms with the given probabilities of being best, after an interim at 40 patients."""
    rankings = tuple(Ranking((arm, *(other for other in best if other != arm)), p) for arm, p in best.items())
    arms = [Arm(arm, START, START, Decision.STOP_SAFETY) for arm in closed] + [Arm(arm, START) for arm in best]
    return ArmHistory(tuple(arms), Adaptation(40, rankings))


def test_arms_are_equal_before_the_first_interim_and_under_fixed_allocation():
    equal = dict.fromkeys(FORTY, 0.25)
    assert allocate(protocol_with(), ArmHistory.at_start(protocol_with()), {}) == equal
    fixed = protocol_with(enrolment={"allocation": "fixed"})
    assert allocate(fixed, history({"r2": 0.0, "r6": 0.1, "r8": 0.9}), FORTY) == equal


def test_shares_follow_the_fourth_root_of_the_chance_of_being_best_half_way_through():
    # The fourth roots are in the ratio 1 : 2 : 3.
    shares = allocate(protocol_with(), history({"r2": 1 / 98, "r6": 16 / 98, "r8": 81 / 98}), FORTY)
    assert shares == pytest.approx({"control": 1 / 4, "r2": 1 / 8, "r6": 2 / 8, "r8": 3 / 8})


def test_an_added_arm_catches_up_until_its_eighth_patient():
    # The maximum is now 100, so the exponent is 1/5 and the scores are 2/3 and 1/3.
    added = history({"r2": 32 / 33, "r3": 1 / 33}, closed=("r6", "r8"))
    assert allocate(protocol_with(), added, FORTY | {"r3": 7}) == pytest.approx(
        {"control": 1 / 3, "r2": 1 / 6, "r3": 1 / 2}
    )
    assert allocate(protocol_with(), added, FORTY | {"r3": 8}) == pytest.approx(
        {"control": 1 / 3, "r2": 4 / 9, "r3": 2 / 9}
    )


def test_catch_up_never_takes_from_control():
    shares = allocate(protocol_with(), history({"r2": 0.0, "r3": 1.0}, closed=("r6", "r8")), FORTY)
    assert shares == pytest.approx({"control": 1 / 3, "r2": 0, "r3": 2 / 3})


def test_several_arms_catching_up_are_scaled_to_fit():
    shares = allocate(protocol_with(), history({"r2": 0.0, "r3": 1.0, "r5": 0.0}, closed=("r6", "r8")), FORTY)
    assert shares == pytest.approx({"control": 1 / 4, "r2": 0, "r3": 0.75 * 9 / 13, "r5": 0.75 * 4 / 13})


def test_the_least_share_is_applied_last():
    protocol = protocol_with(enrolment={"least_share": 0.1})
    shares = allocate(protocol, history({"r2": 0.0, "r3": 1.0}, closed=("r6", "r8")), FORTY)
    assert shares == pytest.approx({"control": 1 / 3, "r2": 0.1, "r3": 2 / 3 - 0.1})


def test_an_arm_on_hold_passes_its_chance_to_the_next_best():
    rankings = (Ranking(("r8", "r6", "r2"), 0.9), Ranking(("r2", "r6", "r8"), 0.1))
    assert probability_best(rankings, ["r2", "r6", "r8"]) == {"r2": 0.1, "r6": 0.0, "r8": 0.9}
    held = ArmHistory(ArmHistory.at_start(protocol_with()).arms, Adaptation(40, rankings))
    shares = allocate(protocol_with(), held, FORTY, on_hold={"r8"})
    assert shares.keys() == {"control", "r2", "r6"}
    assert shares["r6"] / shares["r2"] == pytest.approx(3**0.5)


def test_nobody_is_allocated_once_enrolment_has_ended():
    assert allocate(protocol_with(), history({"r2": 1.0}), {"control": 40, "r2": 40}) == {}
    assert allocate(protocol_with(), history({}, closed=("r2", "r6", "r8")), FORTY) == {}


@given(
    best=st.dictionaries(st.sampled_from(["r1", "r2", "r3", "r6", "r8"]), st.floats(0, 1), min_size=1),
    on_added=st.integers(0, 12),
    least=st.floats(0, 0.25),
)
def test_shares_add_up_to_one_and_respect_control_and_the_least_share(best, on_added, least):
    protocol = protocol_with(enrolment={"least_share": least})
    shares = allocate(protocol, history(best), FORTY | {"r3": on_added})
    assert sum(shares.values()) == pytest.approx(1)
    assert shares["control"] == pytest.approx(1 / (len(best) + 1))
    assert min(shares.values()) >= min(least, 1 / (len(best) + 1)) - 1e-12


def test_a_uniform_number_picks_each_arm_over_its_own_share():
    shares = {"none": 0.0, "control": 0.25, "r2": 0.75, "closed": 0.0}
    assert [pick_arm(shares, level) for level in (0, 0.2499, 0.25, 1 - 1e-16)] == ["control", "control", "r2", "r2"]
