import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

from app.service import leases
from app.service.analysis import runs
from app.service.analysis.computing import compute
from app.service.analysis.replay import replay
from app.worker.child import CallFailedError, Child, ChildDiedError
from app.worker.loop import Worker
from tests.app.service import misbehaving
from tests.support.harness import OPERATOR, ok, on_sqlite_only, protocol_document, refused
from tests.support.stand_ins import UNSIGNED_REPORTS


@pytest.fixture
def unit(make_unit):
    return make_unit(toolkit=UNSIGNED_REPORTS)


@pytest.fixture
def locked(unit):
    unit.register_small()
    unit.enrol(4)
    ok(unit.data_manager.post("analyses/1/lock"))
    return unit


def endings(unit):
    return [
        e["action"] for e in ok(unit.sponsor.get("audit"))["entries"] if e["action"] in ("run.finished", "run.failed")
    ]


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_a_run_passes_on_when_its_lease_lapses_and_the_first_worker_can_no_longer_write(locked):
    service = locked.service
    first = runs.claim(service, "first")
    assert locked.analysis(1)["run"]["stage"] == "analysing"
    locked.clock.advance(seconds=19)
    assert leases.renew(service, first.lease)
    locked.clock.advance(seconds=19)
    assert runs.claim(service, "second") is None
    locked.clock.advance(seconds=2)
    second = runs.claim(service, "second")

    computed = compute(service.toolkit, first.inputs)
    assert not leases.renew(service, first.lease)
    assert not runs.finish(service, first, computed, {})
    assert not runs.fail(service, first, "late")
    assert runs.finish(service, second, computed, {})
    assert not runs.finish(service, second, computed, {})
    assert (locked.analysis(1)["status"], locked.analysis(1)["run"]["attempt"]) == ("ready", 2)
    assert endings(locked) == ["run.finished"]


def test_a_run_whose_data_change_under_it_stores_nothing(locked):
    claim = runs.claim(locked.service, "first")
    ok(locked.data_manager.post("records/outcomes", [{"patient_id": "p1", "last_seen_at": "2026-06-01T02:00Z"}]))
    assert not runs.finish(locked.service, claim, compute(locked.service.toolkit, claim.inputs), {})
    assert (locked.statuses(), endings(locked)) == ([("interim", "open")], [])


def test_several_workers_finish_each_run_once(unit):
    for trial_id in "ABCD":
        unit.register_small(id=trial_id)
        unit.enrol(8)
        ok(unit.data_manager.post("analyses/1/lock"))
    with closing(replace(unit.service)) as other, ThreadPoolExecutor(4) as pool:
        workers = [Worker(service, in_process=True) for service in (unit.service, other) * 2]
        list(pool.map(Worker.run_until_idle, workers))
    for unit.trial_id in "ABCD":
        assert unit.statuses() == [("interim", "ready"), ("interim", "open")]
        assert endings(unit) == ["run.finished"] * 2  # the run of record, and the second's provisional one
        assert [unit.analysis(number)["run"]["attempt"] for number in (1, 2)] == [1, 1]


def test_the_child_lives_on_at_low_priority_and_is_replaced_if_it_hangs_or_dies(capfd):
    child = Child(10)

    def call(function, timeout_s=120):
        return child.call(function, (), timeout_s, lambda _: None)

    try:
        process, niceness = call(misbehaving.describe)
        assert niceness == min(os.nice(0) + 10, 19)
        with pytest.raises(CallFailedError, match=r"p = 0\.93") as raised:
            call(misbehaving.raise_a_result)
        assert "ArithmeticError" in raised.value.for_log and "0.93" not in raised.value.for_log
        assert call(misbehaving.describe)[0] == process
        with pytest.raises(CallFailedError, match=r"stopped after 0\.3 seconds"):
            call(misbehaving.hang, 0.3)
        assert not psutil.pid_exists(process)
        with pytest.raises(ChildDiedError, match="status -9"):
            call(misbehaving.crash)
        assert call(misbehaving.describe)[0] != process
    finally:
        child.stop()
    assert capfd.readouterr() == ("", "")


def test_the_child_dies_with_a_parent_that_is_killed():
    command = [sys.executable, "-m", misbehaving.__name__]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[3]) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.kill()

    def gone():
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(gone)


@on_sqlite_only
def test_a_background_worker_reports_a_run_that_passes_its_time_and_finishes_the_retry(locked):
    patient = locked.service.settings
    locked.service.settings = patient.model_copy(update={"analysis_timeout_s": 0.01})
    with Worker(locked.service):
        wait_until(lambda: locked.statuses() == [("interim", "failed")])
        assert "stopped after 0.01 seconds" in locked.analysis(1)["failure"]
        locked.service.settings = patient
        ok(locked.data_manager.post("analyses/1/lock"))
        wait_until(lambda: locked.statuses() != [("interim", "running")])
    assert locked.analysis(1)["status"] == "ready"


def test_replay_says_whether_the_result_is_the_same(locked):
    locked.work()
    assert replay(locked.service, OPERATOR, "T", 1).matches
    locked.script.unsafe = {"r8"}
    found = replay(locked.service, OPERATOR, "T", 1)
    assert (found.matches, found.same_decisions, found.snapshot_intact) == (False, False, True)
    assert "result.arms.r8.decision: 'continue' then, 'stop_safety' now" in found.differences


def test_simulations_are_checked_bounded_and_their_author_s_alone(unit):
    request = {"scenario": "1", "trials": 2, "seed": 1}
    assert (
        refused(unit.statistician.post("/simulations", request | {"scenario": "nine"}), 422)["errors"][0]["column"]
        == "scenario"
    )
    refused(unit.statistician.post("/simulations", request | {"trials": 10_001}), 422)
    ids = [ok(unit.statistician.post("/simulations", request))["id"] for _ in range(5)]
    refused(unit.statistician.post("/simulations", request), 409)
    colleague = unit.add_user("colleague", "statistician", "T")
    refused(colleague.get(f"/simulations/{ids[0]}"), 404)
    assert ok(colleague.get("/simulations")) == []
    for each in ids:
        assert ok(unit.statistician.post(f"/simulations/{each}/cancellation"))["status"] == "cancelled"
    assert not unit.worker.simulate_one()


def test_the_worker_solves_stated_outcomes_and_says_why_one_cannot_hold(unit, tmp_path):
    from app.problems import InvalidInputError
    from app.worker.loop import _simulate
    from rules.simulation import builtin_scenario

    scenario = builtin_scenario("1").model_dump(mode="json")
    scenario["efficacy"]["beta"] = None
    request = {"scenario": scenario | {"outcomes": {"gain": {"value": 0.1, "regimen": "r0"}}}, "trials": 1, "seed": 1}
    errors = refused(unit.statistician.post("/simulations", request), 422)["errors"]
    assert errors[0]["column"] == "scenario.outcomes.gain.regimen"
    request["scenario"]["outcomes"] = {"gain": 0.9}
    queued = ok(unit.statistician.get(f"/simulations/{ok(unit.statistician.post('/simulations', request))['id']}"))
    with pytest.raises(InvalidInputError, match=r"scenario\.outcomes\.gain: 0\.9 cannot be reached"):
        _simulate(json.dumps(queued["request"]), tmp_path)


@on_sqlite_only
def test_a_simulation_through_the_api_equals_the_simulator_and_leaves_runs_to_go_on(locked):
    from app.simulation import SimulationRequest, run_simulation

    request = {"protocol": protocol_document(), "scenario": "1", "trials": 3, "seed": 7}
    path = f"/simulations/{ok(locked.statistician.post('/simulations', request))['id']}"
    assert locked.worker.run_one()
    assert ok(locked.statistician.get(path))["status"] == "queued"
    assert locked.worker.simulate_one()
    found = ok(locked.statistician.get(path))
    assert (found["status"], found["trials_done"]) == ("done", 3), found["failure"]
    direct = run_simulation(SimulationRequest(**request), locked.service.settings.data_dir / "direct", 1, report=False)
    assert (found["result"]["decisions"], found["result"]["estimates"]) == (direct["decisions"], direct["estimates"])
    assert locked.statistician.get(f"{path}/report").content.startswith(b"%PDF")
