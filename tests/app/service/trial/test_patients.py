"""Daily work on patients: their queries, their timelines, the mark "randomised in error", and the export."""

import io
import zipfile

import pytest

from app.intake.folders import load_folder
from rules.cut import at_cut
from tests.support.harness import ok, on_sqlite_only, refused


def at(hour):
    return f"2026-06-01T{hour:02}:00:00Z"


@pytest.fixture
def unit(unit):
    """Patient p2 was randomised to r2 at 02:00, took a dose that was too large, and died with no sample taken."""
    unit.register_small()
    unit.enrol(4)
    unit.clock.advance(days=5)
    ok(unit.data_manager.post("records/doses", [{"patient_id": "p2", "dosed_at": at(3), "amount_mg": 170}]))
    ok(unit.data_manager.post("records/outcomes", [{"patient_id": "p2", "died_at": at(9)}]))
    return unit


def query(unit, words):
    found = [each["problem"] | each for each in ok(unit.dsmb.get("queries/all"))]
    (only,) = [each for each in found if words in each["message"] and each["patient_id"] == "p2"]
    return only


def answer(unit, words, close):
    body = {"answer": "Died before any could be drawn.", "close": close}
    return ok(unit.data_manager.post(f"queries/{query(unit, words)['id']}/answers", body))["status"]


def test_a_query_is_answered_and_closed_and_comes_back_only_if_its_own_data_change(unit):
    def is_open():
        return ["p2 has been dosed, but has no pk" in unit.dsmb.get(path).text for path in ("queries", "queries.csv")]

    assert (answer(unit, "no pk samples", False), is_open()) == ("answered", [True, True])
    assert (answer(unit, "no pk samples", True), is_open()) == ("closed", [False, False])
    assert answer(unit, "which gives", True) == "closed"
    event = {"patient_id": "p2", "onset_at": at(8), "term": "Sepsis", "grade": 5, "serious": True, "related": False}
    ok(unit.data_manager.post("records/adverse_events", [event]))
    ok(unit.data_manager.post("records/doses", [{"patient_id": "p2", "dosed_at": at(7), "amount_mg": 100}]))
    assert [query(unit, words)["status"] for words in ("no pk samples", "which gives")] == ["closed", "closed"]

    ok(unit.data_manager.post("records/outcomes", [{"patient_id": "p2", "died_at": at(20)}], reason="Typo"))
    assert (query(unit, "no pk samples")["status"], is_open()) == ("reopened", [True, True])
    assert len(query(unit, "no pk samples")["answers"]) == 2
    refused(unit.data_manager.post("queries/unknown/answers", {"answer": "?"}), 404)
    refused(unit.data_manager.post(f"queries/{query(unit, 'which gives')['id']}/answers", {"answer": " "}), 422)
    assert "Died before" not in unit.sponsor.get("audit").text
    assert ok(unit.sponsor.get("audit/verification"))["findings"] == []


def samples(unit, *hours, **result):
    rows = [{"patient_id": "p2", "sampled_at": at(hour), "analyte": "pk"} | result for hour in hours]
    ok(unit.data_manager.post("records/samples", rows))


def test_a_closed_query_comes_back_when_the_records_that_had_answered_it_are_retracted(unit):
    answer(unit, "no pk samples", True)
    samples(unit, 4, value=5)
    ids = [record["id"] for record in ok(unit.data_manager.get("records/samples"))]
    ok(unit.data_manager.post("retractions", {"ids": ids, "reason": "Another patient's"}))
    assert query(unit, "no pk samples")["status"] == "reopened"


@on_sqlite_only
def test_a_closed_query_about_a_whole_table_comes_back_with_more_records(unit):
    def about_all():
        (found,) = [each for each in ok(unit.dsmb.get("queries/all")) if "every pk" in each["problem"]["message"]]
        return found

    samples(unit, 4, 5, 6, 7, 8, value=0.5, lloq=1)
    ok(unit.data_manager.post(f"queries/{about_all()['id']}/answers", {"answer": "Truly low", "close": True}))
    assert about_all()["status"] == "closed"
    samples(unit, 9, value=0.7, lloq=1)
    assert about_all()["status"] == "reopened"


@on_sqlite_only
def test_a_query_that_was_closed_is_not_open_at_the_lock(unit):
    before = len(ok(unit.dsmb.get("queries", analysis=1)))
    answer(unit, "which gives", True)
    assert ok(unit.data_manager.post("analyses/1/lock"))["open_queries"] == before - 1


@on_sqlite_only
def test_a_patient_is_found_by_part_of_an_identifier_and_has_a_timeline(unit):
    def found(part):
        return [patient["patient_id"] for patient in ok(unit.dsmb.get("patients", search=part))]

    assert (found("P"), found("2"), found("%")) == (["p4", "p3", "p2", "p1"], ["p2"], [])
    timeline = ok(unit.dsmb.get("patients/p2"))["timeline"]
    assert [(each["hours"], each["column"]) for each in timeline] == [
        (0, "randomised_at"),
        (1, "dosed_at"),
        (7, "died_at"),
    ]
    refused(unit.dsmb.get("patients/p"), 404)


@on_sqlite_only
def test_a_patient_randomised_in_error_stays_counted_and_the_export_is_the_analysis_s_data(unit, tmp_path):
    def mark():
        return ok(unit.dsmb.get("patients/p3"))["randomised_in_error"]

    ok(unit.data_manager.post("patients/p3/randomised-in-error", {"reason": "Under 18"}))
    resent = {"patient_id": "p3", "arm": "r6", "randomised_at": at(3)}
    assert ok(unit.data_manager.post("records/patients", [resent]))["unchanged"] == 1
    assert (mark(), unit.trial()["enrolled"]) == ("Under 18", 4)
    ok(unit.data_manager.post("records/outcomes", [{"patient_id": "p1", "discharged_at": at(2)}]))
    ok(unit.data_manager.post("records/readmissions", [{"patient_id": "p1", "readmitted_at": at(3)}]))
    assert ok(unit.dsmb.get("patients/p1"))["timeline"][-1]["column"] == "readmitted_at"
    unit.script.unsafe = {"r8"}
    run = unit.decide(1)["run"]

    for caller, reason in ((unit.data_manager, "closed"), (unit.dsmb, "stop_safety")):
        zipfile.ZipFile(io.BytesIO(caller.get("records.zip").content)).extractall(tmp_path / reason)
        folder = load_folder(tmp_path / reason, unit.clock.now)
        assert [arm.decision for arm in folder.history.arms] == [None, None, reason]
        assert at_cut(folder.data, max(p.randomised_at for p in folder.data.patients)).digest() == run["input_digest"]
    ok(unit.data_manager.post("patients/p3/randomised-in-error", {"reason": "Was 19", "in_error": False}))
    assert mark() is None


def test_queries_are_listed_by_patient_whatever_the_order_of_entry(unit):
    rows = [{"patient_id": name, "arm": "control", "randomised_at": at(5)} for name in ("z9", "a1", "m5")]
    ok(unit.data_manager.post("records/patients", rows))
    unit.clock.advance(days=30)
    asked = [query["patient_id"] for query in ok(unit.dsmb.get("queries"))]
    assert [name for name in dict.fromkeys(asked) if name in ("z9", "a1", "m5")] == ["a1", "m5", "z9"]
