import pytest

from models.distributions import Summary
from rules.analysis.decisions import ArmEvidence, best_candidate, decide, is_borderline, may_add_arm
from rules.analysis.result import RegimenEstimates
from rules.analysis.tally import DeathComparison
from rules.arms import Arm, ArmHistory, Decision
from rules.schedule import Kind
from rules.wording import percent
from tests.rules.builders import protocol_with

NO_DEATHS = DeathComparison(0, 10, 0.5)
PROTOCOL = protocol_with()


def arm(p_overdose=0.0, p_superior=0.5, n=8, previous=None, deaths=NO_DEATHS, pooled=NO_DEATHS):
    return ArmEvidence(n, p_overdose, p_superior, deaths, pooled, previous)


@pytest.mark.parametrize(
    ("evidence", "kind", "expected"),
    [
        (arm(0.70, 0.99), Kind.INTERIM, Decision.STOP_SAFETY),
        (arm(0.699, 0.80), Kind.INTERIM, Decision.GRADUATE),
        (arm(p_superior=0.99, n=7), Kind.INTERIM, Decision.CONTINUE),
        (arm(p_superior=0.99, n=7), Kind.FINAL, Decision.INCONCLUSIVE),
        (arm(p_superior=0.20), Kind.INTERIM, Decision.CONTINUE),
        (arm(p_superior=0.199, n=0), Kind.INTERIM, Decision.STOP_FUTILITY),
        (arm(p_superior=0.99), Kind.SAFETY, Decision.CONTINUE),
        (arm(p_superior=0.01), Kind.SAFETY, Decision.CONTINUE),
        (arm(0.9), Kind.SAFETY, Decision.STOP_SAFETY),
        (arm(0.9, previous=Decision.GRADUATE), Kind.FINAL, Decision.STOP_SAFETY),
        (arm(0.1, 0.01, previous=Decision.GRADUATE), Kind.FINAL, Decision.GRADUATE),
        (arm(0.9, previous=Decision.STOP_FUTILITY), Kind.FINAL, Decision.STOP_FUTILITY),
        (arm(0.1, 0.99, previous=Decision.STOP_SAFETY), Kind.FINAL, Decision.STOP_SAFETY),
    ],
)
def test_the_first_rule_that_holds_decides(evidence, kind, expected):
    assert decide(evidence, PROTOCOL, kind) is expected


def test_deaths_stop_an_arm_only_where_the_protocol_says_so():
    stopping, many = protocol_with(deaths={"stop_probability": 0.95}), DeathComparison(5, 10, 0.96)
    assert decide(arm(deaths=many), PROTOCOL, Kind.INTERIM) is Decision.CONTINUE
    assert decide(arm(deaths=many), stopping, Kind.INTERIM) is Decision.STOP_SAFETY
    assert decide(arm(pooled=many), stopping, Kind.INTERIM) is Decision.STOP_SAFETY


def test_an_arm_with_no_deaths_is_not_stopped_for_them():
    stopping = protocol_with(deaths={"stop_probability": 0.95})
    assert decide(arm(deaths=DeathComparison(0, 0, 21 / 22)), stopping, Kind.INTERIM) is Decision.CONTINUE


@pytest.mark.parametrize(
    ("evidence", "expected"),
    [
        (arm(0.68), True),
        (arm(0.72), True),
        (arm(0.679), False),
        (arm(p_superior=0.82), True),
        (arm(p_superior=0.19), True),
        (arm(p_superior=0.821), False),
        (arm(0.9, 0.80), False),
        (arm(0.69, previous=Decision.GRADUATE), True),
        (arm(0.69, previous=Decision.STOP_FUTILITY), False),
    ],
)
def test_a_decision_within_two_points_of_its_threshold_is_borderline(evidence, expected):
    assert is_borderline(evidence, PROTOCOL, Kind.INTERIM) is expected


@pytest.mark.parametrize(
    ("closed_as", "added", "expected"),
    [
        (None, (), False),
        (Decision.GRADUATE, (), False),
        (Decision.CLOSED, (), False),
        (Decision.STOP_FUTILITY, (), True),
        (Decision.STOP_SAFETY, (), True),
        (Decision.STOP_SAFETY, (Arm("r3"),), False),
    ],
)
def test_an_arm_is_added_only_in_place_of_a_stopped_one(closed_as, added, expected):
    history = ArmHistory((Arm("r2", decision=closed_as), Arm("r6"), Arm("r8"), *added))
    assert may_add_arm(protocol_with(enrolment={"max_added_arms": 2}), history) is expected


def candidate(acute, cumulative, gain):
    return RegimenEstimates(
        acute_toxicity=Summary(acute, 0, 1),
        cumulative_toxicity=Summary(cumulative, 0, 1),
        p_acute_overdose=0.5,
        p_cumulative_overdose=0.5,
        efficacy=None,
        gain=Summary(gain, 0, 1),
        p_superior=0.5,
    )


def test_the_added_arm_has_the_largest_gain_among_those_within_the_limits():
    ruled_out = {"acute": candidate(0.25, 0.3, 0.5), "later": candidate(0.1, 0.4, 0.5), "weak": candidate(0, 0, 0.099)}
    assert best_candidate(ruled_out, PROTOCOL) is None
    assert best_candidate(ruled_out | {"a": candidate(0, 0, 0.10)}, PROTOCOL) == "a"
    assert best_candidate({"a": candidate(0, 0, 0.10), "b": candidate(0.2, 0.39, 0.2)}, PROTOCOL) == "b"


@pytest.mark.parametrize(
    ("probability", "expected"),
    [
        (0.804, "80.4%"),
        (0.8, "80.0%"),
        (0.79996, "79.996%"),
        (0.8 - 1e-15, "under 80%"),
        (0.9999, "over 99.9%"),
        (0.0001, "under 0.1%"),
    ],
)
def test_a_probability_is_never_rounded_across_its_threshold(probability, expected):
    assert percent(probability, 0.8) == expected
