"""The cost of a simulated trial against the NUTS baseline, the gain from a second worker, and each worker's memory."""

import time

import psutil

from app.simulation import SimulationRequest
from app.simulation.jobs import TrialJob
from app.simulation.pool import Pool
from benchmarks.baseline import nuts_baseline_seconds
from benchmarks.tables import conclude, print_table
from rules.protocol import CONTROL
from rules.simulation import Cohort

# The most that a trial may cost, as a share of the baseline.
LIMITS = {"1": 0.1, "2": 0.3}
TIMED_TRIALS, SCALING_TRIALS, WARM_UP_TRIALS = 40, 300, 24
LEAST_SPEED_UP, MOST_MB = 1.8, 1000


def job(scenario: str) -> TrialJob:
    return TrialJob(SimulationRequest(scenario=scenario, design="prop-rar", trials=1, seed=1).pinned())


def cpu_seconds_per_trial(scenario: str) -> tuple[float, float]:
    """Return the CPU time of a whole trial, and that of generating 80 patients."""
    trial = job(scenario)
    trial(TIMED_TRIALS)
    started = time.process_time()
    for index in range(TIMED_TRIALS):
        trial(index)
    middle, protocol = time.process_time(), trial.request.chosen_protocol
    arms = dict(enumerate((CONTROL, *protocol.starting_regimens) * 20))
    for index in range(TIMED_TRIALS):
        Cohort(protocol, trial.request.scenario, 1, trial_index=index).records_of(arms)
    return (middle - started) / TIMED_TRIALS, (time.process_time() - middle) / TIMED_TRIALS


def largest_worker_mb() -> float:
    return max((child.memory_info().rss / 1e6 for child in psutil.Process().children(recursive=True)), default=0.0)


def throughput(workers: int) -> tuple[float, float, float, float]:
    """Seconds to start and warm up, trials a second after that, and a worker's memory before and after."""
    started = time.perf_counter()
    with Pool(workers) as pool:
        list(pool.run(job("1"), range(WARM_UP_TRIALS)))
        warm, memory_before = time.perf_counter(), largest_worker_mb()
        list(pool.run(job("1"), range(SCALING_TRIALS)))
        return warm - started, SCALING_TRIALS / (time.perf_counter() - warm), memory_before, largest_worker_mb()


def main() -> None:
    costs = {scenario: cpu_seconds_per_trial(scenario) for scenario in LIMITS}
    (_, one, _, _), (start_s, two, before_mb, after_mb) = throughput(1), throughput(2)
    baseline = nuts_baseline_seconds()
    rows = [[name, cost, 1000 * making, cost / baseline, LIMITS[name]] for name, (cost, making) in costs.items()]
    header = ["Scenario", "CPU seconds a trial", "Making patients, ms", "Share of the baseline", "Limit"]
    print_table(f"One prop-rar trial (the NUTS baseline took {baseline:.2f} s)", header, rows)
    rows = [
        ["Trials a second, one worker", one, ""],
        ["Trials a second, two workers", two, ""],
        ["Speed-up, once warm", two / one, f"at least {LEAST_SPEED_UP}"],
        [f"Seconds to start two workers and run {WARM_UP_TRIALS} trials", start_s, ""],
        ["A worker's memory then, MB", before_mb, ""],
        [f"After {SCALING_TRIALS} more trials, MB", after_mb, f"under {MOST_MB}"],
    ]
    print_table("Workers, on scenario 1", ["Measure", "Value", "Target"], rows)
    misses = [f"scenario {name} costs too much" for name, (cost, _) in costs.items() if cost > LIMITS[name] * baseline]
    misses += [f"two workers give only {two / one:.2f} times one"] * (two < LEAST_SPEED_UP * one)
    conclude(misses + [f"a worker holds {after_mb:.0f} MB"] * (after_mb >= MOST_MB))


if __name__ == "__main__":
    main()
