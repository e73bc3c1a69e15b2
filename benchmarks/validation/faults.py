"""The service under faults, on both databases: 100 kills, a crashing PostgreSQL, a full disk, a fit that hangs, and a
frozen client.

An interrupted run resumes, from its episodes in build/validation/faults/. Name a database to run only it.
"""

import json
import sys
import tempfile
import traceback
from collections import Counter
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import httpx

from benchmarks.tables import conclude, print_table
from tests.support.faults.episode import ACTIVITIES, Episode
from tests.support.faults.rig import Postgres, Rig, small_disk
from tests.support.faults.strikes import Faults
from tests.support.folders import KEPT

FOLDER = KEPT / "faults"
OUTCOMES = ("acknowledged", "cut off or refused", "stored unacknowledged", "run again")
# An episode has a fault in each of its four activities, but for those in _STRIKES.
PLAN = ["kill", "kill", "crash_postgresql", "fill_disk"] * 3 + ["hang"] + ["kill"] * 19 + ["kill_in_mid_stream"] * 10
PLAN += ["freeze"] * 3  # last, since the service is then restarted with a short wait for the database
_FROZEN_TIMEOUT_S = 3
_STRIKES = {"hang": 1, "kill in mid stream": 2}


def study(database: str) -> dict[str, dict]:
    file = FOLDER / f"{database}.json"
    done = json.loads(file.read_text()) if file.exists() else {}
    plan = {f"e{n}": fault for n, fault in enumerate(PLAN) if database == "postgresql" or fault != "crash_postgresql"}
    FOLDER.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        disk = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="prop-faults-")))
        disk.chmod(0o755)
        mounted = stack.enter_context(small_disk(disk))
        if postgres := Postgres(disk / "postgresql") if database == "postgresql" else None:
            stack.callback(postgres.crash)
        logs = Path(tempfile.mkdtemp(dir=FOLDER, prefix=f"{database}-logs-"))
        rig = stack.enter_context(closing(Rig(disk, logs, postgres and postgres.url)))
        http = stack.enter_context(httpx.Client(trust_env=False))
        faults, finished = Faults(rig, http, postgres, seed=len(done)), []
        for name, fault in plan.items():
            if name in done:
                continue
            print(f"{database}: episode {name} of {len(PLAN)}, {fault}", file=sys.stderr)
            episode = Episode(rig, http, name)
            if fault == "hang":
                episode.hang(timeout_s=10)
            elif fault == "freeze":
                rig.be_impatient(_FROZEN_TIMEOUT_S)
                episode.run(partial(faults.freeze, episode))
                finished.append(episode)
            else:
                episode.run(getattr(faults, fault))
                finished.append(episode)
            label = "file size limit" if fault == "fill_disk" and not mounted else fault.replace("_", " ")
            done[name] = {"fault": label, "tally": [[*key, count] for key, count in episode.tally.items()]}
            file.write_text(json.dumps(done))
        try:
            for episode in finished:  # a later fault must not have undone an earlier promise
                episode.check()
        finally:
            file.unlink()  # or the next run would report on code that it never tried
    return done


def rows(database: str, episodes: dict[str, dict]) -> list[list[object]]:
    found = []
    for fault, count in Counter(episode["fault"] for episode in episodes.values()).items():
        tally: Counter[str] = Counter()
        for _, outcome, number in (
            row for each in episodes.values() if each["fault"] == fault for row in each["tally"]
        ):
            tally[outcome] += number
        found.append([database, fault, count * _STRIKES.get(fault, len(ACTIVITIES)), *map(tally.__getitem__, OUTCOMES)])
    return found


if __name__ == "__main__":
    table, misses = [], []
    for database in sys.argv[1:] or ("sqlite", "postgresql"):
        if database == "postgresql" and not Postgres.programs():
            misses.append("PostgreSQL's server programs are not installed.")
            continue
        try:
            table += rows(database, study(database))
        except (AssertionError, TimeoutError) as error:
            misses.append(f"{database}: {error!r}")
            traceback.print_exc()
    print_table(
        "Faults survived, and the writes around them",
        ["Database", "Fault", "Times", *map(str.capitalize, OUTCOMES)],
        table,
    )
    misses += [
        f"{row[0]}: {row[1]} interrupted nothing"
        for row in table
        if row[1] in ("kill", "fill disk", "freeze") and not row[4]
    ]
    conclude(misses)
