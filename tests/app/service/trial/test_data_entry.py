import csv
import io
import shutil

from app.intake.folders import load_folder
from rules.cut import at_cut
from tests.support.harness import START, TOXIC_ARMS, ok, refused

DOSE = {"patient_id": "p2", "dosed_at": "2026-06-01T02:30:00Z", "amount_mg": 100}


def counts(receipt):
    return {name: receipt[name] for name in ("new", "changed", "unchanged", "missing") if receipt[name]}


def head(unit):
    return ok(unit.sponsor.get("audit", limit=1))["head"]


def test_a_cumulative_export_shows_what_is_new_changed_and_missing(unit, tmp_path):
    unit.register()
    rows = sum(len(path.read_text().splitlines()) - 1 for path in TOXIC_ARMS.glob("*.csv"))
    assert counts(ok(unit.upload(dry_run=True))) == {"new": rows}
    assert unit.trial()["enrolled"] == 0
    assert counts(ok(unit.upload())) == {"new": rows}
    first = head(unit)
    assert counts(ok(unit.upload())) == {"unchanged": rows}
    assert head(unit) == first

    folder = shutil.copytree(TOXIC_ARMS, tmp_path / "export")
    header, changed, _dropped, *rest = (folder / "doses.csv").read_text().splitlines()
    lines = [header, changed.replace(",300", ",250"), *rest, "101-004,2026-01-14T05:00:00Z,300"]
    (folder / "doses.csv").write_text("\n".join(lines))
    preview = ok(unit.upload(folder, dry_run=True))
    assert counts(preview) == {"new": 1, "changed": 1, "missing": 1, "unchanged": rows - 2}
    assert [(c["old"]["amount_mg"], c["new"]["amount_mg"], c["needs_reason"]) for c in preview["changes"]] == [
        (300, 250, True)
    ]
    assert [m["old"]["dosed_at"] for m in preview["missing_records"]] == ["2026-01-12T07:14:31Z"]

    (error,) = refused(unit.upload(folder), 422)["errors"]
    assert (error["file"], error["row"], error["column"]) == ("doses.csv", 2, "amount_mg")
    assert "from 300.0 to 250.0" in error["message"]
    assert head(unit) == first
    ok(unit.upload(folder, reason="Pharmacy log"))
    versions = ok(unit.data_manager.get(f"records/doses/{preview['changes'][0]['id']}/versions"))
    assert [(v["version"], v["values"]["amount_mg"], v["author"], v["reason"]) for v in versions] == [
        (1, 300, "data_manager", None),
        (2, 250, "data_manager", "Pharmacy log"),
    ]
    assert len(ok(unit.data_manager.get("records/doses"))) == len(lines)  # the missing one stays


def test_the_snapshot_is_what_the_folder_gives_and_one_bad_row_stores_nothing(unit, tmp_path):
    unit.register()
    folder = shutil.copytree(TOXIC_ARMS, tmp_path / "export")
    with (folder / "doses.csv").open("a") as doses:
        doses.write("nobody,2026-01-14T05:00:00Z,300\n101-004,2026-01-14T05:00:00Z,-3\n")
    errors = refused(unit.upload(folder), 422)["errors"]
    assert {(e["file"], e["row"], e["column"]) for e in errors} == {
        ("doses.csv", 90, "patient_id"),
        ("doses.csv", 91, "amount_mg"),
    }
    assert ok(unit.data_manager.get("records/patients")) == []

    ok(unit.upload())
    data = load_folder(TOXIC_ARMS, START).data
    cut = max(patient.randomised_at for patient in data.patients)
    assert unit.run(1)["run"]["input_digest"] == at_cut(data, cut).digest()


def test_a_folder_s_arms_table_is_passed_over_with_a_warning(unit):
    unit.register()
    files = {"arms": ("arms.csv", "arm,opened_at\nr3,\n"), "patients": (TOXIC_ARMS / "patients.csv").read_bytes()}
    receipt = ok(unit.data_manager.request("POST", "uploads", files=files))
    assert (receipt["new"], receipt["warnings"][0]["file"]) == (40, "arms.csv")
    assert [arm["arm"] for arm in ok(unit.sponsor.get("arms"))] == ["r2", "r6", "r8"]


def test_only_overturning_a_stored_value_needs_a_reason(unit):
    unit.register()
    unit.enrol(2)
    unit.clock.advance(days=9)

    def outcome(**days):
        return unit.data_manager.post(
            "records/outcomes", [{"patient_id": "p1"} | {k: f"2026-06-0{day}T12:00Z" for k, day in days.items()}]
        )

    ok(outcome(last_seen_at=2))
    assert counts(ok(outcome(last_seen_at=3))) == {"changed": 1}
    ok(outcome(last_seen_at=5, discharged_at=4))
    for overturning in (
        {"last_seen_at": 4, "discharged_at": 4},
        {"last_seen_at": 6, "discharged_at": 3},
        {"last_seen_at": 6},
    ):
        refused(outcome(**overturning), 422)

    patient = {"patient_id": "p1", "arm": "control", "randomised_at": "2026-06-01T01:00:00Z"}
    ok(unit.data_manager.post("records/patients", [patient | {"site": "Lyon", "weight_kg": 70}]))
    awkward = [patient | {"patient_id": name, "site": name, "weight_kg": 1e-7} for name in ('},{"', "北京\\", "}{")]
    ok(unit.data_manager.post("records/patients", awkward))
    assert [r["values"]["site"] for r in ok(unit.data_manager.get("records/patients"))[-3:]] == ['},{"', "北京\\", "}{"]
    assert ok(unit.data_manager.get("audit/verification"))["findings"] == []
    for overturning in ({"site": "Nice", "weight_kg": 70}, {"site": "Lyon", "weight_kg": 71}, {}):
        refused(unit.data_manager.post("records/patients", [patient | overturning]), 422)


def test_corrections_and_retractions_keep_every_version(unit):
    unit.register()
    unit.enrol(2)
    unit.clock.advance(days=9)
    manager = unit.data_manager
    ok(manager.post("records/doses", [DOSE, DOSE | {"dosed_at": "2026-06-02T02:30:00Z"}]))
    first, second = (record["id"] for record in ok(manager.get("records/doses")))

    def correct(record, reason="Wrong time", **changes):
        return manager.post(f"records/doses/{record}/correction", {"record": DOSE | changes, "reason": reason})

    refused(correct(first, " ", dosed_at="2026-06-01T03:00:00Z"), 422)
    refused(correct(first, dosed_at="2026-06-02T02:30:00Z"), 422)  # it would count the other dose twice
    refused(correct(first, dosed_at="2026-05-01T03:00:00Z"), 422)
    ok(correct(first, dosed_at="2026-06-01T03:00:00Z"))
    refused(correct(first, amount_mg=50), 409, "stale_record")
    assert counts(ok(manager.post("records/doses", [DOSE | {"dosed_at": "2026-06-01T03:00:00Z"}]))) == {"unchanged": 1}

    (patient,) = ok(manager.get("records/patients", patient_id="p2"))
    renamed = {"patient_id": "p9", "arm": "r2", "randomised_at": "2026-06-01T02:00:00Z"}
    refused(manager.post(f"records/patients/{patient['id']}/correction", {"record": renamed, "reason": "Typo"}), 422)
    refused(manager.post("retractions", {"ids": [patient["id"]], "reason": "Never randomised"}), 422)
    assert ok(manager.post("retractions", {"ids": [second], "reason": "Not given"}))["retracted"] == 1
    versions = ok(manager.get(f"records/doses/{second}/versions"))
    assert [(bool(v["values"]), v["reason"]) for v in versions] == [(True, None), (False, "Not given")]
    assert [r["id"] for r in ok(manager.get("records/doses", retracted=True))] == [versions[1]["id"]]
    assert (
        "retracted"
        in refused(manager.post("records/doses", [DOSE | {"dosed_at": "2026-06-02T02:30:00Z"}]), 422)["detail"]
    )

    (left,) = ok(manager.get("records/doses"))
    receipt = ok(manager.post("retractions", {"ids": [patient["id"], left["id"]], "reason": "Never randomised"}))
    assert receipt["trial"]["enrolled"] == 1
    assert ok(manager.get("audit/verification"))["findings"] == []


def test_open_queries_are_listed_and_counted_at_the_lock(unit):
    unit.register_small()
    unit.enrol(3)
    unit.clock.advance(days=30)
    unit.enrol(2)
    unit.clock.advance(days=30)
    now, at_the_cut = (ok(unit.data_manager.get("queries", **params)) for params in ({}, {"analysis": 1}))
    assert {query["patient_id"] for query in now} == {"p1", "p2", "p3", "p4", "p5"}
    assert {"p1", "p2", "p3"} <= {query["patient_id"] for query in at_the_cut} <= {"p1", "p2", "p3", "p4"}
    assert len(list(csv.DictReader(io.StringIO(unit.data_manager.get("queries.csv").text)))) == len(now)
    assert ok(unit.data_manager.post("analyses/1/lock"))["open_queries"] == len(at_the_cut)
