import json
import logging
import os
import subprocess
import sys
from contextlib import ExitStack
from logging.handlers import BufferingHandler
from pathlib import Path

import dask
import distributed
import pytest

from app.problems import InvalidInputError
from app.simulation import pool
from app.simulation.pool import ClusterError, Pool
from rules.simulation.trial_result import TrialEntry

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def errors(batches):
    return {entry["trial"]: entry.get("error") for batch in batches for entry in map(json.loads, batch)}


def empty_trial():
    """A closure, which Dask sends whole, so that a worker need not import this file."""
    return lambda index: TrialEntry(trial=index)


def test_only_the_trial_that_kills_its_worker_fails():
    def job(index):
        return os._exit(1) if index == 0 else TrialEntry(trial=index)

    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), Pool(2) as workers:
        found = errors(workers.run(job, range(6)))
    assert found == {0: "Every worker that ran this trial died."} | dict.fromkeys(range(1, 6))


@pytest.fixture
def cluster(tmp_path):
    """The process and the address of a scheduler with one worker."""
    card = ("--scheduler-file", tmp_path / "scheduler.json")
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[3])}
    with ExitStack() as running:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK, *card]
            process = running.enter_context(subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL))
            running.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0")
        start("worker", "--nthreads", "1", "--no-nanny", "--local-directory", tmp_path)
        with distributed.Client(scheduler_file=card[1], timeout=120, set_as_default=False) as client:
            address = client.scheduler.address
        yield scheduler, address


def test_a_worker_with_other_software_is_refused(cluster, monkeypatch):
    other = pool.software() | {"numpy": "0.1"}
    monkeypatch.setattr(pool, "software", lambda: other)
    with Pool(scheduler=cluster[1]) as workers, pytest.raises(InvalidInputError, match=r"numpy \S+, not 0\.1"):
        list(workers.run(empty_trial(), range(2)))


def test_a_lost_scheduler_gives_one_message_and_no_traceback(cluster, monkeypatch):
    scheduler, address = cluster
    monkeypatch.setattr(pool, "_CONNECT_TIMEOUT_S", 5)
    monkeypatch.setattr(logging.getLogger("distributed.client"), "handlers", [logged := BufferingHandler(100)])
    with pytest.raises(ClusterError, match="a rerun resumes") as lost, Pool(scheduler=address) as workers:
        for _ in workers.run(empty_trial(), range(1000)):
            scheduler.kill()
    assert "same prop-trial" not in str(lost.value)
    assert not logged.buffer
