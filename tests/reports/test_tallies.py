from datetime import UTC, datetime, timedelta

from reports import tallies
from rules.analysis.data_gaps import find_gaps
from rules.cut import at_cut
from rules.follow_up import courses
from rules.records import AdverseEvent, Dose, Outcome, Patient, Sample, TrialData
from tests.reports import cases

START = datetime(2026, 1, 1, tzinfo=UTC)


def at(hours):
    return START + timedelta(hours=hours)


def followed(ids, arm="r2", **tables):
    protocol, _ = cases.toxic_arms_data()
    data = TrialData(tuple(Patient(patient_id, arm, START) for patient_id in ids), **tables)
    return protocol, courses(protocol, at_cut(data, at(400)))


def test_flow_places_each_patient_once_by_what_came_first():
    outcomes = (
        Outcome("a", discharged_at=at(144)),
        Outcome("b", discharged_at=at(20), died_at=at(30)),
        Outcome("c", died_at=at(30)),
        Outcome("d", withdrawn_at=at(10), died_at=at(30)),
        Outcome("e", discharged_at=at(145)),
        Outcome("f", withdrawn_at=at(200)),
        Outcome("g", last_seen_at=at(50)),
    )
    assert tallies.flow(*followed("abcdefgh", outcomes=outcomes, doses=(Dose("a", at(1), 100),))) == tallies.Flow(
        randomised=8, dosed=1, discharged=2, died_in_icu=1, withdrew=1, still_in_icu=2, being_followed=1, no_outcome=1
    )


def test_doses_stop_falling_due_at_a_toxicity_or_a_death():
    protocol, patients = followed(
        "abc",
        doses=tuple(Dose(patient_id, at(0), 100, deviation=patient_id == "a") for patient_id in "abc"),
        samples=(Sample("a", at(1), "pk", None, 0.1), Sample("a", at(1), "pd", 3.0)),
        adverse_events=(AdverseEvent("b", at(30), "Rash", 2, False, True),),
        outcomes=(Outcome("c", died_at=at(50)),),
    )
    assert tallies.completeness(protocol, patients, at(400)) == tallies.Completeness(
        randomised=3,
        with_outcome=1,
        doses_given=3,
        doses_due=4 + 2 + 3,
        deviations=1,
        dosed=3,
        sampled=1,
        pk_samples=1,
        pd_samples=1,
        below_limit=1,
    )


def test_a_patient_counts_once_for_a_term_at_their_worst_grade_and_control_counts_too():
    events = (
        AdverseEvent("a", at(1), "Rash", 3, True, False),
        AdverseEvent("a", at(2), "RASH", 1, False, False),
        AdverseEvent("b", at(2), "rash", 1, False, False),
        AdverseEvent("b", at(3), "Anaemia", 2, False, False),
    )
    _, patients = followed("ab", arm="control", adverse_events=events)
    rash, anaemia = tallies.events_by_term(patients)
    assert rash == tallies.TermCounts("Rash", {"control": 2}, {1: {"control": 1}, 3: {"control": 1}})
    assert anaemia.any_grade == {"control": 1}
    assert tallies.any_event(patients, "Any").by_grade == {2: {"control": 1}, 3: {"control": 1}}
    assert [counts.any_grade for counts in tallies.events_by_term(patients, serious_only=True)] == [{"control": 1}]


def test_accrual_is_set_against_the_planned_rate():
    protocol = cases.amended(cases.toxic_arms_data()[0], enrolment={"planned_per_month": 10})
    patients = tuple(Patient(str(n), "control", at(24 * n)) for n in range(12))
    quarter = tallies.accrual(protocol, at_cut(TrialData(patients), at(24 * 365.25 / 4)), maximum=80)
    assert (quarter.per_month, quarter.planned) == (4, 30)


def test_patients_who_are_behind_by_different_hours_have_one_kind_of_gap():
    outcomes = (Outcome("a", last_seen_at=at(10)), Outcome("b", last_seen_at=at(50)))
    protocol, patients = followed("abc", arm="control", outcomes=outcomes)
    assert tallies.gaps_by_kind(find_gaps(protocol, patients, at(400))) == {
        "Follow-up is behind": ["a", "b"],
        "No outcome row, so nothing is known of discharge": ["c"],
    }
