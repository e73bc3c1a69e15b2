import pytest

from rules.analysis.data_gaps import find_gaps
from rules.cut import at_cut
from rules.follow_up import AtRisk, courses
from rules.records import Patient, Readmission, TrialData
from rules.schedule import final_cut
from tests.rules.builders import START, at, outcome, protocol_with

SUSTAINED = protocol_with(efficacy={"sustained_h": 72})
PATIENTS = (Patient("p", "control", START),)


def course(stays=(), cut=1000, protocol=SUSTAINED, **times):
    readmissions = tuple(Readmission("p", at(start), at(end)) for start, end in stays)
    return courses(
        protocol, at_cut(TrialData(PATIENTS, outcomes=(outcome(**times),), readmissions=readmissions), at(cut))
    )[0]


@pytest.mark.parametrize(
    ("times", "stays", "expected", "died_in_icu"),
    [
        ({"discharged": 50, "died": 122}, [], AtRisk(144, False), True),
        ({"discharged": 50, "died": 123}, [], AtRisk(50, True), False),
        ({"discharged": 140, "died": 150}, [], AtRisk(144, False), False),
        ({"discharged": 50, "withdrawn": 52, "died": 60}, [], AtRisk(144, False), True),
        ({"discharged": 50, "died": 100, "cut": 90}, [], AtRisk(50, True), False),
        ({"discharged": 50}, [(70, None)], AtRisk(70, False), False),
        ({"discharged": 50, "seen": 200}, [(70, None)], AtRisk(144, False), False),
        ({"discharged": 50}, [(70, 90)], AtRisk(90, True), False),
        ({"discharged": 50}, [(70, 90), (100, 150)], AtRisk(144, False), False),
        ({"discharged": 20}, [(100, 110)], AtRisk(20, True), False),
        ({"discharged": 20, "died": 130}, [(30, None)], AtRisk(144, False), True),
        ({"discharged": 20, "died": 130}, [(100, None)], AtRisk(20, True), False),
        ({"discharged": 20, "withdrawn": 40, "seen": 40}, [(30, None)], AtRisk(40, False), False),
    ],
)
def test_a_discharge_counts_until_it_is_known_to_have_failed(times, stays, expected, died_in_icu):
    found = course(stays, **times)
    assert (found.efficacy, found.died_in_icu) == (expected, died_in_icu)
    assert course(stays, protocol=protocol_with(), **times).efficacy == AtRisk(times["discharged"], True)


@pytest.mark.parametrize(("seen", "cut", "gap"), [(100, 146, False), (100, 147, True), (122, 1000, False)])
def test_a_discharge_not_followed_for_long_enough_is_a_gap_once_overdue(seen, cut, gap):
    gaps = find_gaps(SUSTAINED, [course(discharged=50, seen=seen, cut=cut)], at(cut))
    assert [found.kind for found in gaps] == ["not followed for 72 h after a discharge that counts"] * gap


def test_the_final_cut_waits_until_the_last_possible_discharge_has_lasted():
    assert final_cut(SUSTAINED, TrialData(PATIENTS)) == at(144 + 72)
