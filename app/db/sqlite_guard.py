"""Guards against SQLite's WAL-reset bug (https://sqlite.org/wal.html#walresetbug), which can lose a commit.

The bug needs one connection to start a checkpoint while another commits. A commit starts its automatic checkpoint
after it has given up SQLite's write lock, so writers also hold a lock of their own until the commit has returned.
"""

import fcntl
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_FIXED_IN = (3, 51, 3)
_BACKPORTED_TO = {(3, 44): 6, (3, 50): 7}
_POLL_S = 0.002


def has_wal_reset_bug() -> bool:
    major, minor, patch = version = sqlite3.sqlite_version_info
    return version < _FIXED_IN and patch < _BACKPORTED_TO.get((major, minor), patch + 1)


def wal_reset_warning() -> str | None:
    if not has_wal_reset_bug():
        return None
    return (
        f"SQLite {sqlite3.sqlite_version} has the WAL-reset bug, which in rare cases loses a commit when two processes "
        "write at once. The service's own processes take turns to avoid it, so let no other program write to the "
        "database while they run. SQLite 3.51.3 or later, and PostgreSQL, do not have it."
    )


@contextmanager
def sole_writer(file: Path, deadline_s: float) -> Iterator[None]:
    """Keep this installation's other processes from writing. Raises TimeoutError at `deadline_s` (monotonic).

    The lock is on the database's folder, since closing any descriptor of the file itself would drop SQLite's locks.
    Where a folder cannot be locked, the write goes ahead unguarded.
    """
    try:
        folder = os.open(file.resolve().parent, os.O_RDONLY)
    except OSError:
        folder = None
    try:
        while folder is not None and _is_held_elsewhere(folder):
            if time.monotonic() > deadline_s:
                raise TimeoutError
            time.sleep(_POLL_S)
        yield
    finally:
        if folder is not None:
            os.close(folder)


def _is_held_elsewhere(descriptor: int) -> bool:
    """Try to take the lock, and say whether another holder prevented that."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
