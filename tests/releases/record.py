"""Keep what this version offers and stores, for every later one to be held to: `python -m tests.releases.record`.

It conducts the interim of the simulated toxic-arms trial, as trial T under the paper's keys and as trial R under the
recommended ones. The key and the passwords in its files guard nothing else.
"""

import gzip
import json
import shutil
import sqlite3
import tempfile
from contextlib import closing
from datetime import datetime, timedelta
from importlib.metadata import version
from pathlib import Path

from app.intake.folders import load_folder, write_folder
from app.operations.backup import back_up
from app.reference import EXAMPLE_FOLDER
from app.server.application import create_app
from app.service.core import Service
from app.settings import Settings
from app.simulation import SimulationRequest, run_simulation
from app.simulation.calibrate import run_calibration
from app.simulation.calibration_request import CalibrationRequest
from models.effort import Effort
from rules.analysis.evidence import Options
from rules.analysis.result import Analysis
from rules.cut import at_cut
from rules.recommended import recommended_keys
from tests.releases.interface import interface
from tests.support.harness import (
    PASSWORD,
    START,
    TOXIC_ARMS,
    Clock,
    SeededRandomness,
    TestClient,
    Unit,
    ok,
    protocol_document,
)

READINGS = ("", "protocol", "arms", "analyses", "allocations", "randomisations", "records/patients", "records/outcomes")
MORE_READINGS = (
    *("amendments", "mapping/versions", "records/readmissions", "queries/all"),
    *("safety-checks", "safety", "notices"),
)
# The tests replay these analyses, so they are kept cheap.
QUICK = Options(Effort.QUICK, cross_check=False)


def stored_part(path, reading):
    """Unanswered queries are worked out afresh, so a later release may raise others."""
    return [query for query in reading if query["answers"]] if path == "queries/all" else reading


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


def conduct_as_recommended(unit):
    """Leave a row in each table that only the recommended keys and daily work fill."""
    unit.register(id="R", **recommended_keys())
    ok(unit.data_manager.request("PUT", "mapping", json={"codes": {"arm": {"Standard of care": "control"}}}))
    ok(unit.upload())
    left = next(
        row["values"] for row in ok(unit.data_manager.get("records/outcomes")) if row["values"]["discharged_at"]
    )
    back_at = datetime.fromisoformat(left["discharged_at"]) + timedelta(hours=5)
    readmission = {"patient_id": left["patient_id"], "readmitted_at": back_at.isoformat()}
    ok(unit.data_manager.post("records/readmissions", [readmission]))
    unit.work()
    ok(unit.dsmb_chair.post("arms/r8/treatment", {"stop": True, "reason": "Too toxic.", "password": PASSWORD}))
    unit.run(1)
    ok(unit.sign(1, reason="The alerts have been read."))
    ok(unit.adopt(1))
    ok(unit.randomiser.post("randomisations", {"patient_id": "007", "site": "Lübeck"}))
    query = ok(unit.data_manager.get("queries/all"))[0]
    ok(unit.data_manager.post(f"queries/{query['id']}/answers", {"answer": "The site confirms it.", "close": True}))
    notice = ok(unit.statistician.get("notices"))[0]
    ok(unit.statistician.post("notices/acknowledgement", {"ids": [notice["id"]]}))
    amended = protocol_document(id="R", **recommended_keys() | {"deaths": {"stop_probability": 0.95}})
    ok(unit.sponsor.request("PUT", "protocol", json=amended, params={"reason": "The board asked for it."}))
    return {path: stored_part(path, ok(unit.statistician.get(path))) for path in (*READINGS, *MORE_READINGS)}


def record(release, scratch):
    settings = Settings(data_dir=scratch / "installation", database_url=None, provisional_delay_s=3600)
    with (
        closing(Service(settings, Clock(), SeededRandomness(), QUICK)) as service,
        TestClient(create_app(service)) as http,
    ):
        unit = Unit(service, http)
        readings = conduct(unit)
        (release / "report.pdf").write_bytes(unit.dsmb.get("analyses/1/report").content)
        (release / "readings-R.json").write_text(json.dumps(conduct_as_recommended(unit)))
    (release / "readings.json").write_text(json.dumps(readings))
    back_up(settings, release / "backup.zip")
    with closing(sqlite3.connect(settings.data_dir / "prop.sqlite3")) as database:
        database.execute("VACUUM INTO ?", [str(scratch / "copy")])
    (release / "prop.sqlite3.gz").write_bytes(gzip.compress((scratch / "copy").read_bytes(), mtime=0))
    shutil.copy(next((settings.data_dir / "keys/certificates").glob("*.pem")), release / "certificate.pem")

    folder, analysis = load_folder(TOXIC_ARMS, START), Analysis.model_validate(readings["analyses"][0]["result"])
    write_folder(release / "folder", folder.protocol, folder.data, analysis.adopted(folder.history, analysis.cut))
    for name, scenario, trials in (("simulation", "5", 4), ("simulation-icu", "icu-works", 2)):
        request = SimulationRequest(scenario=scenario, trials=trials, seed=1, alerts=True)
        run_simulation(request, release / name, workers=1, report=False)
    few = {"null_trials": 10, "alternative_trials": 2, "confirm_trials": 2, "false_graduation": 0.2, "skip_saem": True}
    request = CalibrationRequest(protocol=folder.protocol, null=["null"], alternative=["1"], seed=1, **few)
    run_calibration(request, release / "calibration", workers=1, report=False)
    example = shutil.copytree(EXAMPLE_FOLDER, release / "folder-example", ignore=shutil.ignore_patterns("*.md"))
    (release / "folder-example.digest").write_text(at_cut(load_folder(example, START).data, START).digest())
    facts = interface(release / "folder", release / "report.pdf", scratch)
    (release / "interface.txt").write_text("".join(f"{fact}\n" for fact in sorted(facts)))


if __name__ == "__main__":
    target = Path(__file__).parent / version("prop-trial")
    target.mkdir()  # A release's files are never made again.
    with tempfile.TemporaryDirectory() as temporary:
        record(target, Path(temporary))
