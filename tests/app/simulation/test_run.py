import csv
import json
import shutil
from pathlib import Path

import psutil
import pytest

from app.problems import InvalidInputError
from app.simulation import SimulationRequest, jobs, read_results, read_trials, run_simulation, store
from app.simulation.export import export_trial
from app.simulation.run import read_request
from rules.simulation import simulate_trial
from tests.rules.simulation.examples import PAPER, protocol, scenario, scripted

REQUEST = SimulationRequest(scenario="4", trials=4, seed=1, skip_saem=True)
FORMAT_1 = Path(__file__).parent / "format-1"


def run(folder, request=REQUEST, workers=1, **options):
    return run_simulation(request, folder, workers, report=False, **options)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    run(folder := tmp_path_factory.mktemp("finished"))
    return folder


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy")


def test_two_dask_workers_give_the_same_trials_and_listen_only_on_loopback(finished, tmp_path):
    hosts = set()

    def look(done, total):
        for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
            hosts.update(c.laddr.ip for c in process.net_connections() if c.status == psutil.CONN_LISTEN)

    run(tmp_path, workers=2, on_progress=look)
    assert (tmp_path / "trials.csv").read_bytes() == (finished / "trials.csv").read_bytes()
    assert hosts == {"127.0.0.1"}


def test_an_interrupted_run_with_a_torn_line_resumes_to_the_same_results(finished, tmp_path):
    def interrupt(done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, on_progress=interrupt)
    log, progress = tmp_path / "trials.jsonl", []
    log.write_bytes(log.read_bytes()[:-50])
    results = run(tmp_path, on_progress=lambda done, total: progress.append(done))
    assert progress == [2, 3, 4]
    assert (tmp_path / "trials.csv").read_bytes() == (finished / "trials.csv").read_bytes()
    assert results | {"cpu_seconds_per_trial": 0} == read_results(finished) | {"cpu_seconds_per_trial": 0}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "seed: was 1, and is now 2"),
        ({"trials": 3}, "trials: was 4, and is now 3"),
        ({"skip_saem": False}, "skip_saem: was true"),
        ({"design": "prop-fixed"}, 'design: was "prop-rar"'),
        ({"protocol": PAPER}, "protocol.enrolment.max_added_arms: was 1, and is now 0"),
    ],
)
def test_a_run_refuses_to_resume_with_other_settings_and_changes_nothing(copy, change, message):
    before = {path.name: path.read_bytes() for path in copy.iterdir()}
    with pytest.raises(InvalidInputError, match=message):
        run(copy, SimulationRequest(**dict(REQUEST) | change))
    assert {path.name: path.read_bytes() for path in copy.iterdir()} == before


def test_a_run_refuses_to_resume_under_other_software(copy, monkeypatch):
    other = store.software() | {"engine": "another"}
    monkeypatch.setattr(store, "software", lambda: other)
    with pytest.raises(InvalidInputError, match=r"software\.engine: was"):
        run(copy)


def test_more_trials_extend_a_run(copy, finished):
    assert run(copy, REQUEST.model_copy(update={"trials": 5}))["trials"] == 5
    assert list(read_trials(copy))[:4] == list(read_trials(finished))


def test_a_damaged_line_is_named_and_deleting_it_reruns_its_trial(copy, finished):
    first, _, *rest = (log := copy / "trials.jsonl").read_text().splitlines(keepends=True)
    log.write_text("".join([first, "\0\0\0\n", *rest]))
    with pytest.raises(InvalidInputError, match="row 2: is damaged"):
        run(copy)
    log.write_text("".join([first, *rest]))
    run(copy)
    assert (copy / "trials.csv").read_bytes() == (finished / "trials.csv").read_bytes()


def test_a_folder_in_use_or_with_someone_elses_results_is_refused(copy, tmp_path):
    with pytest.raises(InvalidInputError, match="still going"):
        run(copy, on_progress=lambda done, total: run(copy))
    (tmp_path / "report.pdf").write_text("mine")
    with pytest.raises(InvalidInputError, match=r"has report\.pdf but no settings\.json"):
        run(tmp_path)


def test_a_failed_trial_is_kept_in_the_results_the_table_and_the_log(tmp_path, monkeypatch):
    simulate = jobs.TrialJob.simulate
    monkeypatch.setattr(jobs.TrialJob, "simulate", lambda job, index: 1 / 0 if index == 1 else simulate(job, index))
    results = run(tmp_path)
    assert (results["trials"], results["failed_trials"]) == (4, 1)
    assert results["notes"][0].startswith("1 of 4 trials failed")
    rows = csv.DictReader((tmp_path / "trials.csv").read_text().splitlines())
    assert [row["error"] for row in rows] == ["", "ZeroDivisionError: division by zero", "", ""]


def test_a_saved_trial_keeps_the_assigned_analysis_that_its_decisions_rest_on(tmp_path):
    competing = protocol(efficacy={"model": "competing_risks"})
    request = SimulationRequest(scenario="1", protocol=competing, trials=1, seed=1, skip_saem=True)
    run(tmp_path, request)
    assigned = jobs.TrialJob(request).simulate(0).analyses[-1].assigned
    (row,) = csv.DictReader((tmp_path / "trials.csv").read_text().splitlines())
    saved = [row[key] for key in ("r8.p_superior_assigned", "r8.assigned.gain.mean", "control.assigned.efficacy.lower")]
    r8 = assigned.regimens["r8"]
    assert list(map(float, saved)) == pytest.approx([r8.p_superior, r8.gain.mean, assigned.control_efficacy.lower])


def test_an_export_does_not_promise_an_interim_whose_graduation_the_arms_table_has_lost(tmp_path, monkeypatch):
    every_20 = protocol(enrolment={"interim_every": 20, "minimum_per_arm": 1})
    graduates, unsafe = {"r8": (0, 0.99)}, {"r8": (0.9, 0.99)}
    trial = simulate_trial(every_20, scenario(), "prop-rar", 1, 0, scripted(graduates, graduates, unsafe))
    monkeypatch.setattr(jobs.TrialJob, "simulate", lambda job, index: trial)
    run(tmp_path / "run", SimulationRequest(scenario="1", protocol=every_20, trials=1, seed=1))
    note = export_trial(tmp_path / "run", 0, tmp_path / "trial")
    assert [analysis["reproducible"] for analysis in note["analyses"]] == [True, False, False, True]


def test_the_shortcut_is_labelled(finished):
    results = read_results(finished)
    assert results["skip_saem"] and "SAEM was skipped" in results["notes"][0]


def test_a_request_survives_json_and_keeps_the_papers_targets_only_for_the_papers_regimens():
    assert SimulationRequest.model_validate_json(REQUEST.model_dump_json()) == REQUEST

    def targets(**changes):
        return SimulationRequest(scenario="1", protocol=protocol(**changes), trials=1, seed=1).scenario.targets

    assert targets(efficacy={"graduate_probability": 0.95}).graduate == ("r6", "r8")
    assert targets(efficacy={"margin": 0.3}) is None
    assert targets(starting_regimens=["r1"]) is None


def test_a_simulation_saved_in_format_1_still_opens():
    results, trials = read_results(FORMAT_1), list(read_trials(FORMAT_1))
    assert read_request(FORMAT_1).scenario.name == results["scenario"] == "4"
    assert sum(trial.enrolled for trial in trials) / len(trials) == results["sample_size"]


def test_a_later_format_is_refused(copy):
    (copy / "results.json").write_text(json.dumps(read_results(copy) | {"format_version": 2}))
    with pytest.raises(InvalidInputError, match="needs a later version"):
        read_results(copy)
