import pytest

from app.intake.checks.errors import check_trial
from app.intake.tables.batches import Batch
from app.intake.tables.keys import match_stored
from rules.analysis.subjects import subjects
from rules.arms import ArmHistory
from rules.cut import at_cut
from rules.follow_up import courses
from tests.support.intake.uploads import NOW, PROTOCOL, amended, errors, upload, utc, warnings


def day(number, hour=8):
    return f"2026-01-{number:02}T{hour:02}:00Z"


SOUND = {
    "patients": f"\nA,r1,{day(5)}\nC,control,{day(5)}",
    "doses": f"\nA,{day(5, 9)},100\nA,{day(6, 9)},100",
    "samples": f"\nA,{day(5, 10)},pk,2\nA,{day(5, 12)},pk,3\nA,{day(5, 10)},pd,9",
    "outcomes": f"\nA,,,,{day(12)}\nC,,,,{day(12)}",
}


def check(protocol=PROTOCOL, now=NOW, history=None, **changes):
    """A change that starts with + adds rows to the sound trial's table; any other replaces it."""
    tables = SOUND | {t: SOUND.get(t, "") + "\n" + rows[1:] if rows[0] == "+" else rows for t, rows in changes.items()}
    batch = upload(protocol, **tables)
    return [*batch.problems, *check_trial(batch, {}, protocol, now, history=history)]


class Store:
    """Keeps records by key, as the service does."""

    def __init__(self, **tables):
        self.tables = {}
        assert self.send(**SOUND | tables) == []

    def send(self, **tables):
        batch = match_stored(upload(**tables), self.tables)
        refused = errors([*batch.problems, *check_trial(batch, self.tables, PROTOCOL, NOW)])
        for table, rows in () if refused else batch.rows.items():
            self.tables.setdefault(table, {}).update({row.key: row.record for row in rows})
        return refused

    def column(self, table, name):
        return sorted(getattr(record, name) for record in self.tables[table].values())


def test_a_code_for_a_missing_covariate_is_queried():
    (query,) = check(patients=f",weight_kg\nA,r1,{day(5)},-99\nC,control,{day(5)},99")
    assert (query.severity, query.row) == ("warning", 2) and "code for a missing value" in query.message


def test_a_sound_trial_has_no_problems():
    assert check() == []


def test_a_discharge_before_randomisation_reads_as_a_data_manager_needs():
    assert errors(check(outcomes="\nA,2026-01-03 09:15,,,")) == [
        'outcomes.csv, row 2, discharged_at: "2026-01-03 09:15" is before patient A was randomised '
        "(2026-01-05 08:00 UTC)"
    ]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"doses": f"+a,{day(5)},100"}, '"a" is not in the patients table; identifiers are text, so it is not "A"'),
        ({"patients": f"+B,r10,{day(5)}", "doses": f"+B,{day(5)},100"}, '"r10" is not an arm of this trial'),
        ({"doses": f"+A,{day(7)},-100"}, '"-100" must be above 0'),
        ({"doses": f"+A,{day(4)},100"}, "is before patient A was randomised"),
        ({"doses": f"+C,{day(5)},100"}, "who is on control; if it was given, set deviation to yes"),
        ({"doses": f"+A,{day(5, 9)},200"}, "two different rows for one dose (same patient and time): row 2 differs"),
        ({"patients": f"+A,r2,{day(5)}"}, "two different rows for one patient"),
        ({"doses": f",duration_h\nA,{day(5)},100,2"}, "but the route is oral"),
        ({"outcomes": f"\nA,,{day(6)},,"}, 'dosed_at: "2026-01-06T09:00Z" is after patient A died'),
        ({"outcomes": f"\nA,{day(9)},{day(8)},,"}, 'discharged_at: "2026-01-09T08:00Z" is after patient A died'),
        ({"outcomes": f",record_id\nA,,,,{day(9)},x\nA,,,,{day(9)},y"}, "would count twice"),
        ({"patients": f",record_id\nA,r1,{day(5)},x\nA,r1,{day(5)},y\nC,control,{day(5)},"}, "would count twice"),
        ({"doses": f",record_id\nA,{day(5)},100,x\nA,{day(5)},100,"}, "would count twice"),
        ({"samples": f",record_id\nA,{day(6)},pk,1,x\nA,{day(6)},pk,1,"}, "would count twice"),
        ({"samples": f",record_id\nA,{day(6)},pk,1,x\nA,{day(7)},pk,1,x"}, "two different rows for one record_id"),
    ],
)
def test_impossible_data_give_one_error(changes, cause):
    (error,) = errors(check(**changes))
    assert cause in error


def test_a_rejected_row_is_still_checked_for_its_patient():
    assert len(errors(check(doses=f"+Z,{day(7)},-1"))) == 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"doses": f"\nA,{day(5, 9)},100\nA,{day(6, 9)},150"}, "off patient A's regimen, which gives 100 mg"),
        ({"doses": f"+A,{day(7, 9)},100"}, "has no dose due 48.0 h after the first"),
        ({"doses": f"\nA,{day(5, 9)},100"}, "has no dose near 24 h"),
        ({"doses": f"+A,{day(5, 9)},100"}, "repeats row 2 exactly, and is counted once"),
        (
            {"outcomes": f"\nA,,,,{day(12)}"},
            "patient C has no outcome, and follow-up to 2026-01-11 08:00 UTC is overdue",
        ),
        ({"outcomes": f"\nA,{day(7)},,,{day(7)}\nC,{day(7)},,,"}, "patient A was last seen 2026-01-07 08:00 UTC"),
        ({"outcomes": f"\nA,,,,{day(12)}\nC,{day(7)},{day(7)},,"}, "counts as a death in the ICU"),
        ({"outcomes": f"\nA,,,,{day(12)}\nC,{day(7)},2026-01-07T08:05Z,,"}, "yet counts as leaving the ICU alive"),
        ({"samples": f"\nA,{day(5, 10)},pk,2"}, "has no pd samples"),
        ({"samples": f"+A,{day(5, 10)},pk,2.2"}, "has a replicate"),
        ({"samples": f"+A,{day(5, 11)},pk,2500"}, '"2500" is about 800 times above its neighbours'),
        ({"samples": f"+A,{day(5, 9)},pk,1"}, "is a concentration before any dose"),
        ({"adverse_events": f"+A,{day(7)},Arrest,5,yes,no"}, "has no time of death"),
    ],
)
def test_unlikely_data_give_one_warning(changes, cause):
    (problem,) = check(**changes)
    assert problem.severity == "warning"
    assert cause in str(problem)


@pytest.mark.parametrize(
    ("discharged_at", "died_at", "last_seen_at", "is_queried"),
    [
        ("2026-01-07 09:40", "2026-01-07", "", True),
        ("2026-01-07", "2026-01-07 21:15", "", True),
        ("2026-01-07 00:20", "2026-01-07", "", True),  # the day before, in UTC
        ("2026-01-06 23:40", "2026-01-07", "", False),
        ("2026-01-07", "2026-01-07", "", False),
        ("2026-01-07 09:40", "2026-01-07 21:15", "2026-01-07", False),
    ],
)
def test_an_assumed_hour_never_turns_a_death_in_the_icu_into_a_discharge(
    discharged_at, died_at, last_seen_at, is_queried
):
    protocol = amended(time_zone="Europe/Paris", data={"assumed_hour": 12})
    outcomes = f"\nC,{discharged_at},{died_at},,{last_seen_at}"
    batch = upload(protocol, outcomes=outcomes)
    (outcome,) = batch.data.outcomes
    assert (outcome.discharged_at is None) == is_queried
    assert ["is read as that death" in str(problem) for problem in batch.problems] == [True] * is_queried
    assert errors(check(protocol, outcomes=f"\nA,,,,{day(12)}{outcomes}")) == []


def test_a_discharge_on_the_day_of_death_is_refused_if_the_row_does_not_say_which_hour_was_assumed():
    (error,) = errors(check(outcomes=",hour_assumed\nC,2026-01-07 09:40,2026-01-07 12:00,,,yes"))
    assert "is on the day that patient C died" in error


@pytest.mark.parametrize(
    ("hour", "onset_at", "withdrawn_at", "side"),
    [
        (8, "2026-01-05", "", "before the first dose (2026-01-05 09:00 UTC)"),
        (12, "2026-01-11", "", "after follow-up ended (2026-01-11 09:00 UTC)"),
        (12, "2026-01-08", day(8), "after follow-up ended (2026-01-08 08:00 UTC)"),
        (12, "2026-01-05", "", None),
        (8, "2026-01-04", "", None),
        (8, day(5), "", None),
    ],
)
def test_an_event_that_only_its_assumed_hour_keeps_from_counting_is_queried(hour, onset_at, withdrawn_at, side):
    tables = {
        "adverse_events": f"+A,{onset_at},Rash,3,no,yes",
        "outcomes": f"\nA,,,{withdrawn_at},{day(12)}\nC,,,,{day(12)}",
    }
    found = check(amended(data={"assumed_hour": hour}), **tables)
    assert [(p.severity, side in p.message) for p in found] == [("warning", True)] * bool(side)


def test_a_patient_whose_values_are_all_in_another_unit_is_queried():
    rows = "".join(f"\nC,{day(5, hour)},pd,9000" for hour in (1, 2)) + "".join(
        f"\nA,{day(6, h)},pd,9" for h in range(4)
    )
    (warning,) = warnings(check(samples="+" + rows))
    assert "patient C's pd values, which are about 1,000 times above the usual" in warning


def test_nothing_is_overdue_before_its_time():
    assert check(now=utc(2026, 1, 5, 13), doses=f"\nA,{day(5, 9)},100", samples="\n", outcomes="\n") == []


def test_planned_samples_that_are_missing_are_named():
    (warning,) = warnings(check(amended(pkpd={"pk_sampling_h": [1, 3, 24, 48]})))
    assert "no pk sample near 24, 48 h" in warning


def test_a_confirmed_dose_on_control_and_an_event_before_the_first_dose_are_valid():
    doses = f",deviation\nA,{day(5, 9)},100,\nA,{day(6, 9)},100,\nC,{day(6)},100,yes"
    assert errors(check(doses=doses, adverse_events=f"+A,{day(4)},Rash,1,no,no")) == []


def test_a_regimen_that_was_never_opened_is_a_warning():
    (warning,) = warnings(check(history=ArmHistory.at_start(PROTOCOL)))
    assert "never opened" in warning


def test_model_covariates_are_checked():
    protocol = amended(pkpd={"covariates": [{"parameter": "cl", "covariate": "crcl", "reference": 90}]})
    assert "uses its reference value" in warnings(check(protocol))[0]
    assert "must be above 0" in errors(check(protocol, patients=f",crcl\nA,r1,{day(5)},0\nC,control,{day(5)},"))[0]


def test_an_infusion_needs_its_duration():
    regimens = {name: {"dose_mg": 100, "at_h": [0, 24], "duration_h": 1} for name in PROTOCOL.regimens}
    initial = {name: value for name, value in PROTOCOL.pkpd.initial.items() if name != "ka"}
    protocol = amended(regimens=regimens, pkpd={"route": "infusion", "initial": initial})
    assert len(errors(check(protocol))) == 2
    assert check(protocol, doses=f",duration_h\nA,{day(5, 9)},100,1\nA,{day(6, 9)},100,1") == []


def test_screening_and_predose_samples_are_baseline():
    baseline = f"\nA,{day(4, 9)},pd,10\nA,{day(5, 9)},pd,11"
    assert check(samples="+" + baseline) == []
    (subject,) = subjects(PROTOCOL, courses(PROTOCOL, at_cut(upload(**SOUND | {"samples": baseline}).data, NOW)))
    assert (subject.pd.time_h.tolist(), subject.pd.value.tolist()) == ([-24, 0], [10, 11])


def test_identical_replicates_are_both_kept_and_an_identical_dose_is_given_once():
    store = Store(samples=f"\nA,{day(6)},pk,2" * 2, doses=f"\nA,{day(5)},100" * 2)
    assert (store.column("samples", "value"), store.column("doses", "amount_mg")) == ([2, 2], [100])


def test_replicates_are_numbered_by_value_in_any_row_order():
    rows = [f"\nA,{day(6)},pk,{value}" for value in (5, 3, "<1")]
    one, other = (
        {row.key: row.record for row in upload(samples="".join(r)).rows["samples"]} for r in (rows, rows[::-1])
    )
    assert one == other
    assert [one[key].value for key in sorted(one)] == [None, 3, 5]


def test_a_correction_that_makes_stored_rows_impossible_is_blamed():
    (error,) = Store().send(patients=f"\nA,r1,{day(6)}")
    assert error.startswith('patients.csv, row 2, randomised_at: "2026-01-06T08:00Z" is after dosed_at in patient A')
    assert len(Store().send(patients=f"\nA,control,{day(5)}")) == 2


def test_renaming_a_patient_cannot_orphan_their_records():
    store = Store(patients=f",record_id\nA,r1,{day(5)},p1\nC,control,{day(5)},p2")
    assert len(store.send(patients=f",record_id\nD,control,{day(5)},p2")) == 1


def test_a_record_id_identifies_its_record_from_then_on():
    store = Store(doses=f"\nA,{day(5)},100")
    assert store.send(doses=f",record_id\nA,{day(5)},100,d1") == []
    assert store.send(doses=f"\nA,{day(5)},150") == []
    assert (store.column("doses", "amount_mg"), store.column("doses", "record_id")) == ([150], ["d1"])
    assert store.send(doses=f",record_id\nA,{day(6)},150,d1") == []
    assert store.send(doses=f"\nA,{day(5)},100") == []
    assert store.column("doses", "amount_mg") == [100, 150]
    assert "would count twice" in store.send(doses=f",record_id\nA,{day(6)},150,d2")[0]


def test_replicates_sent_again_in_part_overwrite_nothing():
    store = Store(samples=f"\nA,{day(6)},pk,3\nA,{day(6)},pk,5")
    assert store.send(samples=f"\nA,{day(6)},pk,5") == []
    assert "send them all together" in store.send(samples=f"\nA,{day(6)},pk,4")[0]
    assert store.column("samples", "value") == [3, 5]
    assert store.send(samples=f"\nA,{day(6)},pk,5\nA,{day(6)},pk,1\nA,{day(6)},pk,4") == []
    assert store.column("samples", "value") == [1, 4, 5]


def test_a_batch_is_checked_for_its_own_patients_and_an_empty_one_for_everyone():
    stored = Store(outcomes="\n").tables
    assert {p.patient_id for p in check_trial(upload(outcomes=f"\nC,,,,{day(6)}"), stored, PROTOCOL, NOW)} == {"C"}
    assert {p.patient_id for p in check_trial(Batch(), stored, PROTOCOL, NOW)} == {"A", "C"}


@pytest.mark.parametrize(("table", "cells"), [("doses", "100"), ("samples", "pk,2")])
def test_a_row_that_lost_its_seconds_in_a_spreadsheet_is_not_stored_again(table, cells):
    exact, saved = (f"\nA,2026-01-07 09:00{seconds},{cells}" for seconds in (":43", ""))
    store = Store(**{table: exact})
    (error,) = store.send(**{table: saved})
    assert "within a minute of a stored record (2026-01-07 09:00:43 UTC)" in error
    assert store.send(**{table: exact + saved}) == store.send(**{table: saved}) == []
    assert len(store.tables[table]) == 2


@pytest.mark.parametrize(
    ("table", "stored", "sent", "cause"),
    [
        ("samples", f"A,{day(7)},pk,2", f"A,{day(7, 9)},pk,2", "has the same value"),
        ("samples", f"A,{day(7)},pk,2", f"A,{day(7, 9)},pk,3", None),
        ("samples", f"A,{day(7)},pk,<1", f"A,{day(7, 9)},pk,<1", None),
        ("adverse_events", f"A,{day(7, 12)},Rash,1,n,n", f"A,{day(7, 15)},rash,2,n,n", "has the same term"),
        ("adverse_events", "A,2026-01-07 08:00:43,Rash,1,n,n", f"A,{day(7)},Rash,1,n,n", "has the same term"),
        ("adverse_events", f"A,{day(7)},Rash,1,n,n", f"A,{day(9)},Rash,1,n,n", None),
        ("doses", f"A,{day(7)},100", f"A,{day(7, 20)},100", None),
        ("samples", "A,2026-01-07 09:00:10,pk,2", "A,2026-01-07 09:00:40,pk,3", None),
        ("patients", f"007,r2,{day(7)}", f"7,r2,{day(7)}", 'stored patient "007"'),
        ("patients", f"007,r2,{day(7)}", f"7,r2,{day(8)}", None),
    ],
)
def test_a_new_row_that_may_correct_a_stored_one_is_queried(table, stored, sent, cause):
    records = {row.key: row.record for row in upload(**{table: f"\n{stored}"}).rows[table]}
    found = match_stored(upload(**{table: f"\n{sent}"}), {table: records}).problems
    assert [(p.severity, cause in p.message) for p in found] == [("warning", True)] * bool(cause)


def test_two_sites_that_both_count_from_one_do_not_overwrite_each_other():
    store = Store(samples=f",record_id\nA,{day(6)},pd,9,1")
    assert "different record, of patient A" in store.send(samples=f",record_id\nC,{day(7)},pd,4,1")[0]
    assert store.send(samples=f",record_id\nC,{day(6)},pd,9,1") == []
    assert store.column("samples", "patient_id") == ["C"]
