"""Intake: every form of every table, SDTM and REDCap round trips, damaged files, and the limits under a memory cap."""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from app.intake.folders import load_folder
from app.intake.formats.importing import import_trial
from app.intake.formats.nonmem_export import write_nonmem
from benchmarks.tables import conclude, print_table
from rules.analysis.evidence import Options
from rules.analysis.run import analyse
from rules.cut import at_cut
from rules.schedule import Kind
from tests.support.folders import SHARED
from tests.support.intake.damage import SEEDS, damaged, read_any
from tests.support.intake.exports import REDCAP_MAPPING, SDTM_MAPPING, redcap_export, sdtm_domains, write_sdtm
from tests.support.intake.forms import write
from tests.support.intake.outcomes_of_forms import NAMED, SAME, nonmem_verdicts, table_verdicts
from tests.support.intake.oversized import OVERSIZED
from tests.support.intake.uploads import HEADERS, NOW, PROTOCOL, TOXIC_ARMS

MEMORY_CAP_MB = 512
QUICK_SECONDS = 5


def forms() -> list[str]:
    verdicts = {f"toxic-arms {table}": table_verdicts(table) for table in HEADERS}
    export = write_nonmem(PROTOCOL, at_cut(load_folder(TOXIC_ARMS, NOW).data, NOW))
    verdicts["toxic-arms as a NONMEM file"] = nonmem_verdicts(export)
    if (warfarin := SHARED / "data/public/warfarin/warfarin_data.csv").exists():
        verdicts[warfarin.name] = nonmem_verdicts(warfarin.read_text(encoding="utf-8-sig"))
    counts = {file: Counter(found.values()) for file, found in verdicts.items()}
    counts["All"] = sum(counts.values(), Counter())
    print_table(
        "Forms of a file",
        ["File", "Forms", "Same records", "Refused, with the cause", "Misread or wrongly refused"],
        [[file, n.total(), n[SAME], n[NAMED], n.total() - n[SAME] - n[NAMED]] for file, n in counts.items()],
    )
    return [f"{f}, {form}: {v}" for f, found in verdicts.items() for form, v in found.items() if v not in (SAME, NAMED)]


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
        conclude([*forms(), *round_trips(Path(temporary)), *damaged_files(), *oversized(Path(temporary))])
