"""Back up an installation as it is at one instant, while it runs and without changing it."""

import json
import zipfile
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from sqlalchemy import Connection, Table, func, select

from app.db.schema import tables_at
from app.operations import archive
from app.operations.archive import Manifest, StoredTable
from app.operations.schemas import database_of, require_installation
from app.problems import InvalidInputError, Problem
from app.service.chain import Head
from app.settings import Settings

_encode = json.JSONEncoder(separators=(",", ":"), default=archive.to_json).encode
# A row of the others can hold a whole upload or report.
_ROWS_AT_ONCE = {"records": 5000, "draws": 5000, "allocations": 5000}


def back_up(settings: Settings, path: Path) -> Manifest:
    """Write a backup.

    Reports and simulations are in the database, so one transaction covers everything but the keys.
    """
    if path.is_dir() or (path.exists() and (path.stat().st_size or not path.is_file())):
        raise archive.refusal(path, "exists already, and a backup replaces nothing. Choose a new name")
    revision = require_installation(settings)
    try:
        with database_of(settings) as database, archive.creating(path) as file, database.reading() as session:
            connection, created_at = session.connection(), datetime.now(UTC)
            tables = {table.name: table for table in tables_at(connection, revision)}
            manifest = Manifest(
                created_at=created_at,
                software_version=version("prop-trial"),
                database=connection.dialect.name,
                schema_revision=revision,
                tables={name: _copy_table(connection, table, file) for name, table in tables.items()},
                # After the snapshot began, so that every report in it finds its certificate.
                files=_copy_keys(settings, file),
                audit_heads=_heads(connection, tables["audit_entries"]),
            )
            file.writestr(archive.MANIFEST, manifest.model_dump_json(indent=2))
    except OSError as error:
        raise archive.refusal(path, f"cannot be written: {error.strerror}") from None
    return manifest


def _copy_table(connection: Connection, table: Table, file: zipfile.ZipFile) -> StoredTable:
    query = select(table).order_by(*table.primary_key).execution_options(yield_per=_ROWS_AT_ONCE.get(table.name, 20))
    count = 0
    with file.open(archive.table_member(table.name), "w", force_zip64=True) as member:
        for rows in connection.execute(query).partitions():
            member.write("".join(f"{_encode(tuple(row))}\n" for row in rows).encode())
            count += len(rows)
    return StoredTable(columns=table.columns.keys(), rows=count)


def _copy_keys(settings: Settings, file: zipfile.ZipFile) -> list[str]:
    """Copy the keys and certificates. A configured key is copied as it is, and its password stays out of the backup."""
    folder = settings.data_dir
    if not folder.is_dir():
        raise InvalidInputError(
            [Problem("is not a folder, and should hold the keys.", "PROP_DATA_DIR", value=str(folder))]
        )
    try:
        found = {path.relative_to(folder).as_posix(): path for path in _files_in(folder / "keys")}
        found |= {archive.CONFIGURED_KEY: settings.signing_key_file} if settings.signing_key_file else {}
        keys = {name: path.read_bytes() for name, path in sorted(found.items()) if archive.is_key_file(name)}
    except OSError as error:
        raise archive.refusal(error.filename, f"cannot be read: {error.strerror}") from None
    for name, content in keys.items():
        if len(content) > archive.MOST_SMALL_FILE_BYTES:
            raise archive.refusal(found[name], "is too large to be a key. Move it out of this folder")
        file.writestr(name, content)
    return list(keys)


def _files_in(folder: Path) -> list[Path]:
    """List a folder's files. Unlike a glob, this raises on a folder that it may not read."""
    paths = folder.iterdir() if folder.exists() else ()
    return [file for path in paths for file in (_files_in(path) if path.is_dir() else [path])]


def _heads(connection: Connection, entries: Table) -> dict[str, Head]:
    c = entries.c
    last = select(c.chain, func.max(c.sequence).label("sequence")).group_by(c.chain).subquery()
    query = select(c.chain, c.sequence, c.hash).join(last, (c.chain == last.c.chain) & (c.sequence == last.c.sequence))
    return {row.chain: Head(sequence=row.sequence, hash=row.hash) for row in connection.execute(query)}
