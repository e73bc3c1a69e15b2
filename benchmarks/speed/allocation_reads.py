"""Allocation reads at 100 a second, idle and while a live analysis runs: fit, cross-check, forecast and reports."""

import time
from collections.abc import Callable
from contextlib import closing

import numpy as np
import yaml

from app.reference import TRIAL_FOLDERS
from app.service.analysis import analyses
from app.service.core import Service
from app.service.roles import Role
from app.service.trial import trials
from benchmarks.tables import conclude, print_table
from tests.support.served import (
    OPERATOR,
    Client,
    databases,
    register_with_data,
    scratch_settings,
    serving,
    token_for,
)

PER_SECOND = 100
IDLE_S = 10
MOST_SLOWDOWN = 3
FOLDER = TRIAL_FOLDERS / "toxic-arms"


def read_while(client: Client, going_on: Callable[[int], bool]) -> tuple[list[float], int]:
    """Times in ms, and errors. A read is timed from when it was due, so a stall counts for all that it holds up."""
    times_ms: list[float] = []
    errors, second = 0, 0
    while going_on(second):
        second, start = second + 1, time.perf_counter()
        for due in start + np.arange(PER_SECOND) / PER_SECOND:
            if (early_s := due - time.perf_counter()) > 0:
                time.sleep(early_s)
                due = time.perf_counter()  # oversleeping is the client's own
            errors += client.send("GET", "/v1/trials/TOXIC-ARMS/allocation")[0] != 200
            times_ms.append(1000 * (time.perf_counter() - due))
    return times_ms, errors


def measure(database: str) -> tuple[list[float], list[float], int, str]:
    # The data are entered with the provisional run put off, so that idle means idle.
    with (
        scratch_settings(database) as settings,
        closing(Service(settings.model_copy(update={"provisional_delay_s": 86400}))) as service,
        serving(settings) as port,
        closing(Client(port, token_for(service, Role.RANDOMISER))) as client,
    ):

        def status() -> str:
            return trials.read_trial(service, OPERATOR, "TOXIC-ARMS").analyses[0].status

        register_with_data(service, yaml.safe_load((FOLDER / "protocol.yaml").read_bytes()), FOLDER)
        read_while(client, lambda second: second < 2)
        before, errors_before = read_while(client, lambda second: second < IDLE_S)
        analyses.lock(service, OPERATOR, "TOXIC-ARMS", 1)
        busy, errors_busy = read_while(client, lambda _: status() == "running")
        after, errors_after = read_while(client, lambda second: second < IDLE_S)
        return before + after, busy, errors_before + errors_busy + errors_after, status()


def main() -> None:
    rows, misses = [], []
    for database in databases():
        idle, busy, errors, status = measure(database)
        (idle_50, idle_99), (busy_50, busy_99) = (np.percentile(times, [50, 99]).tolist() for times in (idle, busy))
        rows.append([database, len(idle), idle_50, idle_99, len(busy), busy_50, busy_99, busy_99 / idle_99, errors])
        if busy_99 > MOST_SLOWDOWN * idle_99 or errors or status != "ready":
            misses.append(f"{database}: p99 rose {busy_99 / idle_99:.1f}-fold, {errors} errors, analysis {status}")
    idle_columns, busy_columns = ([f"{state} reads", "Median (ms)", "p99 (ms)"] for state in ("Idle", "Busy"))
    header = ["Database", *idle_columns, *busy_columns, f"p99 ratio (at most {MOST_SLOWDOWN})", "Errors"]
    print_table("Allocation reads while an analysis runs", header, rows)
    conclude(misses)


if __name__ == "__main__":
    main()
