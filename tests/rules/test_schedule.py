import pytest
from pydantic import ValidationError

from rules.arms import ArmHistory, Decision
from rules.records import Dose, Patient, TrialData
from rules.schedule import enrolment_has_ended, final_cut, interim_cut, next_interim
from tests.rules.builders import at, protocol_with

PROTOCOL = protocol_with()
AT_START = ArmHistory.at_start(PROTOCOL)
WITH_ADDED_ARM = AT_START.after({"r8": Decision.STOP_SAFETY}, at(100), add_arm="r3")


def test_no_interim_falls_at_the_current_maximum():
    assert [next_interim(PROTOCOL, AT_START, n) for n in (0, 39, 40)] == [40, 40, None]
    assert [next_interim(PROTOCOL, WITH_ADDED_ARM, n) for n in (40, 79, 80)] == [80, 80, None]


def test_enrolment_ends_at_the_maximum_or_with_the_last_arm():
    assert [enrolment_has_ended(PROTOCOL, AT_START, n) for n in (79, 80)] == [False, True]
    assert [enrolment_has_ended(PROTOCOL, WITH_ADDED_ARM, n) for n in (99, 100)] == [False, True]
    all_closed = AT_START.after(dict.fromkeys(AT_START.open_arms, Decision.GRADUATE), at(100))
    assert enrolment_has_ended(PROTOCOL, all_closed, 40)


def test_the_cut_waits_for_the_protocols_delay():
    assert interim_cut(protocol_with(enrolment={"cut_delay_h": 48}), at(10)) == at(58)


def test_the_final_cut_waits_for_toxicity_follow_up_from_a_late_first_dose():
    patients = (Patient("a", "r2", at(0)), Patient("b", "control", at(3)))
    doses = (Dose("a", at(29), 100), Dose("a", at(5), 100))
    assert final_cut(PROTOCOL, TrialData(patients)) == at(147)
    assert final_cut(PROTOCOL, TrialData(patients, doses)) == at(149)


def test_an_analysis_at_an_old_cut_finds_the_arms_as_they_were():
    assert WITH_ADDED_ARM.before(at(100), PROTOCOL) == AT_START
    assert WITH_ADDED_ARM.before(at(101), PROTOCOL) == WITH_ADDED_ARM


def test_a_graduation_replaced_by_a_safety_stop_keeps_its_closing_time():
    history = AT_START.after({"r8": Decision.GRADUATE}, at(1)).after({"r8": Decision.STOP_SAFETY}, at(2))
    assert (history.arms[2].closed_at, history.arms[2].decision) == (at(1), Decision.STOP_SAFETY)


def test_listed_interims_fall_where_they_are_listed_and_only_below_the_current_maximum():
    listed = protocol_with(enrolment={"interim_every": None, "interim_at": [30, 50, 90]})
    assert [next_interim(listed, AT_START, n) for n in (0, 29, 30, 50)] == [30, 30, 50, None]
    assert [next_interim(listed, WITH_ADDED_ARM, n) for n in (50, 90)] == [90, None]


@pytest.mark.parametrize(("every", "listed"), [(40, [40]), (None, None), (None, [50, 30]), (None, [40, 100])])
def test_a_protocol_needs_one_sound_schedule_of_interims(every, listed):
    with pytest.raises(ValidationError, match="interim_"):
        protocol_with(enrolment={"interim_every": every, "interim_at": listed})
