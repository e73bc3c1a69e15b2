"""A live analysis against the NUTS baseline: its time, its memory, and how both grow with the trial."""

import multiprocessing
import resource
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from benchmarks.tables import conclude, print_table
from rules.analysis.evidence import Options
from rules.analysis.result import Analysis
from rules.analysis.run import analyse
from rules.arms import ArmHistory
from rules.cut import DataAtCut, at_cut
from rules.protocol import CONTROL, Protocol
from rules.schedule import Kind, final_cut
from rules.simulation import Cohort, builtin_scenario, default_protocol

MODELS_ONLY = Options(cross_check=False, trust=False, forecast=False)
WITH_TRUST = replace(MODELS_ONLY, trust=True)
WITH_FORECAST = replace(WITH_TRUST, forecast=True)


def trial(patients: int, maximum: int) -> tuple[Protocol, DataAtCut]:
    """Simulate a trial of scenario 4, whose weak effect keeps arms open, with patients assigned to the arms in turn."""
    scenario = builtin_scenario("4")
    protocol = default_protocol(scenario)
    protocol = protocol.model_copy(update={"enrolment": protocol.enrolment.model_copy(update={"maximum": maximum})})
    arms = (CONTROL, *protocol.starting_regimens)
    data = Cohort(protocol, scenario, seed=1).records_of({i: arms[i % len(arms)] for i in range(patients)})
    return protocol, at_cut(data, final_cut(protocol, data))


def analysis_of(patients: int, options: Options, maximum: int | None = None) -> Callable[[], Analysis]:
    protocol, data = trial(patients, maximum or patients)
    kind = Kind.INTERIM if maximum else Kind.FINAL
    return lambda: analyse(protocol, data, ArmHistory.at_start(protocol), kind, 1, options)


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    """Return the shortest time of a few runs, so that loading compiled code is left out."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def allocated_mb(work: Callable[[], Any]) -> float:
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def _peak_gb(options: Options) -> float:
    analysis_of(80, options)()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def peak_gb(options: Options) -> float:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh_process:
        return fresh_process.submit(_peak_gb, options).result()


def additions_and_report_seconds() -> float:
    """Time the additional checks and the report at 40 patients, where the forecast has the rest of the trial to
    simulate.
    """
    from reports.closed import closed_report
    from reports.context import ReportContext

    protocol, data = trial(40, 80)
    whole, context = analysis_of(40, WITH_FORECAST, 80), ReportContext(datetime.now(UTC), self_signed=True)
    assert whole().trust.forecast, "no arm continues in this trial, so it would not time the forecast"
    with_report = seconds(lambda: closed_report(protocol, data, whole(), context), repeats=1)
    return with_report - seconds(analysis_of(40, MODELS_ONLY, 80))


def main() -> None:
    # A child starts from its parent's high-water mark, so memory is measured before this process grows.
    memory = [peak_gb(WITH_FORECAST), peak_gb(Options())]
    from benchmarks.baseline import nuts_baseline_seconds

    baseline = nuts_baseline_seconds()
    small, large = analysis_of(80, WITH_TRUST), analysis_of(800, WITH_TRUST)
    small_s = seconds(small)
    rows = [
        ("80 patients, models and rules, ÷ baseline", seconds(analysis_of(80, MODELS_ONLY)) / baseline, 1),
        ("80 patients, with the sensitivity analyses, ÷ baseline", small_s / baseline, 1),
        ("Sensitivity analyses, forecast and PDF, ÷ baseline", additions_and_report_seconds() / baseline, 10),
        ("Peak memory without the cross-check, GB", memory[0], 1),
        ("Peak memory with the cross-check, GB", memory[1], 3),
        ("Time, 800 patients ÷ 80", seconds(large, repeats=1) / small_s, 12),
        ("Memory allocated, 800 patients ÷ 80", allocated_mb(large) / allocated_mb(small), 12),
    ]
    print_table(f"An analysis (NUTS baseline {baseline:.2f} s)", ["Measure", "Result", "At most"], rows)
    conclude([f"{name}: {value:.3g} is above {limit}" for name, value, limit in rows if value > limit])


if __name__ == "__main__":
    main()
