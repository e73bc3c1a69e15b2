"""The data manager's pages."""

import io
import zipfile
import zlib
from base64 import b64decode
from pathlib import Path

import openpyxl
import pytest

from app.service.chain import sha256
from tests.app.web.reader import Reader, toxic_arms_files
from tests.support.harness import TABLES, ok

PATIENTS = "patient_id,arm,randomised_at\np1,r2,2026-05-01T10:00Z\np2,control,2026-05-02T10:00Z\n"


@pytest.fixture
def manager(unit):
    unit.register()
    return Reader(unit, "data_manager")


def check(reader, **tables):
    reader.open("/trials/T/upload")
    return reader.press("Check the files", files={table: (f"{table}.csv", text) for table, text in tables.items()})


def stored(unit, table):
    return [record["values"] for record in ok(unit.data_manager.get(f"records/{table}"))]


def test_a_confirmed_upload_stores_what_the_api_would(unit, manager):
    manager.open("/trials/T/upload")
    manager.press("Check the files", files=toxic_arms_files())
    assert unit.trial()["enrolled"] == 0
    assert "Stored: 616 new records" in manager.press("Store 616 records").text
    assert ok(unit.upload(dry_run=True))["unchanged"] == 616
    assert sha256(toxic_arms_files()["doses"][1]) in unit.data_manager.get("audit").text


def test_awkward_values_survive_the_wait_for_confirmation(unit):
    unit.register(time_zone="Europe/Paris", data={"decimal_mark": ",", "date_order": "day_first", "assumed_hour": 12})
    tables = {
        "patients": "patient_id;arm;randomised_at;Weight (lb);record_id\n"
        "=007;r2;01/05/2026 10:00;154,3;-a\n007;r2;01/05/2026 11:00;;\n",
        "samples": "patient_id;sampled_at;analyte;value;unit\n007;01/05/2026 13:00;pk;1234;ng/mL\n"
        "007;01/05/2026 13:00;pk;1234;ng/mL\n007;01/05/2026 14:00;pk;<0,05;ng/mL\n",
        "adverse_events": "patient_id;onset_at;term;grade;serious;related\n"
        '007;02/05/2026;"+頭痛; ""bad""";mild;no;possibly\n',
        "doses": "patient_id;dosed_at;amount_mg\n",
    }
    reader = Reader(unit, "data_manager")
    check(reader, **tables)
    reader.press("Store 6 records")
    files = {table: (f"{table}.csv", text) for table, text in tables.items()}
    again = ok(unit.data_manager.request("POST", "uploads", files=files, params={"dry_run": True}))
    assert (again["unchanged"], again["new"], again["changed"], again["missing"]) == (6, 0, 0, 0)

    for table in TABLES:
        for record in ok(unit.data_manager.get(f"records/{table}")):
            reader.open(f"/trials/T/records/{table}/{record['id']}/correction")
            assert "stored already" in reader.press("Store the correction", reason="None").text


def test_an_unused_column_is_kept_nowhere(unit, manager):
    page = check(manager, patients="patient_id,arm,randomised_at,surname\np1,r2,2026-05-01T10:00Z,Featherstonehaugh\n")
    assert b"Feather" not in zlib.decompress(b64decode(page.form("Store")[0].fields["held"])) + page.html.encode()
    manager.press("Store 1 record")
    files = [path for path in Path(unit.service.settings.data_dir).rglob("*") if path.is_file()]
    assert files and not any(b"Feather" in path.read_bytes() for path in files)


def test_a_workbook_and_a_zip_are_taken(unit, manager):
    book, archive = openpyxl.Workbook(), io.BytesIO()
    book.active.title = "Patients"
    for line in PATIENTS.splitlines():
        book.active.append(line.split(","))
    book.save(workbook := io.BytesIO())
    with zipfile.ZipFile(archive, "w") as zipped:
        zipped.writestr("doses.csv", "patient_id,dosed_at,amount_mg\np1,2026-05-01T11:00Z,100\n")
    for name, content in (("export.xlsx", workbook), ("export.zip", archive)):
        manager.open("/trials/T/upload")
        manager.press("Check the files", files={"files": (name, content.getvalue())})
        manager.press("Store")
    assert (len(stored(unit, "patients")), len(stored(unit, "doses"))) == (2, 1)


def test_a_change_is_shown_and_needs_a_reason_but_not_the_files_again(unit, manager):
    check(manager, patients=PATIENTS)
    manager.press("Store")
    page = check(manager, patients="patient_id,arm,randomised_at\np1,r6,2026-05-01T10:00Z\np3,r2,2026-05-03T10:00Z\n")
    assert "Patients 1 1 0 1" in page.text and "Patients, p1 Arm r2 r6 Yes" in page.text and "Patients, p2" in page.text
    assert "Reason is needed" in manager.press("Store 2 records").text
    manager.press("Store 2 records", reason="Mistyped at the site")
    assert {p["patient_id"]: p["arm"] for p in stored(unit, "patients")} == {"p1": "r6", "p2": "control", "p3": "r2"}


def test_a_preview_that_events_have_overtaken_is_shown_afresh(unit, manager):
    check(manager, patients=PATIENTS)
    ok(
        unit.data_manager.post(
            "records/patients", [{"patient_id": "p1", "arm": "r8", "randomised_at": "2026-05-01T10:00Z"}]
        )
    )
    page = manager.press("Store", reason="A note")
    assert page.status == 409 and "Arm r8 r2" in page.text and stored(unit, "patients")[0]["arm"] == "r8"
    manager.press("Store")
    assert {patient["arm"] for patient in stored(unit, "patients")} == {"r2", "control"}


def test_bad_uploads_are_explained(unit, manager):
    assert "Files must be chosen first" in check(manager).text
    assert (
        "patients.csv 3 arm p2 “placebo” is not an arm"
        in check(manager, patients=PATIENTS.replace("control", "placebo")).text
    )
    check(manager, patients=PATIENTS)
    assert "Choose the files again" in manager.press("Store", held="bm90IGl0").text
    manager.http.headers["content-length"] = str(60 * 2**20)
    assert manager.http.post("/trials/T/upload", content=b"").status_code == 413
    assert unit.trial()["enrolled"] == 0


def test_a_record_is_entered_corrected_and_retracted_with_its_versions_kept(unit, manager):
    check(manager, patients=PATIENTS)
    manager.press("Store")
    manager.open("/trials/T/records/doses/new?patient=p1")
    page = manager.press("Store the record", dosed_at="2026-05-01 11:00", amount_mg="a lot")
    assert page.status == 422 and page.form("Store")[0].fields["dosed_at"] == "2026-05-01 11:00"
    assert [attributes["name"] for _, attributes in page.tags if "aria-invalid" in attributes] == ["amount_mg"]
    assert "Please check" in manager.press("Store the record", amount_mg="1000").text
    manager.follow("See the records")
    manager.follow("Open")
    manager.follow("Correct it")
    manager.press("Store the correction", amount_mg="100", reason="One zero too many")
    manager.follow("See the records")
    assert "Amount (mg): from 1000 to 100 One zero too many" in manager.follow("Open").text

    manager.open("/trials/T/records/patients?patient=p1")
    manager.follow("Open")
    assert manager.press("Retract the record", reason="No consent").status == 422
    assert "Retracted: 2 records" in manager.press("Retract the record", with_records="yes").text
    assert (stored(unit, "doses"), unit.trial()["enrolled"]) == ([], 1)
    assert "p1" in manager.open("/trials/T/records/doses?retracted=yes").text


def test_long_tables_are_paged_without_loss(unit, manager):
    ok(unit.upload())
    manager.open("/trials/T/records/samples")
    rows = 0
    while "More records" in manager.page.links:
        rows += manager.page.text.count("Open record")
        manager.follow("More records")
    assert rows + manager.page.text.count("Open record") == 435


def test_the_lock_takes_only_the_queries_that_were_seen(unit):
    unit.register_small()
    unit.enrol(4)
    reader = Reader(unit, "data_manager")
    reader.open("/trials/T")
    assert "In 4 more patients, at 8" in reader.page.text
    reader.follow("Lock the data for analysis 1")
    ok(
        unit.data_manager.post(
            "records/doses", [{"patient_id": "p2", "dosed_at": "2026-06-01T03:00Z", "amount_mg": 900}]
        )
    )
    assert "The open queries have changed" in reader.press("Lock the data").text
    assert "900" in reader.http.get(reader.page.links["Download these as a sheet (CSV)"]).text
    assert unit.statuses() == [("interim", "open")]
    reader.press("Lock the data")
    assert unit.statuses() == [("interim", "running")]
