"""The faults of the fault study. Each strikes at a random moment of an activity, and then puts things back."""

import random
import sqlite3
import time
from collections.abc import Callable
from contextlib import closing

import httpx

from benchmarks.faults.episode import Episode
from benchmarks.faults.rig import PATIENCE_S, Postgres, Rig

Wait = Callable[[float], object]
_ENDLESS = {"uploads": 0.6, "randomisation": 0.6}
_FULL_FOR_S = 5


class Faults:
    """Making one runs two calm episodes, to learn how long an analysis and a signing take on this machine."""

    def __init__(self, rig: Rig, http: httpx.Client, postgres: Postgres | None, seed: int) -> None:
        self.rig, self.postgres, self.random = rig, postgres, random.Random(seed)
        for name in ("cold", "warm"):
            calm = Episode(rig, http, name)
            calm.run(lambda activity, wait: wait(0.05 if activity in _ENDLESS else PATIENCE_S))
        self.durations_s = calm.durations_s | _ENDLESS

    def kill(self, activity: str, _: Wait) -> None:
        """SIGKILL to the process that is doing the work."""
        victim = self.rig.worker if activity == "analysis" else self.rig.api
        self._wait_for_a_moment(activity)
        victim.kill()
        victim.start()

    def crash_postgresql(self, activity: str, _: Wait) -> None:
        assert self.postgres
        self._wait_for_a_moment(activity)
        self.postgres.crash()
        time.sleep(self.random.uniform(0, 4))
        self.postgres.start()

    def fill_disk(self, activity: str, wait: Wait) -> None:
        """It stays full until the activity is refused, or for a few seconds."""
        self._wait_for_a_moment(activity)
        if not self.rig.settings.database_url:  # or else SQLite would write over its old log, and need no room
            with closing(sqlite3.connect(self.rig.settings.data_dir / "prop.sqlite3")) as connection:
                connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        with self.rig.no_room():
            wait(_FULL_FOR_S)
        if self.postgres:
            self.postgres.start()  # it stops itself when it cannot write its log

    def _wait_for_a_moment(self, activity: str) -> None:
        time.sleep(self.random.uniform(0, self.durations_s[activity]))
