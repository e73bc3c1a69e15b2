"""Simulations that the studies share, kept under build/validation/ so that each runs once, and resumes."""

import csv
import json
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from app.simulation import SimulationRequest, read_results, run_simulation
from benchmarks.tables import skip
from rules.simulation.operating_characteristics import TARGETED_DECISIONS
from rules.simulation.trial_result import TrialResult
from tests.support.folders import SHARED, study_folder

SEED = 1
TRIALS = 1000
COMPARATOR_TRIALS = 400


def simulation_folder(scenario: str, design: str = "prop-rar", trials: int = TRIALS, **settings: Any) -> Path:
    """Run whatever is missing, and return the folder. `settings` are more fields of the request."""
    name = "_".join([scenario, design, str(trials), *(f"{key}-{value}" for key, value in sorted(settings.items()))])
    if not ((folder := study_folder(name)) / "trials.csv").exists():
        print(f"Simulating {name}", file=sys.stderr, flush=True)
        request = SimulationRequest(scenario=scenario, design=design, trials=trials, seed=SEED, **settings)
        run_simulation(request, folder, report=False)
    return folder


def simulated(scenario: str, design: str = "prop-rar", trials: int = TRIALS, **settings: Any) -> dict[str, Any]:
    return read_results(simulation_folder(scenario, design, trials, **settings))


def per_trial(folder: str, name: str, study: Callable[[int], Any], trials: int) -> list[Any]:
    """Compute a result for each trial, on the cores that this process may use. Each is saved, so a study can resume."""
    path = study_folder(folder) / f"{name}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    path.write_text("".join(f"{line}\n" for line in lines))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    with ProcessPoolExecutor(cores) as pool, path.open("a", buffering=1) as file:
        for result in pool.map(study, range(len(lines), trials), chunksize=5):
            lines.append(json.dumps(result))
            file.write(f"{lines[-1]}\n")
    return [json.loads(line) for line in lines]


def events(trial: TrialResult) -> Iterator[str]:
    """Name each decision that a trial came to, with its arm."""
    yield from (f"{decision} {arm}" for decision in TARGETED_DECISIONS for arm in trial.arms_with(decision))
    yield from (f"added {arm}" for arm in trial.added)


def published(table: str) -> list[dict[str, str]]:
    """Read one of the paper's result tables, or skip the study if it is absent."""
    path = SHARED / "data" / "published" / f"{table}.csv"
    if not path.exists():
        skip("the paper's tables in ../shared/data/published")
    return list(csv.DictReader(path.read_text().splitlines()))


def failures(*simulations: dict[str, Any]) -> list[str]:
    return [
        f"{results['failed_trials']} trials of scenario {results['scenario']} failed under {results['design']}"
        for results in simulations
        if results["failed_trials"]
    ]
