"""Intake: every form of every table, SDTM and REDCap round trips, damaged files, and the limits under a memory cap."""

import json
import multiprocessing
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import psutil

from app.intake.folders import load_folder
from app.intake.formats.importing import import_trial
from app.intake.formats.nonmem_export import write_nonmem
from app.intake.protocols import read_document
from app.intake.tables.batches import SourceFile, read_upload
from app.intake.tables.extraction import Extraction
from app.intake.tables.mapping_language import ImportMapping
from benchmarks.tables import conclude, print_table
from rules.analysis.evidence import Options
from rules.analysis.run import analyse
from rules.cut import at_cut
from rules.schedule import Kind
from tests.support.folders import SHARED
from tests.support.intake.cases import MAPPED, PLAIN, REFUSED, verdicts
from tests.support.intake.damage import SEEDS, damaged, read_any
from tests.support.intake.exports import REDCAP_MAPPING, SDTM_MAPPING, redcap_export, sdtm_domains, write_sdtm
from tests.support.intake.forms import write
from tests.support.intake.outcomes_of_forms import NAMED, SAME, nonmem_verdicts, table_verdicts
from tests.support.intake.oversized import OVERSIZED
from tests.support.intake.uploads import HEADERS, NOW, PROTOCOL, TOXIC_ARMS

MEMORY_CAP_MB = 512
QUICK_SECONDS = 5


def forms() -> list[str]:
    by_file = {f"toxic-arms {table}": table_verdicts(table) for table in HEADERS}
    export = write_nonmem(PROTOCOL, at_cut(load_folder(TOXIC_ARMS, NOW).data, NOW))
    by_file["toxic-arms as a NONMEM file"] = nonmem_verdicts(export)
    if (warfarin := SHARED / "data/public/warfarin/warfarin_data.csv").exists():
        by_file[warfarin.name] = nonmem_verdicts(warfarin.read_text(encoding="utf-8-sig"))
    counts = {file: Counter(found.values()) for file, found in by_file.items()}
    counts["All"] = sum(counts.values(), Counter())
    print_table(
        "Forms of a file",
        ["File", "Forms", "Same records", "Refused, with the cause", "Misread or wrongly refused"],
        [[file, n.total(), n[SAME], n[NAMED], n.total() - n[SAME] - n[NAMED]] for file, n in counts.items()],
    )
    return [f"{f}, {form}: {v}" for f, found in by_file.items() for form, v in found.items() if v not in (SAME, NAMED)]


def cases(scratch: Path) -> list[str]:
    if not (SHARED / "cases/intake").exists():
        print("The shared cases are absent, and were not read.")
        return []
    found = verdicts(SHARED, scratch / "cases")
    counts = Counter(found.values())
    wrong = {case: way for case, way in found.items() if way not in (PLAIN, MAPPED, REFUSED)}
    header = ["Cases", *(way.capitalize() for way in (PLAIN, MAPPED, REFUSED)), "Wrong"]
    print_table("Awkward files", header, [[len(found), counts[PLAIN], counts[MAPPED], counts[REFUSED], len(wrong)]])
    return [f"{case}: {way}" for case, way in wrong.items()]


def _reshaped(kind: str, rows: int) -> tuple[float, float]:
    """Return the CPU seconds and the rise in memory, in MB, of reading a joined or a wide file. Runs in a child."""
    # This module's imports, such as the analysis, already take much address space, so the cap is on top of them.
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + MEMORY_CAP_MB * 2**20,) * 2)
    times = [f"2026-01-{1 + row % 25:02}T08:00:00Z" for row in range(rows)]
    if kind == "join":
        mapping = "files: {samples: {join: {file: draws, key: tube}}}"
        texts = {
            "samples": ["tube,analyte,value", *(f"T{row},pk,{row}.5" for row in range(rows))],
            "draws": ["tube,patient_id,sampled_at", *(f"T{n},P{n // 25},{times[n]}" for n in reversed(range(rows)))],
        }
    else:
        mapping = "files: {samples: {fields: {sampled_at: t*, value: c*}, constants: {analyte: pk}}}"
        pairs = [f"{at},{row}.5" for row, at in enumerate(times)]
        lines = (f"P{row // 25},{','.join(pairs[row : row + 25])}" for row in range(0, rows, 25))
        texts = {"samples": ["patient_id," + ",".join(f"t{n},c{n}" for n in range(25)), *lines]}
    files = [SourceFile(f"{name}.csv", "\n".join(text).encode()) for name, text in texts.items()]

    def read() -> None:
        batch = read_upload(files, Extraction(PROTOCOL, NOW, read_document(mapping, "mapping", ImportMapping)))
        assert len(batch.rows["samples"]) == rows

    seconds = min(timeit.repeat(read, timer=time.process_time, number=1, repeat=3))
    tracemalloc.start()
    read()
    return seconds, tracemalloc.get_traced_memory()[1] / 2**20


def reshaping() -> list[str]:
    rows = []
    for kind in ("join", "wide"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as child:
            small, large = (child.submit(_reshaped, kind, size).result() for size in (10_000, 100_000))
        rows.append([kind, large[0] / small[0], large[1] / small[1], large[1]])
    header = ["Shape", "Time growth", "Memory growth", "Memory at 100,000 (MB)"]
    print_table(f"From 10,000 to 100,000 samples, within {MEMORY_CAP_MB} MB more memory", header, rows)
    return [f"ten times the rows of a {kind} cost over twelve times" for kind, *costs, _ in rows if max(costs) > 12]


def _analysis(folder: Path) -> tuple[str, object]:
    trial = load_folder(folder, NOW)
    cut = at_cut(trial.data, trial.data.latest_time() or NOW)
    return cut.digest(), analyse(trial.protocol, cut, trial.history, Kind.INTERIM, 1, Options.bare())


def round_trips(scratch: Path) -> list[str]:
    data = load_folder(TOXIC_ARMS, NOW).data
    domains = sdtm_domains(data)
    (scratch / "redcap.csv").write_text(write(redcap_export(data)))
    sources = {
        "SDTM as CSV": (write_sdtm(scratch / "csv", domains), SDTM_MAPPING),
        "SDTM as XPT": (write_sdtm(scratch / "xpt", domains, transport=domains), SDTM_MAPPING),
        "REDCap": (scratch / "redcap.csv", REDCAP_MAPPING),
    }
    expected, rows = _analysis(TOXIC_ARMS), []
    for name, (source, mapping) in sources.items():
        (scratch / "mapping.yaml").write_text(mapping)
        _, errors = import_trial(source, scratch / "mapping.yaml", TOXIC_ARMS / "protocol.yaml", scratch / name, NOW)
        found = (None, None) if errors else _analysis(scratch / name)
        rows.append([name, *("yes" if one == other else "no" for one, other in zip(found, expected, strict=True))])
    print_table("toxic-arms, written out and imported", ["Form", "Same input digest", "Same analysis"], rows)
    return [f"{row[0]} does not come back the same" for row in rows if "no" in row]


def damaged_files() -> list[str]:
    rows, crashes = [], []
    for kind in SEEDS:
        counts: Counter[str] = Counter()
        for seed in range(100 if kind == "workbook" else 2000):
            try:
                counts[read_any(kind, damaged(kind, seed))] += 1
            except Exception as error:
                counts["crashed"] += 1
                crashes.append(f"{kind}, seed {seed}: {error!r:.200}")
        rows.append([kind, counts.total(), counts["read"], counts["refused"], counts["crashed"]])
    print_table("Files damaged at random", ["File", "Tries", "Read", "Located error", "Crash"], rows)
    return crashes[:20]


def _cap_memory() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP_MB * 2**20,) * 2)


def oversized(scratch: Path) -> list[str]:
    folder, rows = shutil.copytree(TOXIC_ARMS, scratch / "oversized"), []
    for name, (make, cause) in OVERSIZED.items():
        (folder / "doses.csv").write_bytes(make())
        before = sum(os.times()[2:4])
        command = [sys.executable, "-m", "app.cli.main", "check", str(folder), "--json"]
        done = subprocess.run(command, capture_output=True, text=True, preexec_fn=_cap_memory)
        named = done.returncode == 2 and cause in json.loads(done.stdout)["errors"][0]["message"]
        quick = sum(os.times()[2:4]) - before < QUICK_SECONDS
        rows.append([name, "yes" if named else "no", "yes" if quick else "no"])
    header = ["Input", "Refused, with the cause", f"Under {QUICK_SECONDS} CPU seconds"]
    print_table(f"prop check past a limit, with memory capped at {MEMORY_CAP_MB} MB", header, rows)
    return [f"{row[0]} is not refused quickly and clearly" for row in rows if "no" in row]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        conclude(
            [
                *forms(),
                *round_trips(Path(temporary)),
                *cases(Path(temporary)),
                *reshaping(),
                *damaged_files(),
                *oversized(Path(temporary)),
            ]
        )
