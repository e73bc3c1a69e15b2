"""Connections and transactions. Writes to one trial take turns, across threads, processes and machines."""

import sqlite3
import threading
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from sqlalchemy import Connection, Engine, Table, create_engine, event, exc, make_url, text
from sqlmodel import Session

from app.db.sqlite_guard import has_wal_reset_bug, sole_writer

_POSTGRES_DISK_FULL, _POSTGRES_LOCK_TIMEOUT, _POSTGRES_IDLE_TIMEOUT = "53100", "55P03", "25P03"
_ROWS_PER_INSERT = 1000
_LOCK_SPACE = 0x50524F50  # "PROP", to keep clear of other programs' advisory locks
# Migrating and restoring may take any time, so a transaction of this scope waits, and may pause, without limit.
SCHEMA = "#schema"
_UNLIMITED_S = 86_400
# Either end gives up a connection whose other end has been silent for a minute.
_KEEPALIVES = {"keepalives_idle": 30, "keepalives_interval": 10, "keepalives_count": 3}
_TCP_USER_TIMEOUT_MS = 60_000
_MAY_PAUSE = "SET LOCAL idle_in_transaction_session_timeout = 0"
_TAKE_LOCK = text(
    "SELECT set_config('lock_timeout', :wait_ms, true), "
    "pg_advisory_xact_lock(CAST(:space AS integer), CAST(:key AS integer))"
)
# PostgreSQL's own timeout ends a client that freezes between statements, but not one that freezes within one.
_END_FROZEN_HOLDER = text(
    "SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid) "
    "WHERE locktype = 'advisory' AND granted AND objsubid = 2 AND classid = :space AND objid = :key "
    "AND datname = current_database() AND usename = current_user AND wait_event_type = 'Client' "
    "AND state_change < now() - make_interval(secs => :frozen_s)"
)


class DatabaseUnavailableError(Exception):
    """The database did not answer. Trying again is safe."""


class StorageFullError(DatabaseUnavailableError):
    """The database's disk is full, and the transaction was rolled back."""


class Database:
    """A writer waits `timeout_s` for its turn. On PostgreSQL, one that is silent for twice as long loses its turn."""

    def __init__(self, address: str, timeout_s: float = 30) -> None:
        self._timeout_s, self._frozen_s = timeout_s, 2 * timeout_s
        url = make_url(address)
        self.is_sqlite = url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:")
        if not self.is_sqlite and url.get_backend_name() not in ("postgres", "postgresql"):
            raise exc.ArgumentError("only a SQLite file and PostgreSQL are supported")
        self.file = Path(url.database or "") if self.is_sqlite else None
        # Parameters are hidden because they would carry results into tracebacks.
        common: dict[str, Any] = {
            "hide_parameters": True,
            "pool_size": 8,
            "max_overflow": 12,
            "pool_timeout": timeout_s,
        }
        if self.is_sqlite:
            self.engine: Engine = create_engine(url, connect_args={"timeout": timeout_s}, **common)
            event.listen(self.engine, "connect", _configure_sqlite)
        else:
            own = _KEEPALIVES | {"tcp_user_timeout": _TCP_USER_TIMEOUT_MS}
            unless_given = {name: value for name, value in own.items() if name not in url.query}
            self.engine = create_engine(
                url.set(drivername="postgresql+psycopg"),
                # At a stricter level, which may be the server's default, a writer's snapshot would precede its lock.
                isolation_level="READ COMMITTED",
                pool_pre_ping=True,
                connect_args={"connect_timeout": 5, "client_encoding": "utf8", **unless_given},
                **common,
            )
            event.listen(self.engine, "connect", self._configure_postgresql)
        # Threads queue here, where waiting is fair and holds no connection.
        self._turns: WeakValueDictionary[str, threading.Lock] = WeakValueDictionary()
        self._finding_a_turn = threading.Lock()

    @property
    def is_missing(self) -> bool:
        """Whether the SQLite file is absent. Ask before connecting, since connecting would create it."""
        return self.file is not None and not self.file.is_file()

    def create_file(self) -> None:
        """Create the SQLite file so that only its owner can read it, which SQLite itself would not do.

        An existing file is not opened, since closing it would drop this process's locks.
        """
        if self.file:
            self.file.touch(mode=0o600, exist_ok=False)

    @contextmanager
    def connect(self) -> Iterator[Connection]:
        """Open a connection for single statements."""
        with _plain_errors(), self.engine.connect() as connection:
            yield connection

    @contextmanager
    def reading(self) -> Iterator[Session]:
        """Open a read-only transaction, which sees the database at one instant and blocks no writer."""
        with self.connect() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN")
            else:
                # A backup may pause for as long as its disk needs, since it keeps no writer waiting.
                connection.exec_driver_sql(f"SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY; {_MAY_PAUSE}")
            with Session(connection) as session:
                yield session

    @contextmanager
    def writing(self, scope: str) -> Iterator[Session]:
        """Open a transaction that no other with the same `scope` overlaps. It commits unless the block raises."""
        deadline_s = time.monotonic() + (_UNLIMITED_S if scope == SCHEMA else self._timeout_s)
        with self._turn(scope, deadline_s), self.connect() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            else:
                self._take_advisory_lock(connection, scope, deadline_s)
            with Session(connection, expire_on_commit=False) as session:
                yield session
                session.flush()
            connection.commit()

    def close(self) -> None:
        self.engine.dispose()

    @contextmanager
    def _turn(self, scope: str, deadline_s: float) -> Iterator[None]:
        """Wait behind this process's other writers and, where SQLite needs that guard, behind other processes'."""
        with self._finding_a_turn:
            turn = self._turns.setdefault("" if self.is_sqlite else scope, threading.Lock())
        with ExitStack() as held:
            try:
                if not turn.acquire(timeout=max(deadline_s - time.monotonic(), 0)):
                    raise TimeoutError
                held.callback(turn.release)
                if self.file and has_wal_reset_bug():
                    held.enter_context(sole_writer(self.file, deadline_s))
            except TimeoutError as error:
                raise DatabaseUnavailableError("Another writer has held the database for too long.") from error
            yield

    def _take_advisory_lock(self, connection: Connection, scope: str, deadline_s: float) -> None:
        lock = {"space": _LOCK_SPACE, "key": zlib.crc32(scope.encode()) >> 1}
        wait_ms = max(round(1000 * (deadline_s - time.monotonic())), 100)
        if scope == SCHEMA:
            connection.exec_driver_sql(_MAY_PAUSE)
        try:
            connection.execute(_TAKE_LOCK, lock | {"wait_ms": str(wait_ms)})
        except exc.OperationalError as error:
            if getattr(error.orig, "sqlstate", None) == _POSTGRES_LOCK_TIMEOUT and scope != SCHEMA:
                connection.rollback()
                connection.execute(_END_FROZEN_HOLDER, lock | {"frozen_s": self._frozen_s})
            raise

    def _configure_postgresql(self, connection: Any, _record: object) -> None:
        """Set the session's limits, since by default PostgreSQL waits for ever."""
        limits = {f"tcp_{name}": value for name, value in _KEEPALIVES.items()} | {
            "tcp_user_timeout": _TCP_USER_TIMEOUT_MS,
            "lock_timeout": round(1000 * self._timeout_s),
            "idle_in_transaction_session_timeout": round(1000 * self._frozen_s),
        }
        connection.execute("; ".join(f"SET {name} = {value}" for name, value in limits.items()))
        connection.commit()


def insert_many(session: Session, table: Table, columns: Sequence[str], rows: Sequence[tuple[Any, ...]]) -> None:
    """Insert text and whole numbers at the driver's speed, which is ten times the ORM's."""
    connection = session.connection()
    names = ", ".join(f'"{name}"' for name in columns)
    if connection.dialect.name == "sqlite":
        marks = f"({', '.join('?' * len(columns))})"
        for start in range(0, len(rows), _ROWS_PER_INSERT):
            part = rows[start : start + _ROWS_PER_INSERT]
            statement = f"INSERT INTO {table.name} ({names}) VALUES {','.join([marks] * len(part))}"
            connection.exec_driver_sql(statement, tuple(chain.from_iterable(part)))
        return
    driver = connection.dialect.loaded_dbapi
    try:
        cursor: Any = connection.connection.cursor()
        with cursor, cursor.copy(f"COPY {table.name} ({names}) FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)
    except (driver.OperationalError, driver.errors.IdleInTransactionSessionTimeout) as error:
        raise exc.OperationalError(None, None, error) from error


def _configure_sqlite(connection: sqlite3.Connection, _record: object) -> None:
    connection.isolation_level = None  # the driver's own BEGIN comes too late to take the write lock
    connection.execute("PRAGMA page_size=16384")  # for a new file only; a large upload then takes far fewer writes
    # Two processes that both switch a new file to WAL can deadlock, and SQLite then fails one without waiting.
    for tries_left in reversed(range(50)):
        try:
            connection.execute("PRAGMA journal_mode=WAL")
            break
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or not tries_left:
                raise
            time.sleep(0.1)
    for pragma in ("synchronous=FULL", "foreign_keys=ON", "cache_size=-32000"):
        connection.execute(f"PRAGMA {pragma}")


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except (exc.OperationalError, exc.InterfaceError, exc.TimeoutError) as error:
        cause = getattr(error, "orig", None)
        sqlite_full = getattr(cause, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
        if sqlite_full or getattr(cause, "sqlstate", None) == _POSTGRES_DISK_FULL:
            raise StorageFullError("The database's disk is full.") from error
        raise DatabaseUnavailableError("The database is not answering.") from error
    except exc.InternalError as error:
        if getattr(error.orig, "sqlstate", None) != _POSTGRES_IDLE_TIMEOUT:
            raise
        raise DatabaseUnavailableError("The database ended a transaction that had paused for too long.") from error
