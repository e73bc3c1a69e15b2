"""Run the validation studies or the speed benchmarks: `python -m benchmarks validation|speed [NAME ...]`.

Each is a module that prints Markdown tables, and exits 1 if it misses a target.
"""

import os
import subprocess
import sys
from pathlib import Path

from benchmarks.tables import SKIPPED


def main(group: str, *names: str) -> int:
    modules = sorted(path.stem for path in (Path(__file__).parent / group).glob("[a-z]*.py"))
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    statuses = {
        name: subprocess.run([sys.executable, "-m", f"benchmarks.{group}.{name}"], env=environment).returncode
        for name in names or modules
    }
    skipped = [name for name, status in statuses.items() if status == SKIPPED]
    missed = [name for name, status in statuses.items() if status not in (0, SKIPPED)]
    print(f"{len(statuses) - len(skipped) - len(missed)} of {len(statuses)} met every target.")
    for label, found in (("Skipped", skipped), ("Missed a target, or failed", missed)):
        if found:
            print(f"{label}: {', '.join(found)}")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
