import pytest

from rules.analysis.data_gaps import data_gaps
from rules.follow_up import AtRisk
from tests.rules.builders import at, course_of, event, outcome, protocol_with


@pytest.mark.parametrize(
    ("row", "cut", "expected"),
    [
        (outcome(discharged=50, seen=150), 1000, AtRisk(50, True)),
        (outcome(discharged=144, seen=150), 1000, AtRisk(144, True)),
        (outcome(discharged=144.01, seen=150), 1000, AtRisk(144, False)),
        (outcome(discharged=50, seen=150), 50, AtRisk(50, True)),
        (outcome(discharged=50, seen=150), 49, AtRisk(49, False)),
        (outcome(seen=30), 1000, AtRisk(30, False)),
        (outcome(withdrawn=20, discharged=50, seen=150), 1000, AtRisk(20, False)),
        (outcome(withdrawn=20), 1000, AtRisk(20, False)),
        (outcome(discharged=50), 1000, AtRisk(50, True)),
        (outcome(discharged=50, died=70), 1000, AtRisk(50, True)),
        (outcome(withdrawn=20, died=70), 1000, AtRisk(20, False)),
        (outcome(seen=10, withdrawn=20, died=70), 1000, AtRisk(10, False)),
        (outcome(), 1000, None),
        (None, 1000, None),
    ],
)
def test_discharge_is_censored_at_the_earliest_of_cut_withdrawal_last_seen_and_end(row, cut, expected):
    assert course_of(outcome=row, cut=cut).efficacy == expected


@pytest.mark.parametrize(("cut", "at_risk_h"), [(1000, 144), (100, 100)])
def test_a_patient_who_died_stays_at_risk_of_discharge(cut, at_risk_h):
    assert course_of(outcome=outcome(died=30, seen=10), cut=cut).efficacy == AtRisk(at_risk_h, False)


def test_a_discharge_at_the_time_of_death_is_no_recovery():
    assert course_of(outcome=outcome(died=30, discharged=30)).efficacy == AtRisk(144, False)


def test_doses_and_samples_do_not_extend_efficacy_follow_up():
    assert course_of(doses=(0, 24, 48), samples=(60,), outcome=outcome(seen=10)).efficacy == AtRisk(10, False)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"doses": (2,), "events": [event(30)], "outcome": outcome(seen=200)}, AtRisk(28, True)),
        ({"doses": (2,), "events": [event(1)], "outcome": outcome(seen=200)}, AtRisk(144, False)),
        ({"doses": (2,), "events": [event(146)], "outcome": outcome(seen=200)}, AtRisk(144, True)),
        ({"doses": (2,), "events": [event(147)], "outcome": outcome(seen=200)}, AtRisk(144, False)),
        ({"events": [event(90)], "outcome": outcome(discharged=40, seen=40)}, AtRisk(90, True)),
        ({"events": [event(90)], "outcome": outcome(withdrawn=40, seen=40)}, AtRisk(40, False)),
        ({"outcome": outcome(died=40, seen=200)}, AtRisk(40, False)),
        ({"samples": (66,), "outcome": outcome(seen=10)}, AtRisk(66, False)),
        ({"doses": (0, 24)}, AtRisk(24, False)),
        ({"events": [event(90)], "outcome": outcome(seen=200), "cut": 80}, AtRisk(80, False)),
        ({"doses": (), "events": [event(5)], "outcome": outcome(seen=200)}, None),
    ],
)
def test_toxicity_runs_from_the_first_dose(arguments, expected):
    assert course_of(**arguments).toxicity == expected


@pytest.mark.parametrize("cut", [100, 1000])
@pytest.mark.parametrize("died", [None, 90, 500])
def test_a_death_after_discharge_adds_no_time_free_of_toxicity(died, cut):
    assert course_of(outcome=outcome(discharged=40, seen=50, died=died), cut=cut).toxicity == AtRisk(50, False)


def test_a_patient_who_died_in_the_icu_was_watched_until_then():
    assert course_of(outcome=outcome(seen=10, died=30)).toxicity == AtRisk(30, False)


@pytest.mark.parametrize(
    ("arguments", "behind_h"),
    [
        ({"outcome": outcome(discharged=40)}, 104),
        ({"outcome": outcome(discharged=40), "cut": 100}, 60),
        ({"outcome": outcome(discharged=40, died=90)}, 50),
        ({"outcome": outcome(discharged=40, seen=144)}, None),
        ({"outcome": outcome(discharged=40, withdrawn=41)}, None),
        ({"outcome": outcome(discharged=40), "events": [event(5)]}, None),
    ],
)
def test_toxicity_follow_up_that_stops_at_discharge_is_a_gap(arguments, behind_h):
    gaps = data_gaps(protocol_with(), [course_of(samples=(1,), **arguments)], at(arguments.get("cut", 1000)))
    expected = [f"follow-up for toxicity after discharge is {behind_h} h behind"] if behind_h else []
    assert [gap.gap for gap in gaps] == expected


def test_only_events_that_the_protocol_counts_are_toxicities():
    protocol = protocol_with(toxicity={"counts": {"minimum_grade": 3, "related_only": True}})
    events = [event(10, grade=2), event(20, grade=4, related=False), event(30, grade=3)]
    assert course_of(events=events, protocol=protocol).toxicity == AtRisk(30, True)
    assert course_of(events=events[:2], protocol=protocol).toxicity == AtRisk(20, False)


@pytest.mark.parametrize(
    ("doses", "row", "expected_h"),
    [
        ((2, 26), outcome(died=30), [0, 24, 48, 72]),
        ((2,), outcome(died=60), [0, 72]),
        ((0, 23.5), outcome(died=23.8), [0, 23.5, 48, 72]),
        ((0, 47.5), outcome(died=47.8), [0, 47.5, 72]),
        ((0, 40), outcome(died=41), [0, 40, 48, 72]),
        ((2, 26), outcome(discharged=28, died=30), [0, 24]),
        ((), outcome(died=1), []),
    ],
)
def test_doses_cut_off_by_a_death_in_the_icu_count_for_efficacy_alone(doses, row, expected_h):
    course = course_of(doses=doses, outcome=row)
    assert course.efficacy_dosing(protocol_with()).time_h.tolist() == pytest.approx(expected_h)
    assert len(course.dosing.time_h) == len(doses)


def test_a_control_given_the_drug_has_no_exposure_for_efficacy():
    assert not len(course_of(arm="control", doses=(0,)).efficacy_dosing(protocol_with()).time_h)


def test_a_death_after_the_end_of_follow_up_is_not_counted():
    assert course_of(outcome=outcome(died=144)).died_h == 144
    assert course_of(outcome=outcome(died=145)).died_h is None
