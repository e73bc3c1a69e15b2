"""Keep what this version offers and stores, for every later one to be held to: `python -m tests.releases.record`.

It conducts the interim of the simulated toxic-arms trial. The key and the passwords in its files guard nothing else.
"""

import gzip
import json
import shutil
import sqlite3
import tempfile
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

from app.intake.folders import load_folder, write_folder
from app.operations.backup import back_up
from app.server.application import create_app
from app.service.core import Service
from app.settings import Settings
from app.simulation import SimulationRequest, run_simulation
from models.effort import Effort
from rules.analysis.evidence import Options
from rules.analysis.result import Analysis
from tests.releases.interface import interface
from tests.support.harness import START, TOXIC_ARMS, Clock, SeededRandomness, TestClient, Unit, ok

READINGS = ("", "protocol", "arms", "analyses", "allocations", "randomisations", "records/patients", "records/outcomes")
# The tests replay this analysis, so it is kept cheap.
QUICK = Options(Effort.QUICK, cross_check=False)


def conduct(unit):
    unit.register()
    ok(unit.upload())
    unit.decide(1)
    ok(unit.sponsor.post("arms/r3/activation"))
    ok(unit.randomiser.post("randomisations", {"patient_id": "007", "site": "Lübeck"}))
    first = ok(unit.data_manager.get("records/patients"))[0]
    corrected = {key: first["values"][key] for key in ("patient_id", "arm", "randomised_at")} | {"site": "101"}
    body = {"record": corrected, "reason": "The site was left out."}
    ok(unit.data_manager.post(f"records/patients/{first['id']}/correction", body))
    return {path: ok(unit.statistician.get(path)) for path in READINGS}


def record(release, scratch):
    settings = Settings(data_dir=scratch / "installation", database_url=None, provisional_delay_s=3600)
    with (
        closing(Service(settings, Clock(), SeededRandomness(), QUICK)) as service,
        TestClient(create_app(service)) as http,
    ):
        unit = Unit(service, http)
        readings = conduct(unit)
        (release / "report.pdf").write_bytes(unit.dsmb.get("analyses/1/report").content)
    (release / "readings.json").write_text(json.dumps(readings))
    back_up(settings, release / "backup.zip")
    with closing(sqlite3.connect(settings.data_dir / "prop.sqlite3")) as database:
        database.execute("VACUUM INTO ?", [str(scratch / "copy")])
    (release / "prop.sqlite3.gz").write_bytes(gzip.compress((scratch / "copy").read_bytes(), mtime=0))
    shutil.copy(next((settings.data_dir / "keys/certificates").glob("*.pem")), release / "certificate.pem")

    folder, analysis = load_folder(TOXIC_ARMS, START), Analysis.model_validate(readings["analyses"][0]["result"])
    write_folder(release / "folder", folder.protocol, folder.data, analysis.adopted(folder.history, analysis.cut))
    request = SimulationRequest(scenario="5", trials=4, seed=1)
    run_simulation(request, release / "simulation", workers=1, report=False)
    facts = interface(release / "folder", release / "report.pdf", scratch)
    (release / "interface.txt").write_text("".join(f"{fact}\n" for fact in sorted(facts)))


if __name__ == "__main__":
    target = Path(__file__).parent / version("prop-trial")
    target.mkdir()  # A release's files are never made again.
    with tempfile.TemporaryDirectory() as temporary:
        record(target, Path(temporary))
