"""Connections and transactions. Writes to one trial take turns, across threads, processes and machines."""

import sqlite3
import threading
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Engine, Table, create_engine, event, exc, make_url, text
from sqlmodel import Session

_WAIT_S = 120
_POSTGRES_DISK_FULL = "53100"
_ROWS_PER_INSERT = 1000
_LOCK_SPACE = 0x50524F50  # "PROP", to keep clear of other programs' advisory locks


class DatabaseUnavailableError(Exception):
    """The database did not answer. Trying again is safe."""


class StorageFullError(DatabaseUnavailableError):
    """The database's disk is full, and the transaction was rolled back."""


class Database:
    def __init__(self, address: str) -> None:
        url = make_url(address)
        self.is_sqlite = url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:")
        if not self.is_sqlite and url.get_backend_name() not in ("postgres", "postgresql"):
            raise exc.ArgumentError("only a SQLite file and PostgreSQL are supported")
        self.file = Path(url.database or "") if self.is_sqlite else None
        # Parameters are hidden because they would carry results into tracebacks.
        common: dict[str, Any] = {"hide_parameters": True, "pool_size": 8, "max_overflow": 12, "pool_timeout": _WAIT_S}
        if self.is_sqlite:
            self.engine: Engine = create_engine(url, connect_args={"timeout": _WAIT_S}, **common)
            event.listen(self.engine, "connect", _configure_sqlite)
        else:
            self.engine = create_engine(
                url.set(drivername="postgresql+psycopg"),
                # At a stricter level, which may be the server's default, a writer's snapshot would precede its lock.
                isolation_level="READ COMMITTED",
                pool_pre_ping=True,
                connect_args={"connect_timeout": 5, "client_encoding": "utf8"},
                **common,
            )
        # Threads queue here, where waiting is fair and holds no connection.
        self._turns = [threading.Lock() for _ in range(1 if self.is_sqlite else 8)]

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
                connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY")
            with Session(connection) as session:
                yield session

    @contextmanager
    def writing(self, scope: str) -> Iterator[Session]:
        """Open a transaction that no other with the same `scope` overlaps. It commits unless the block raises."""
        key = zlib.crc32(scope.encode()) >> 1
        with self._turns[key % len(self._turns)], self.connect() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            else:
                lock = text("SELECT pg_advisory_xact_lock(CAST(:space AS integer), CAST(:key AS integer))")
                connection.execute(lock, {"space": _LOCK_SPACE, "key": key})
            with Session(connection, expire_on_commit=False) as session:
                yield session
                session.flush()
            connection.commit()

    def close(self) -> None:
        self.engine.dispose()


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
    driver_error = connection.dialect.loaded_dbapi.OperationalError
    try:
        cursor: Any = connection.connection.cursor()
        with cursor, cursor.copy(f"COPY {table.name} ({names}) FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)
    except driver_error as error:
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
