"""The faults of the fault study. Each strikes at a random moment of an activity, and then puts things back."""

import random
import sqlite3
import time
from contextlib import closing

import httpx

from tests.support.faults.episode import Episode, Wait
from tests.support.faults.frozen import COMMITTED, frozen_client
from tests.support.faults.rig import PATIENCE_S, Postgres, Rig, wait_for

_ENDLESS = {"uploads": 0.4, "randomisation": 0.4}
_FULL_FOR_S = 5


class Faults:
    """The faults to inject. An episode without faults runs first, to time an analysis and a signing on this machine."""

    def __init__(self, rig: Rig, http: httpx.Client, postgres: Postgres | None, seed: int) -> None:
        self.rig, self.postgres, self.random = rig, postgres, random.Random(seed)
        calm = Episode(rig, http, "calm")
        calm.run(lambda activity, wait: wait(0.05 if activity in _ENDLESS else PATIENCE_S))
        # Much of the first time goes on imports.
        self.durations_s = {activity: took_s / 2 for activity, took_s in calm.durations_s.items()} | _ENDLESS

    def kill(self, activity: str, wait: Wait) -> None:
        """SIGKILL to the process that is doing the work."""
        victim = self.rig.worker if activity == "analysis" else self.rig.api
        self._wait_for_a_moment(activity, wait)
        victim.kill()
        victim.start()

    def kill_in_mid_stream(self, activity: str, wait: Wait) -> None:
        """Kill the process once writes are being committed.

        On a slow machine most other kills come before the first one.
        """
        if activity in _ENDLESS:
            wait(PATIENCE_S, writes=3)
            self.kill(activity, wait)

    def crash_postgresql(self, activity: str, wait: Wait) -> None:
        assert self.postgres
        self._wait_for_a_moment(activity, wait)
        self.postgres.crash()
        time.sleep(self.random.uniform(0, 4))
        self.postgres.start()

    def fill_disk(self, activity: str, wait: Wait) -> None:
        """Fill the disk until the activity is refused, or for a few seconds."""
        self._wait_for_a_moment(activity, wait)
        if not self.rig.settings.database_url:  # or else SQLite would write over its old log, and need no room
            with closing(sqlite3.connect(self.rig.settings.data_dir / "prop.sqlite3")) as connection:
                connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        with self.rig.no_room():
            wait(_FULL_FOR_S)
        if self.postgres:
            self.postgres.start()  # it stops itself when it cannot write its log

    def freeze(self, episode: Episode, activity: str, wait: Wait) -> None:
        """Freeze a client that holds the trial's write lock. Writes must be refused in time, and then work again."""
        settings, trial = self.rig.settings, "analysis" if activity == "signing" else activity
        other = "randomisation" if trial == "uploads" else "uploads"
        in_copy = bool(settings.database_url) and self.random.random() < 0.5
        self._wait_for_a_moment(activity, wait)
        scope, timeout_s = f"{episode.name}-{trial}", settings.database_timeout_s
        with frozen_client(settings.database, timeout_s, scope, in_copy=in_copy) as client:
            started_s = time.monotonic()
            assert not episode.can_write_to(trial), "A write passed the frozen client's lock."
            assert time.monotonic() - started_s < 3 * timeout_s, "A write waited for far longer than its limit."
            if settings.database_url:
                assert episode.can_write_to(other), "Another trial was held up."
                wait_for(lambda: episode.can_write_to(trial), "PostgreSQL to end the frozen client")
        assert (client.exitcode == COMMITTED) == (not settings.database_url), f"It ended with {client.exitcode}."

    def _wait_for_a_moment(self, activity: str, wait: Wait) -> None:
        """Wait for a random time, scaled to the machine's load, or until the activity ends."""
        started_s = time.monotonic()
        if wait(self.random.uniform(0, self.durations_s[activity])):
            self.durations_s[activity] = time.monotonic() - started_s
        elif activity not in _ENDLESS:
            self.durations_s[activity] *= 1.2
