"""The cost of a simulated trial and of `prop analyse --out`, against release 1.0.0 in the same run.

That release is taken from git's history into build/, and runs on the same libraries. The two versions take turns, so
that load falls on both alike. Each has first run once untimed, which fills its caches.
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import mean
from typing import Any

from benchmarks.tables import conclude, print_table, skip

COMMIT = "8e3d0fb75214c3b4bc382cc31e834d4305f4fb1f"
TODAY = Path(__file__).resolve().parents[2]
RELEASE = TODAY / "build" / "release-1.0.0"
# The margin on scenario 1 is the narrowest, so it has the most trials.
TRIALS, ICU_TRIALS, COMMANDS = 120, 24, 2
MOST_TRIAL_RATIO, MOST_ICU_RATIO, MOST_COMMAND_RATIO = 1.10, 8.0, 1.25


def export_release() -> None:
    """Keep the release's files between runs, since Numba keeps its compiled code beside them."""
    if RELEASE.is_dir():
        return
    try:
        archive = subprocess.run(["git", "archive", COMMIT], cwd=TODAY, capture_output=True, check=True).stdout
    except (FileNotFoundError, subprocess.CalledProcessError):
        skip(f"git, and a clone whose history has release 1.0.0 (commit {COMMIT[:7]})")
    RELEASE.parent.mkdir(exist_ok=True)
    unfinished = Path(tempfile.mkdtemp(dir=RELEASE.parent))
    subprocess.run(["tar", "-x"], cwd=unfinished, input=archive, check=True)
    unfinished.rename(RELEASE)


def python_on(tree: Path, *arguments: str | Path) -> dict[str, Any]:
    """The arguments for `subprocess` to run Python on this tree's code. -P keeps the working folder off the path."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PROP_")}
    return {"args": [sys.executable, "-P", *arguments], "env": inherited | {"PYTHONPATH": str(tree)}, "text": True}


def require_own_code(tree: Path) -> None:
    """An installed copy must not stand in for a tree, or one version would be compared with itself."""
    found = subprocess.check_output(**python_on(tree, "-c", "import rules; print(rules.__path__[0])")).strip()
    if Path(found) != tree / "rules":
        raise RuntimeError(f"Python imports {found}, and not the code in {tree}")


def trial_seconds() -> list[float]:
    """Return a trial's mean CPU time: of scenario 1 in the release, of the same today, and of `icu-works` today."""

    def simulator(tree: Path) -> subprocess.Popen:
        script = Path(__file__).with_name("_timed_trials.py")
        return subprocess.Popen(**python_on(tree, script), stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def seconds(process: subprocess.Popen, scenario: str, index: int) -> float:
        print(scenario, index, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    old, new, icu = [], [], []
    with simulator(RELEASE) as release, simulator(TODAY) as today, simulator(TODAY) as today_icu:
        for index in range(1 + TRIALS):
            old.append(seconds(release, "1", index))
            new.append(seconds(today, "1", index))
            if index % (TRIALS // ICU_TRIALS) == 0:
                icu.append(seconds(today_icu, "icu-works", len(icu)))
    return [mean(each[1:]) for each in (old, new, icu)]


def command_seconds() -> list[float]:
    """Return the mean CPU time of the whole command, from the start of Python, in the release and today."""

    def seconds(tree: Path, scratch: str) -> float:
        trial, out = tree / "app/reference/trials/toxic-arms", tempfile.mkdtemp(dir=scratch)
        command = python_on(tree, "-m", "app.cli.main", "analyse", trial, "--out", out)
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        done = subprocess.run(**command, cwd=scratch, capture_output=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        if done.returncode:
            raise RuntimeError(f"prop analyse failed in {tree}: {done.stderr[-2000:]}")
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime

    with tempfile.TemporaryDirectory() as scratch:
        rounds = [[seconds(tree, scratch) for tree in (RELEASE, TODAY)] for _ in range(1 + COMMANDS)]
    return [mean(column) for column in zip(*rounds[1:], strict=True)]


def main() -> None:
    export_release()
    for tree in (RELEASE, TODAY):
        require_own_code(tree)
    (old_trial, trial, icu_trial), (old_command, command) = trial_seconds(), command_seconds()
    costs = [
        ("A trial of scenario 1, against 1.0.0", trial, old_trial, MOST_TRIAL_RATIO),
        ("A trial of icu-works, against one of scenario 1", icu_trial, trial, MOST_ICU_RATIO),
        ("prop analyse --out on toxic-arms, against 1.0.0", command, old_command, MOST_COMMAND_RATIO),
    ]
    rows = [(name, seconds, baseline, seconds / baseline, limit) for name, seconds, baseline, limit in costs]
    title = f"Against release 1.0.0, on {TRIALS} trials ({ICU_TRIALS} of icu-works) and {COMMANDS} commands"
    print_table(title, ["Work", "CPU s", "Baseline, CPU s", "Ratio", "At most"], rows)
    conclude([f"{name}: {ratio:.3g} is above {limit}" for name, _, _, ratio, limit in rows if ratio > limit])


if __name__ == "__main__":
    main()
