"""Simulate the trial that each line of input names, by scenario and index, and print the CPU seconds that it took.

`release` runs this file on two versions of the code, so it uses only what release 1.0.0 had.
"""

import sys
import time
from functools import cache

from app.simulation import SimulationRequest
from app.simulation.jobs import TrialJob


@cache
def job(scenario: str) -> TrialJob:
    return TrialJob(SimulationRequest(scenario=scenario, design="prop-rar", trials=1, seed=1).pinned())


if __name__ == "__main__":
    for scenario, index in map(str.split, sys.stdin):
        started = time.process_time()
        job(scenario)(int(index))
        print(time.process_time() - started, flush=True)
