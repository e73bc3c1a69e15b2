"""Checking and storing an upload, through the service on SQLite, against pandas.read_csv on the same rows."""

import io
import multiprocessing
import random
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import psutil

from app.intake.protocols import protocol_yaml
from app.intake.tables.batches import SourceFile
from app.intake.tables.layouts import REQUIRED, TIME_COLUMNS
from app.service.access import Actor
from app.service.core import Service
from app.service.trial import data_entry, trials
from app.settings import Settings
from benchmarks.tables import conclude, print_table
from rules.records import Table
from tests.support.intake.uploads import amended

PROTOCOL = amended(enrolment={"maximum": 5000, "interim_every": 5000, "max_added_arms": 0})
# Rows, and the patients that they belong to: a trial cannot pass 5,000.
SIZES = {10_000: 250, 100_000: 2500, 1_000_000: 4000}
MOST_TIMES_PANDAS, MOST_GROWTH = 100, 12


def files(rows: int) -> list[SourceFile]:
    """Make an upload in which each patient has a row, an outcome and six doses. The other rows are samples."""
    rng = random.Random(1)
    lines: dict[Table, list[str]] = {table: [",".join(columns)] for table, columns in REQUIRED.items()}
    samples = rows // SIZES[rows] - 8
    for number in range(SIZES[rows]):
        start = datetime(2025, 1, 1, tzinfo=UTC) + timedelta(seconds=3001 * number)

        def at(hours: float, start: datetime = start) -> str:
            return f"{start + timedelta(hours=hours):%Y-%m-%dT%H:%M:%SZ}"

        lines["patients"].append(f"P{number},r6,{at(0)}")
        lines["outcomes"].append(f"P{number},{at(100)},,,{at(150)}")
        lines["doses"] += [f"P{number},{at(1 + 24 * day)},200" for day in range(6)]
        lines["samples"] += [
            f"P{number},{at(2 + 140 * n / samples)},{('pk', 'pd')[n % 2]},{rng.lognormvariate(1, 0.5):.4g}"
            for n in range(samples)
        ]
    return [SourceFile(f"{table}.csv", "\n".join(text).encode(), table) for table, text in lines.items()]


def cpu_seconds(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def pandas_seconds(upload: list[SourceFile]) -> float:
    import pandas as pd

    def read() -> None:
        for file in upload:
            pd.read_csv(io.BytesIO(file.content), parse_dates=list(TIME_COLUMNS[file.table or "patients"]))

    return min(cpu_seconds(read) for _ in range(5))


def peak_mb() -> float:
    """Return this process's peak memory. getrusage would report its parent's, if that was higher."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def stored(upload: list[SourceFile], rows: int) -> tuple[float, float]:
    """CPU seconds, and the rise in memory. Runs in a fresh process."""
    with tempfile.TemporaryDirectory() as folder:
        service, actor = Service(Settings(data_dir=Path(folder), database_url=None)), Actor.operator()
        trials.register(service, actor, protocol_yaml(PROTOCOL))
        before_mb, start = psutil.Process().memory_info().rss / 2**20, time.process_time()
        receipt = data_entry.upload(service, actor, PROTOCOL.id, upload)
        seconds = time.process_time() - start
        assert (receipt.stored, receipt.new) == (True, rows)
        return seconds, peak_mb() - before_mb


def measure() -> dict[int, tuple[float, float, float]]:
    """Time pandas and every size of upload in turns, so that a drift in the machine's speed favours none.

    Keep each one's best.
    """
    uploads = {rows: files(rows) for rows in SIZES}
    baselines, runs = defaultdict(list), defaultdict(list)
    for _ in range(5):
        for rows, upload in uploads.items():
            baselines[rows].append(pandas_seconds(upload))
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                runs[rows].append(fresh.submit(stored, upload, rows).result())
    return {rows: (min(baselines[rows]), *min(runs[rows])) for rows in SIZES}


if __name__ == "__main__":
    results = measure()
    table, misses = [], []
    for rows, (baseline, seconds, memory_mb) in results.items():
        smaller = results.get(rows // 10)
        growth = [seconds / smaller[1], memory_mb / smaller[2]] if smaller else []
        table.append([f"{rows:,}", baseline, seconds, seconds / baseline, memory_mb, *(growth or ["", ""])])
        if rows == 100_000 and seconds > MOST_TIMES_PANDAS * baseline:
            misses.append(
                f"{rows:,} rows take {seconds / baseline:.0f} times pandas; the target is {MOST_TIMES_PANDAS}"
            )
        if growth and max(growth) > MOST_GROWTH:
            misses.append(f"{rows:,} rows cost {max(growth):.1f} times a tenth of them; the target is {MOST_GROWTH}")
    header = ["Rows", "pandas (s)", "Check and store (s)", "Ratio", "Memory (MB)", "Time growth", "Memory growth"]
    print_table("An upload, in CPU time", header, table)
    conclude(misses)
