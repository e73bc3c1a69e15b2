"""A draw never quietly returns a wrong arm, and no correction moves its arm or its time."""

import pytest

from tests.support.harness import ok, refused

SITES = ["Lyon", "Nantes"]


def draw(unit, patient_id, site="Lyon", **more):
    return unit.randomiser.post("randomisations", {"patient_id": patient_id, "site": site} | more)


def record_of(unit, patient_id):
    (stored,) = ok(unit.data_manager.get("records/patients", patient_id=patient_id))
    return stored["id"], {name: stored["values"][name] for name in ("patient_id", "arm", "randomised_at", "site")}


def correct(unit, was, **changes):
    record, row = record_of(unit, was)
    return unit.data_manager.post(f"records/patients/{record}/correction", {"record": row | changes, "reason": "Typo"})


def another_arm(arm):
    return "r6" if arm != "r6" else "r2"


@pytest.mark.parametrize("sites", [[], SITES])
def test_a_doubtful_draw_keeps_its_status_and_gains_a_flag_or_is_refused_where_sites_are_listed(unit, sites):
    unit.register(sites=sites)
    ok(draw(unit, "Lyo-000"))
    ok(unit.sponsor.post("arms/r8/closure", {"reason": "Supply"}))
    unit.enrol(1, ["r8"])
    cases = [("Lyo-000", "Nantes", 200, "other_site"), ("p2", "Lyon", 200, "arm_not_open")]
    for patient_id, site, status, flag in [*cases, ("lyo-000", "Lyon", 201, "similar_identifier")]:
        response = draw(unit, patient_id, site)
        if sites:
            refused(response, 409, flag)
        else:
            assert (response.status_code, response.json()["flags"]) == (status, [flag])
    assert ok(draw(unit, "Lyo-000", "LYON"))["flags"] == []
    assert [ok(draw(unit, name))["flags"] for name in ("1-12", "11-2")] == [[], []]
    assert ok(unit.sponsor.get("audit/verification"))["findings"] == []


def test_a_listed_site_is_required_and_stored_as_the_protocol_spells_it(unit):
    unit.register(sites=SITES)
    assert "Lyon, Nantes" in refused(draw(unit, "a", "Lille"), 422)["detail"]
    refused(draw(unit, "a", None), 422)
    assert ok(draw(unit, "a", "nantes"))["site"] == "Nantes"
    assert [warning["value"] for warning in ok(correct(unit, "a", site="Lille"))["warnings"]] == ["Lille"]


def test_a_draw_stores_covariates_gives_the_doses_and_can_be_read_again(make_unit):
    unit = make_unit()
    unit.service.randomness.uniform = iter([0.3, 0.1]).__next__
    unit.register(regimens={"r2": {"dose_mg": [200, 100], "at_h": [0, 24]}})
    first = ok(draw(unit, "7/1", covariates={"weight_kg": 71.5}))
    assert [(dose["at_h"], dose["dose_mg"]) for dose in first["regimen"]] == [(0, 200), (24, 100)]
    assert ok(unit.randomiser.get("randomisations/7/1")) == first
    assert ok(unit.data_manager.get("records/patients"))[0]["values"]["covariates"] == {"weight_kg": 71.5}
    assert ok(draw(unit, "7/1", covariates={"weight_kg": 95}))["flags"] == ["other_covariates"]
    for covariates in ({"wieght_kg": 70}, {"arm": 1}, {"weight_kg": True}):
        refused(draw(unit, "b", covariates=covariates), 422)
    refused(unit.randomiser.get("randomisations/b"), 404)
    assert ok(draw(unit, "b"))["regimen"] == []
    ok(unit.sponsor.post("arms/r2/closure", {"reason": "Supply"}))
    assert ok(unit.randomiser.get("randomisations/7/1"))["flags"] == ["arm_no_longer_open"]


def test_a_corrected_identifier_takes_its_draw_with_it(unit):
    unit.register()
    first = ok(draw(unit, "101"))
    other = another_arm(first["arm"])
    refused(correct(unit, "101", patient_id="110", arm=other), 422)
    ok(correct(unit, "101", patient_id="110"))
    refused(correct(unit, "110", arm=other), 422)
    assert ok(draw(unit, "110")) == first | {"patient_id": "110"}
    assert [(d["patient_id"], d["drawn_as"]) for d in ok(unit.dsmb.get("randomisations"))] == [("110", "101")]
    refused(draw(unit, "101"), 409, "retracted")

    record, row = record_of(unit, "110")
    ok(unit.data_manager.post("retractions", {"ids": [record], "reason": "Did not like the arm"}))
    refused(draw(unit, "110"), 409, "retracted")
    for again in ({}, {"record_id": "x"}, {"patient_id": "101", "record_id": "x"}):
        refused(unit.data_manager.post("records/patients", [row | again | {"arm": other}], reason="Back"), 422)


def test_two_patients_who_swap_identifiers_keep_their_own_arms(unit):
    unit.service.randomness.uniform = iter([0.3, 0.9]).__next__
    unit.register()
    assert [ok(draw(unit, name))["arm"] for name in "ab"] == ["r2", "r8"]
    for was, becomes in ("ax", "ba", "xb"):
        ok(correct(unit, was, patient_id=becomes))
    assert [ok(draw(unit, name))["arm"] for name in "ab"] == ["r8", "r2"]
    refused(correct(unit, "a", arm="r2"), 422)


def test_a_draw_s_time_stays_and_an_export_to_the_minute_is_still_accepted(unit):
    unit.register()
    unit.clock.advance(seconds=44)
    drawn_at = ok(draw(unit, "a"))["randomised_at"]
    assert "which stays" in refused(correct(unit, "a", randomised_at="2026-05-10T00:00:44Z"), 422)["detail"]
    rounded = record_of(unit, "a")[1] | {"randomised_at": "2026-06-01T00:00Z"}
    assert ok(unit.data_manager.post("records/patients", [rounded]))["unchanged"] == 1
    assert record_of(unit, "a")[1]["randomised_at"] == drawn_at


def test_a_dose_by_weight_is_never_guessed(unit):
    unit.service.randomness.uniform = iter([0.3]).__next__
    by_weight = {"dose_mg_per_kg": 2, "max_dose_mg": 180, "every_h": 24, "doses": 2, "stop_at_discharge": True}
    unit.register(regimens={"r2": by_weight})
    assert "weight_kg" in refused(draw(unit, "a"), 422)["detail"]
    drawn = ok(draw(unit, "a", covariates={"weight_kg": 61.5}))
    assert ([dose["dose_mg"] for dose in drawn["regimen"]], drawn["stop_at_discharge"]) == ([123, 123], True)

    outside = ok(draw(unit, "b", arm="r2", allocation_version=1, randomised_at="2026-05-31T12:00:00Z"))
    assert (outside["regimen"], outside["flags"]) == (None, ["dose_unknown"])
    ok(correct(unit, "b", weight_kg=120))
    assert ok(unit.randomiser.get("randomisations/b"))["regimen"][0]["dose_mg"] == 180


def test_an_answer_that_departs_from_the_draw_or_rests_on_a_doubtful_record_is_flagged(unit):
    def read(patient_id):
        answer = ok(unit.randomiser.get(f"randomisations/{patient_id}"))
        return answer["arm"], answer["regimen"][0]["dose_mg"], answer["flags"]

    unit.service.randomness.uniform = lambda: 0.3
    bands = [{"at_least": 0, "dose_mg_per_kg": 1}, {"at_least": 30, "dose_mg_per_kg": 2}]
    unit.register(regimens={"r2": {"dose_by": "crcl", "bands": bands, "at_h": [0]}}, data={"decimal_mark": ","})
    assert ok(draw(unit, "a", covariates={"crcl": 999, "weight_kg": 70}))["flags"] == ["dose_doubtful"]
    ok(draw(unit, "b", covariates={"crcl": 29.999, "weight_kg": 70.125}))
    ok(correct(unit, "b", crcl=20, weight_kg=70.125))
    assert read("b") == ("r2", 70.125, [])
    ok(correct(unit, "b", crcl=30, weight_kg=70))
    assert read("b") == ("r2", 140, ["dose_changed"])
    ok(unit.data_manager.post("patients/b/randomised-in-error", {"reason": "Another patient's identifier"}))
    assert "randomised_in_error" in ok(draw(unit, "b"))["flags"]

    ok(draw(unit, "c", arm="r6", allocation_version=1, randomised_at="2026-05-31T12:00:00Z"))
    ok(correct(unit, "c", arm="r8"))
    assert read("c")[::2] == ("r8", ["arm_changed"])


def test_another_patient_is_noticed_after_an_upload_has_blanked_the_site_and_covariates(unit):
    unit.register()
    ok(draw(unit, "a", covariates={"weight_kg": 70}))
    ok(correct(unit, "a", site=None))
    assert ok(draw(unit, "a", covariates={"weight_kg": 70}))["flags"] == []
    assert ok(draw(unit, "a", "Nantes", covariates={"weight_kg": 95}))["flags"] == ["other_site", "other_covariates"]
