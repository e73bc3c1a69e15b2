"""A trial keeps its mapping, so a site's file goes in unedited, by the API or by the pages."""

import pytest

from tests.app.web.reader import Reader
from tests.support.harness import ok

SITE_FILE = "Pat,Gruppe,Wann,weight_kg\np1,SOC,2026-05-01T10:00Z,70\n"
MAPPING = """
codes: {arm: {SOC: control}}
files:
  patients: {file: monthly*, fields: {patient_id: Pat, arm: Gruppe, randomised_at: Wann}}
"""


@pytest.fixture
def manager(unit):
    unit.register()
    return unit.data_manager


def send(manager, name, text, **params):
    return manager.request("POST", "uploads", files={"file": (name, text)}, params=params)


def stored(manager, table):
    return [record["values"] for record in ok(manager.get(f"records/{table}"))]


def test_each_version_is_kept_and_an_upload_names_the_one_that_read_it(manager):
    assert manager.get("mapping").status_code == 404
    assert send(manager, "monthly_may.csv", SITE_FILE).status_code == 422
    assert manager.request("PUT", "mapping", content="files: {patient: {}}").status_code == 422
    versions = [ok(manager.request("PUT", "mapping", content=text))["version"] for text in ("{}", MAPPING, MAPPING)]
    assert versions == [1, 2, 2]
    assert [version["text"] for version in ok(manager.get("mapping/versions"))] == ["{}", MAPPING]
    assert ok(send(manager, "monthly_may.csv", SITE_FILE))["new"] == 1
    assert stored(manager, "patients")[0]["arm"] == "control"
    assert '"mapping_version":2' in manager.get("audit").text.replace(" ", "")
    assert ok(manager.get("audit/verification"))["intact"]


def test_a_column_that_an_upload_lacks_keeps_its_values_only_on_request(manager):
    ok(send(manager, "patients.csv", "patient_id,arm,randomised_at,site,weight_kg\np1,control,2026-05-01T10:00Z,S,70"))
    without = "patient_id,arm,randomised_at\np1,control,2026-05-01T10:00Z"
    assert ok(send(manager, "patients.csv", without, dry_run=True))["changed"] == 1
    assert ok(send(manager, "patients.csv", without, keep_stored=True))["unchanged"] == 1
    for column, day in (("discharged_at", 3), ("last_seen_at", 7)):
        ok(send(manager, "outcomes.csv", f"patient_id,{column}\np1,2026-05-0{day}T10:00Z", keep_stored=True))
    (outcome,) = stored(manager, "outcomes")
    assert (outcome["discharged_at"][:10], outcome["last_seen_at"][:10]) == ("2026-05-03", "2026-05-07")


def test_a_patient_of_the_trial_is_never_taken_for_a_screening_failure(manager):
    ok(send(manager, "patients.csv", "patient_id,arm,randomised_at\np1,control,2026-05-01T10:00Z"))
    assert "is in the trial" in send(manager, "patients.csv", "patient_id,arm,randomised_at\np1,,").text


def test_the_pages_store_a_mapping_and_apply_it_once(unit, manager):
    reader = Reader(unit, "data_manager")
    reader.open("/trials/T/upload/mapping")
    in_pounds = MAPPING.replace("file: monthly*", "units: {weight_kg: lb}")
    assert "Version 1 of the mapping" in reader.press("Store the mapping", mapping=in_pounds).text
    assert "Version 1, by" in reader.open("/trials/T/upload/mapping").text
    reader.open("/trials/T/upload")
    reader.press("Check the files", files={"patients": ("may.csv", SITE_FILE)})
    reader.press("Store 1 record")
    assert stored(manager, "patients")[0]["covariates"] == {"weight_kg": pytest.approx(70 * 0.45359237)}
    assert '"mapping_version":1' in manager.get("audit").text.replace(" ", "")
