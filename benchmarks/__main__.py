"""Run the validation studies or the speed benchmarks: `python -m benchmarks validation|speed [NAME ...]`.

Each is a module that prints Markdown tables, and exits 1 if it misses a target.
"""

import os
import subprocess
import sys
from pathlib import Path


def main(group: str, *names: str) -> int:
    modules = sorted(path.stem for path in (Path(__file__).parent / group).glob("[a-z]*.py"))
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    missed = [
        name
        for name in names or modules
        if subprocess.run([sys.executable, "-m", f"benchmarks.{group}.{name}"], env=environment).returncode
    ]
    print(f"Missed a target: {', '.join(missed)}" if missed else "Every target was met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
