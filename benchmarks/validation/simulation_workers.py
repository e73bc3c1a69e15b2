"""One worker, two, a Dask cluster that loses a worker, and a run that is killed and resumed give the same trials."""

import hashlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.tables import conclude, print_table
from tests.support.folders import ROOT

TRIALS = 60
PATIENCE_S = 900
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@contextmanager
def started(*arguments: object) -> Iterator[subprocess.Popen]:
    command, quiet = [sys.executable, "-m", *map(str, arguments)], subprocess.DEVNULL
    with subprocess.Popen(
        command, cwd=ROOT, env=os.environ | {"PYTHONPATH": str(ROOT)}, stdout=quiet, stderr=quiet
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def simulate(folder: Path, *options: object) -> tuple[object, ...]:
    settings = ("--scenario", "4", "--trials", TRIALS, "--seed", 1, "--no-report")
    return "app.cli.main", "simulate", *settings, "--out", folder, *options


def finished(folder: Path) -> int:
    log = folder / "trials.jsonl"
    return log.read_bytes().count(b"\n") if log.exists() else 0


def wait_until(holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not holds():
        if time.monotonic() > deadline:
            raise TimeoutError("a process of this study made no progress")
        time.sleep(0.05)


def to_the_end(folder: Path, *options: object) -> str:
    with started(*simulate(folder, *options)) as run:
        run.wait(PATIENCE_S)
    return ""


def cluster_that_loses_a_worker(folder: Path) -> str:
    card = folder.with_suffix(".json")
    with ExitStack() as running:
        running.enter_context(started("dask", "scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", card))
        wait_until(lambda: card.exists() and card.read_text().rstrip().endswith("}"))
        address = json.loads(card.read_text())["address"]
        options = ("--nthreads", 1, "--no-nanny", "--local-directory", folder.parent)
        worker = ("dask", "worker", address, *LOOPBACK, *options)
        victim, _ = (running.enter_context(started(*worker)) for _ in range(2))
        run = running.enter_context(started(*simulate(folder, "--scheduler", address)))
        wait_until(lambda: finished(folder) >= TRIALS // 3 or run.poll() is not None)
        victim.kill()
        killed_at = finished(folder)
        run.wait(PATIENCE_S)
    if not 0 < killed_at < TRIALS:
        raise RuntimeError(f"the worker was killed after {killed_at} of {TRIALS} trials, which is not midway")
    return f"worker killed after {killed_at} trials"


def killed_and_resumed(folder: Path) -> str:
    with started(*simulate(folder, "--workers", 1)) as run:
        wait_until(lambda: finished(folder) >= TRIALS // 3 or run.poll() is not None)
    log = folder / "trials.jsonl"
    log.write_bytes(log.read_bytes()[:-100])
    kept = finished(folder)
    to_the_end(folder, "--workers", 2)
    return f"killed after {kept} trials, with the next line torn"


def main() -> None:
    ways: dict[str, Callable[[Path], str]] = {
        "One worker": lambda folder: to_the_end(folder, "--workers", 1),
        "Two workers": lambda folder: to_the_end(folder, "--workers", 2),
        "Dask cluster": cluster_that_loses_a_worker,
        "Resumed": killed_and_resumed,
    }
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for number, (name, run) in enumerate(ways.items()):
            remark = run(folder := Path(scratch) / str(number))
            digest = hashlib.sha256((folder / "trials.csv").read_bytes()).hexdigest()[:12]
            failed = json.loads((folder / "results.json").read_text())["failed_trials"]
            rows.append([name, finished(folder), failed, digest, remark])
    print_table("Scenario 4, run four ways", ["Run", "Trials", "Failed", "SHA-256 of trials.csv", "Remark"], rows)
    conclude([f"{row[0]} differs from one worker" for row in rows if row[1:4] != [TRIALS, 0, rows[0][3]]])


if __name__ == "__main__":
    main()
