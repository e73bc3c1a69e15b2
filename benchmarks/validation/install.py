"""Install the last commit in new environments outside the checkout, and run it as a user who cannot write to them.

The default arguments are `wheel=python3.13 git=python3.11`, and any user must be able to run those Pythons. The wheel
is built from the files that the container image gets, and runs with a home folder. The git URL's copy runs without one.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.tables import conclude, print_table
from tests.support.folders import ROOT
from tests.support.tutorial import tutorial_steps

NOBODY = 65534


def run(*command: object, status: int = 0, **options: object) -> str:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    if done.returncode != status:
        raise RuntimeError(f"{' '.join(map(str, command))} exited {done.returncode}: {done.stderr[-3000:]}")
    return done.stdout


def built_wheel(pip: Path, folder: Path) -> Path:
    ignore = (ROOT / "deploy" / "Dockerfile.dockerignore").read_text().splitlines()
    run("git", "archive", "--output", folder / "source.tar", "HEAD", *(x[1:] for x in ignore if x[:1] == "!"), cwd=ROOT)
    (folder / "source").mkdir()
    run("tar", "--extract", "--file", folder / "source.tar", cwd=folder / "source")
    run(pip, "wheel", "--no-deps", "--wheel-dir", folder, folder / "source")
    return next(folder.glob("*.whl"))


def worked_example(prop: Path, work: Path, **options: object) -> str:
    """Follow the tutorial on a few trials."""
    printed = {}
    for program, arguments, status in tutorial_steps():
        if program == "cd":
            work /= arguments[0]
        elif program == "prop":
            printed[arguments[0]] = json.loads(run(prop, *arguments, "--json", status=status, cwd=work, **options))
        else:
            run(program, *arguments, cwd=work, **options)
    if not (work / "design" / "design.pdf").is_file():
        raise RuntimeError("The worked example has no design report.")
    signatures = len(printed["verify"]["signatures"])
    return f"the tutorial: {len(printed)} commands, a design report, and an interim with {signatures} signatures"


def checks(python: str, folder: Path, *, from_wheel: bool) -> Iterator[str]:
    """Yields what has worked, and raises at the first thing that does not."""
    installed, work = folder / "environment", folder / "work"
    run(python, "-m", "venv", installed)
    pip = installed / "bin" / "pip"
    source = built_wheel(pip, folder) if from_wheel else f"git+{ROOT.as_uri()}"
    run(pip, "install", "--no-compile", "--constraint", ROOT / "requirements.lock", source)
    yield run(installed / "bin" / "python", "--version").strip()

    run("chmod", "-R", "a+rX,a-w", installed)
    work.mkdir()
    user = {"user": NOBODY, "group": NOBODY, "extra_groups": []} if os.geteuid() == 0 else {}
    if user:
        os.chown(work, NOBODY, NOBODY)
    # Bytecode is written on first use, which costs less than compiling every library in full.
    environment = {"PATH": os.defpath, "TMPDIR": str(work), "PYTHONPYCACHEPREFIX": str(work / "bytecode")}
    environment["HOME"] = str(work if from_wheel else folder / "absent")

    def prop(*arguments: object) -> dict:
        return json.loads(run(installed / "bin" / "prop", *arguments, "--json", cwd=work, env=environment, **user))

    demo = prop("demo")
    closed = [report for report in demo["reports"] if report.endswith("-closed.pdf")]
    yield f"prop demo: {len(demo['analyses'])} analyses, {len(demo['reports'])} documents"
    yield f"prop verify: {len(prop('verify', closed[-1])['signatures'])} trusted signatures"
    yield worked_example(installed / "bin" / "prop", work, env=environment, **user)
    if from_wheel:
        cases = prop("validate")["cases"]
        yield f"prop validate: {sum(len(case['checks']) for case in cases)} values in {len(cases)} cases"
        if not any(work.rglob("*.nbc")):
            raise RuntimeError("No compiled code was cached in the home folder.")
    environment["PROP_DATA_DIR"] = demo["data_dir"]
    prop("backup", "demo.zip")
    environment["PROP_DATA_DIR"] = "restored"
    yield f"prop restore: {prop('restore', 'demo.zip')['tables']['records']['rows']} records"


def main(runs: list[str]) -> None:
    rows, misses = [], []
    for source, python in (each.split("=", 1) for each in runs):
        from_wheel = {"wheel": True, "git": False}[source]
        row = ["Wheel, with a home folder" if from_wheel else "Git URL, without one", []]
        with tempfile.TemporaryDirectory(prefix="prop-install-") as folder:
            Path(folder).chmod(0o755)
            try:
                for worked in checks(python, Path(folder), from_wheel=from_wheel):
                    print(worked, file=sys.stderr, flush=True)
                    row[1].append(worked)
            except (RuntimeError, OSError) as error:
                print(error, file=sys.stderr)
                misses.append(f"{row[0]}: {error}")
        rows.append([row[0], "; ".join(row[1])])
    print_table("Installed read-only, and run by another user than root", ["Source", "What worked"], rows)
    conclude(misses)


if __name__ == "__main__":
    main(sys.argv[1:] or ["wheel=python3.13", "git=python3.11"])
