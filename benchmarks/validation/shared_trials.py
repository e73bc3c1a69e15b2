"""The three simulated trials against their expected analyses, through `prop analyse`, under five seeds."""

import json
import subprocess
import sys

from app.reference import TRIAL_FOLDERS
from benchmarks.tables import conclude, print_table, skip
from tests.support.folders import SHARED

SEEDS = range(1, 6)


def compared(name: str, seed: int) -> subprocess.CompletedProcess[str]:
    folder = TRIAL_FOLDERS / name
    cut = json.loads((folder / "expected.json").read_text())["cut"]
    arguments = ["analyse", str(folder), "--cut", cut, "--seed", str(seed), "--no-cross-check", "--json"]
    analysis = subprocess.run([sys.executable, "-m", "app.cli.main", *arguments], capture_output=True, text=True)
    command = [sys.executable, str(SHARED / "tools" / "compare.py"), "analysis", str(folder / "expected.json")]
    return subprocess.run(command, input=analysis.stdout, capture_output=True, text=True)


if __name__ == "__main__":
    if not (SHARED / "tools").is_dir():
        skip("the comparison tool in ../shared/tools")
    results = {name: [compared(name, seed) for seed in SEEDS] for name in ("toxic-arms", "saturable", "weak-effect")}
    print_table(
        "Values within tolerance",
        ["Trial", *(f"Seed {seed}" for seed in SEEDS)],
        [[name, *(run.stdout.strip().rpartition("\n")[2] for run in runs)] for name, runs in results.items()],
    )
    conclude([f"{name}: {run.stdout}{run.stderr}" for name, runs in results.items() for run in runs if run.returncode])
