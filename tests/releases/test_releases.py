"""Each folder beside this file holds what one release offered and stored. None of it may ever be edited."""

import gzip
import json
import shutil
from datetime import datetime
from pathlib import Path

import pytest

from app.intake.folders import load_folder
from app.keys import certificates_in
from app.operations.restore import restore
from app.service.analysis.replay import replay
from app.service.audit import verify_trail
from app.service.core import Service
from app.settings import Settings
from app.simulation import read_results, read_trials
from app.simulation.saved_calibration import read_calibration
from app.simulation.sources import load_scenario
from reports.design import design_report
from reports.signing import stated_hashes, verify
from rules.cut import at_cut
from tests.releases.interface import broken, interface
from tests.releases.record import stored_part
from tests.support.harness import OPERATOR, PASSWORD, START, Clock, TestClient, create_app, ok
from tests.support.harness import database_url as database_url

RELEASES = sorted(Path(__file__).parent.glob("[0-9]*"))
since_1_1 = pytest.mark.parametrize("release", RELEASES[1:], ids=lambda path: path.name)


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


def readings_of(release):
    return json.loads((release / "readings.json").read_text())


def readings_by_trial(release):
    more = {path.stem.removeprefix("readings-"): json.loads(path.read_text()) for path in release.glob("readings-*")}
    return {"T": readings_of(release)} | more


def as_then(now, then):
    """`now` without the keys that were added since."""
    if isinstance(then, dict) and isinstance(now, dict):
        return {key: as_then(now[key], then[key]) for key in then if key in now}
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        return list(map(as_then, now, then))
    return now


def assert_opens_whole_and_carries_on(service, release):
    def as_user(name):
        token = ok(http.post("/v1/login", json={"name": name, "password": PASSWORD}))["token"]
        return {"Authorization": f"Bearer {token}"}

    report = (release / "report.pdf").read_bytes()
    with TestClient(create_app(service)) as http:
        statistician = as_user("statistician")
        assert http.get("/v1/trials/T/analyses/1/report", headers=statistician).content == report
        for trial, readings in readings_by_trial(release).items():
            for path, then in readings.items():
                now = ok(http.get(f"/v1/trials/{trial}/{path}".rstrip("/"), headers=statistician))
                assert as_then(stored_part(path, now), then) == then
            patient = {"patient_id": "008", "site": "Lübeck"}
            draw = http.post(f"/v1/trials/{trial}/randomisations", json=patient, headers=as_user("randomiser"))
            assert ok(draw)["arm"] in ("control", "r2", "r3")
            replayed = replay(service, OPERATOR, trial, 1)
            assert (replayed.snapshot_intact, replayed.same_decisions, replayed.differences) == (True, True, [])
            assert verify_trail(service, OPERATOR, trial).intact
    assert verify_trail(service, OPERATOR, "T", {"report.pdf": report}).intact
    assert verify_trail(service, OPERATOR, None).intact


def test_nothing_public_is_removed_or_changed(release, tmp_path):
    then = set((release / "interface.txt").read_text().splitlines())
    assert broken(then, interface(release / "folder", release / "report.pdf", tmp_path)) == []


def test_a_lost_name_or_a_newly_required_input_is_a_break_and_an_addition_is_not():
    then = {"command prop fit --seed", "command prop fit needs [ARGUMENT, --route]"}
    assert (
        broken(then, {"command prop fit --seed", "command prop fit --new", "command prop fit needs [ARGUMENT]"}) == []
    )
    assert broken(then, {"command prop fit needs [ARGUMENT, --route, --new]"}) == sorted(then)


def test_its_database_opens_and_its_analyses_replay_to_the_same_decisions(release, tmp_path):
    (tmp_path / "prop.sqlite3").write_bytes(gzip.decompress((release / "prop.sqlite3.gz").read_bytes()))
    (tmp_path / "keys/certificates").mkdir(parents=True)
    shutil.copy(release / "certificate.pem", tmp_path / "keys/certificates")
    service = Service(Settings(data_dir=tmp_path, database_url=None), Clock())
    assert_opens_whole_and_carries_on(service, release)
    service.close()


def test_its_backup_restores_and_its_analyses_replay_to_the_same_decisions(release, tmp_path, database_url):
    settings = Settings(data_dir=tmp_path / "data", database_url=database_url)
    restore(settings, release / "backup.zip")
    service = Service(settings, Clock())
    assert_opens_whole_and_carries_on(service, release)
    assert [service.signing_key.certificate] == certificates_in(release / "certificate.pem")
    service.close()


def test_its_report_still_has_three_good_signatures(release):
    found = verify((release / "report.pdf").read_bytes(), certificates_in(release / "certificate.pem"))
    assert (found.intact, found.trusted, len(found.signatures)) == (True, True, 3)


def test_its_folder_holds_the_data_that_its_report_names(release):
    folder = load_folder(release / "folder", START)
    cut = datetime.fromisoformat(readings_of(release)["analyses"][0]["cut"])
    assert at_cut(folder.data, cut).digest() == stated_hashes((release / "report.pdf").read_bytes()).input_digest
    assert folder.history.open_arms == ("r2", "r3")


def test_its_simulations_open(release, tmp_path):
    for folder in {release / "simulation", *release.glob("simulation-*")}:
        saved = shutil.copytree(folder, tmp_path / folder.name)
        then, now = json.loads((saved / "results.json").read_text()), read_results(saved)
        assert as_then(now, then) == then
        assert len(list(read_trials(saved))) == then["trials"]
        assert design_report([now])[1].startswith(b"%PDF")


@since_1_1
def test_its_worked_example_reads_as_it_did(release):
    folder = load_folder(release / "folder-example", START)
    assert at_cut(folder.data, START).digest() == (release / "folder-example.digest").read_text()
    assert load_scenario(str(release / "folder-example/works.yaml")).name == "works"


@since_1_1
def test_its_calibration_opens(release):
    then = json.loads((release / "calibration/calibration.json").read_text())
    assert as_then(read_calibration(release / "calibration"), then) == then
