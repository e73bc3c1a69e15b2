"""A trial keeps its mapping, so a site's file goes in unedited, by the API or by the pages."""

import pytest

from tests.app.web.reader import Reader
from tests.support.harness import ok
from tests.support.intake.exports import REDCAP_MAPPING, SDTM_MAPPING
from tests.support.intake.forms import zipped

SITE_FILE = "Pat,Gruppe,Wann,weight_kg\np1,SOC,2026-05-01T10:00Z,70\n"
REDCAP_EXPORT = (
    "study_id,rand_arm,rand_at,drawn_at,conc,marker,dose_date,dose_time,dose_given,"
    "ae_onset,ae_term,ae_grade,ae_serious,ae_related,icu_out,death_at,withdrew_at,seen_at\n"
    f"p1,2,2026-05-01 08:00,2026-05-01 11:00,2000,,2026-05-01,09:00,100{',' * 9}"
)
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


def sdtm_export(doses_until, events=""):
    domains = {
        "dm": "USUBJID,ARMCD,DTHDTC,RFPENDTC\np1,r2,,",
        "ds": "USUBJID,DSDECOD,DSSTDTC\np1,RANDOMIZED,2026-05-01T08:00Z",
        "ho": "USUBJID,HOTERM,HOSTDTC,HOENDTC\np1,ICU,2026-04-30T08:00Z,",
        "ex": "USUBJID,EXTRT,EXDOSE,EXDOSU,EXDOSFRQ,EXSTDTC,EXENDTC\n"
        f"p1,ANTIVIRAL,0.1,g,QD,2026-05-01T09:00Z,{doses_until}",
        "pc": "USUBJID,PCTESTCD,PCSTRESC,PCSTRESU,PCSPEC,PCDTC\np1,AV,2000,ng/mL,PLASMA,2026-05-01T11:00Z",
        "lb": "USUBJID,LBTESTCD,LBORRES,LBORRESU,LBDTC",
        "ae": f"USUBJID,AETERM,AESEV,AESER,AEREL,AESTDTC\np1,Rash,MILD,N,Y,2026-05-02T08:00Z{events}",
    }
    return zipped({f"{name}.csv": text for name, text in domains.items()})


def test_a_later_sdtm_export_adds_only_what_is_new(manager):
    ok(manager.request("PUT", "mapping", content=SDTM_MAPPING))
    ok(send(manager, "may.zip", sdtm_export("2026-05-02")))
    ok(send(manager, "june.zip", sdtm_export("2026-05-04", "\np1,Rash,SEVERE,N,Y,2026-05-02T08:00Z")))
    assert [dose["amount_mg"] for dose in stored(manager, "doses")] == [100] * 4
    assert sorted(event["grade"] for event in stored(manager, "adverse_events")) == [1, 3]
    assert [sample["value"] for sample in stored(manager, "samples")] == [2]


def test_a_run_of_doses_that_goes_on_does_not_store_its_former_last_dose_twice(manager):
    ok(manager.request("PUT", "mapping", content=SDTM_MAPPING))
    ok(send(manager, "may.zip", sdtm_export("2026-05-02T09:40Z")))
    answer = send(manager, "june.zip", sdtm_export("2026-05-04T09:10Z"))
    assert "may repeat a stored dose (2026-05-02 09:40:00 UTC)" in answer.text
    assert len(stored(manager, "doses")) == 2


def test_a_redcap_export_is_stored_through_the_trials_mapping(manager):
    ok(manager.request("PUT", "mapping", content=REDCAP_MAPPING))
    assert ok(send(manager, "Trial_DATA_2026-05-02.csv", REDCAP_EXPORT))["new"] == 3
    assert ok(send(manager, "Trial_DATA_2026-05-03.csv", REDCAP_EXPORT))["unchanged"] == 3
    assert [sample["value"] for sample in stored(manager, "samples")] == [2]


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


@pytest.mark.parametrize("route", ["sdtm", "redcap"])
def test_the_upload_page_takes_an_export(unit, manager, route):
    ok(manager.request("PUT", "mapping", content={"sdtm": SDTM_MAPPING, "redcap": REDCAP_MAPPING}[route]))
    export = {"sdtm": ("may.zip", sdtm_export("2026-05-01")), "redcap": ("Trial_DATA.csv", REDCAP_EXPORT)}[route]
    reader = Reader(unit, "data_manager")
    reader.open("/trials/T/upload")
    reader.press("Check the files", files={"files": export})
    reader.press("Store")
    assert [sample["value"] for sample in stored(manager, "samples")] == [2]
    assert [dose["amount_mg"] for dose in stored(manager, "doses")] == [100]
