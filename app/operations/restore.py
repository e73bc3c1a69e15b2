"""Restore a backup into an empty installation, in one transaction that commits once the audit trail verifies."""

import json
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from alembic import command
from sqlalchemy import Connection, Table, func, literal, select
from sqlalchemy.exc import DataError, IntegrityError
from sqlmodel import Session

from app.db.database import SCHEMA, Database
from app.db.schema import columns_at, drop_schema, is_known, migration_config, own_revision, tables_at
from app.operations import archive
from app.operations.archive import Manifest
from app.operations.schemas import database_of
from app.problems import InvalidInputError, Problem
from app.service import audit, restoring
from app.service.access import Actor
from app.service.chain import INSTALLATION
from app.service.core import Service
from app.settings import Settings

_BATCH_BYTES = 4 * 1024 * 1024
_MOST_FINDINGS_SHOWN = 20


@dataclass(frozen=True)
class Restored:
    """The outcome of a restore. `findings` is empty unless a broken audit trail was accepted."""

    manifest: Manifest
    findings: list[str]


def restore(settings: Settings, path: Path, *, accept_broken_audit: bool = False) -> Restored:
    """Restore the backup at `path`. On failure it raises InvalidInputError, and leaves the target as it was."""
    with archive.opening(path) as (file, manifest), database_of(settings) as database, ExitStack() as undo:
        if not is_known(manifest.schema_revision):
            cause = f"has schema {manifest.schema_revision}, from prop-trial {manifest.software_version}"
            raise archive.refusal(path, f"{cause}. Install that version or a later one")
        try:
            _make_folder(settings.data_dir, undo)
            if database.is_missing:
                _claim_file(database, undo)
            with (
                tempfile.TemporaryDirectory(dir=settings.data_dir, prefix=".restoring-") as staging,
                database.writing(SCHEMA) as session,
            ):
                staged = settings.model_copy(update={"data_dir": Path(staging), "signing_key_file": None})
                _prepare_empty(session.connection(), manifest)
                _unpack(path, file, manifest, session.connection(), staged.data_dir)
                service = _Uncommitted(staged)
                service.database = _Transaction(session.connection())
                findings = list(_findings(service, manifest))
                if findings and not accept_broken_audit:
                    raise _broken_audit(path, findings)
                restoring.rewrite_report_copies(service)
                details = manifest.model_dump(include={"created_at", "software_version", "database"})
                restoring.record_restore(service, Actor.operator(), details | {"findings": len(findings)})
                _move_files(staged.data_dir, settings.data_dir, undo)
        except OSError as error:
            raise archive.refusal(settings.data_dir, f"cannot be written to: {error.strerror}") from None
        undo.pop_all()
    return Restored(manifest, findings)


class _Uncommitted(Service):
    """A service that opens no database of its own."""

    def __post_init__(self) -> None:
        pass


class _Transaction(Database):
    """Lets the service's use cases see what has not been committed yet."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    @contextmanager
    def reading(self) -> Iterator[Session]:
        with Session(self._connection) as session:
            yield session

    def writing(self, scope: str) -> AbstractContextManager[Session]:  # type: ignore[override]
        return self.reading()


def _prepare_empty(connection: Connection, manifest: Manifest) -> None:
    """Refuse a database that holds any row, other than a worker's heartbeat.

    Empty tables will do, as `prop migrate` leaves them. Those of another revision than the backup's are dropped, since
    the rows must be loaded into their own schema.
    """
    if revision := own_revision(connection):
        tables = (table for table in tables_at(connection, revision) if table.name != "workers")
        used = any(connection.scalar(select(literal(1)).select_from(table).limit(1)) for table in tables)
        if used:
            cause = "The database is not empty, and a restore replaces nothing."
            raise InvalidInputError([Problem(f"{cause} Name a new one in PROP_DATA_DIR or PROP_DATABASE_URL.")])
        if revision != manifest.schema_revision:
            drop_schema(connection, revision)


def _unpack(path: Path, file: zipfile.ZipFile, manifest: Manifest, connection: Connection, folder: Path) -> None:
    """Load the rows into the schema revision that they came from, migrate them, and write the backup's files."""
    if {name: set(table.columns) for name, table in manifest.tables.items()} != columns_at(manifest.schema_revision):
        raise archive.refusal(path, f"is damaged: its tables are not those of schema {manifest.schema_revision}")
    command.upgrade(migration_config(connection), manifest.schema_revision)
    for table in tables_at(connection, manifest.schema_revision):
        if table.name != "workers":
            with _unpacking(path, archive.table_member(table.name)):
                _load_table(file, manifest.tables[table.name], connection, table)
    command.upgrade(migration_config(connection), "head")
    for name in manifest.files:
        with _unpacking(path, name):
            content = archive.small_file(file, name)
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch(mode=0o600)
        (folder / name).write_bytes(content)


@contextmanager
def _unpacking(path: Path, member: str) -> Iterator[None]:
    """Report a failure to load as a damaged backup. The error's message is left out, since it may quote a row."""
    try:
        yield
    except (ValueError, TypeError, OverflowError, DataError, IntegrityError, zipfile.BadZipFile, zlib.error) as error:
        raise archive.refusal(path, f"is damaged: {member} cannot be loaded ({type(error).__name__})") from None


def _load_table(file: zipfile.ZipFile, stored: archive.StoredTable, connection: Connection, table: Table) -> None:
    readers = {name: archive.from_json(table.c[name]) for name in stored.columns}
    count = 0
    with file.open(archive.table_member(table.name)) as member:
        while lines := member.readlines(_BATCH_BYTES):
            rows = (zip(readers.items(), json.loads(line), strict=True) for line in lines)
            values = [{name: None if cell is None else read(cell) for (name, read), cell in row} for row in rows]
            connection.execute(table.insert(), values)
            count += len(lines)
    if count != stored.rows:
        raise ValueError("rows are missing")
    if count and connection.dialect.name == "postgresql" and (serial := table.autoincrement_column) is not None:
        connection.execute(select(func.setval(func.pg_get_serial_sequence(table.name, serial.name), func.max(serial))))


def _findings(service: Service, manifest: Manifest) -> Iterator[str]:
    operator = Actor.operator()
    trials = set(audit.list_chains(service, operator))
    yield from (f"{chain}: The chain is missing." for chain in manifest.audit_heads.keys() - {INSTALLATION, *trials})
    for trial_id in (None, *sorted(trials)):
        verdict = audit.verify_trail(service, operator, trial_id)
        yield from (f"{verdict.chain}: {finding}" for finding in verdict.findings)
        if verdict.head != manifest.audit_heads.get(verdict.chain, verdict.head):
            yield f"{verdict.chain}: The chain does not end where the manifest says."


def _broken_audit(path: Path, findings: list[str]) -> InvalidInputError:
    cause = (
        "its audit trail does not verify, so nothing was restored. To restore it even so, add --accept-broken-audit."
    )
    return InvalidInputError([Problem(cause, str(path)), *map(Problem, findings[:_MOST_FINDINGS_SHOWN])])


def _move_files(staging: Path, folder: Path, undo: ExitStack) -> None:
    """Move the restored files into the data folder.

    An identical file may be there already, as when a trial moves to PostgreSQL and keeps its data folder.
    """
    for source in sorted(path for path in staging.rglob("*") if path.is_file()):
        target = folder / source.relative_to(staging)
        if not target.exists():
            _make_folder(target.parent, undo)
            archive.sync(source)
            undo.callback(source.rename(target).unlink)
            archive.sync(target.parent)
        elif target.read_bytes() != source.read_bytes():
            cause = "differs from the backup's, and a restore replaces nothing. Name an empty folder in PROP_DATA_DIR"
            raise archive.refusal(target, cause)


def _make_folder(folder: Path, undo: ExitStack) -> None:
    if not folder.exists():
        _make_folder(folder.parent, undo)
        folder.mkdir(mode=0o700)
        undo.callback(_if_possible, folder.rmdir)


def _claim_file(database: Database, undo: ExitStack) -> None:
    """Create SQLite's file, and remove it again on failure, once it is closed."""
    database.create_file()
    for suffix in ("", "-wal", "-shm"):
        undo.callback(Path(f"{database.file}{suffix}").unlink, missing_ok=True)
    undo.callback(database.close)


def _if_possible(action: Callable[[], None]) -> None:
    with suppress(OSError):
        action()
