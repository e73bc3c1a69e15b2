"""A client that freezes while it holds a trial's write lock, as a paused container or a swapped-out process does."""

import multiprocessing
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

import psutil

from app.db.database import Database, DatabaseUnavailableError
from app.db.tables import WorkerRow

NAME = "frozen"
COMMITTED, REFUSED = 0, 75
_forks = multiprocessing.get_context("forkserver")


def _write_and_freeze(address: str, timeout_s: float, scope: str, in_copy: bool) -> None:
    now = datetime.now(UTC)
    try:
        with Database(address, timeout_s).writing(scope) as session:
            session.merge(WorkerRow(name=NAME, started_at=now, seen_at=now))
            session.flush()
            if in_copy:  # in the middle of a statement, where PostgreSQL does not count it as idle
                with session.connection().connection.cursor().copy("COPY workers FROM STDIN"):
                    os.kill(os.getpid(), signal.SIGSTOP)
            else:
                os.kill(os.getpid(), signal.SIGSTOP)
    except DatabaseUnavailableError:
        os._exit(REFUSED)


@contextmanager
def frozen_client(
    address: str, timeout_s: float, scope: str, *, in_copy: bool = False
) -> Iterator[multiprocessing.Process]:
    """Hold the lock of `scope` in a stopped process. Once it is thawed, its exit code says how it fared."""
    process = _forks.Process(target=_write_and_freeze, args=(address, timeout_s, scope, in_copy))
    process.start()
    try:
        while psutil.Process(process.pid).status() != psutil.STATUS_STOPPED:
            process.join(0.02)
            assert process.is_alive(), "The client ended before it froze."
        yield process
    finally:
        if process.is_alive():
            os.kill(process.pid, signal.SIGCONT)
        process.join()
