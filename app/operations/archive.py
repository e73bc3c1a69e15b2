"""The backup's file format. Every later version must open format 1.

    manifest.json       a `Manifest`
    tables/NAME.jsonl   a JSON list for each row: times in ISO 8601 and UTC, and bytes in Base64
    keys/...            the data folder's keys

It is a ZIP file. Its comment, the file's last 64 bytes, is the SHA-256 in hexadecimal of all the bytes before it.
"""

import base64
import hashlib
import json
import os
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import IO, Any, Literal

from pydantic import BaseModel, ValidationError
from sqlalchemy import Column, DateTime, LargeBinary

from app.problems import InvalidInputError, Problem
from app.service.chain import Head

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
CONFIGURED_KEY = "keys/configured-signing-key.p12"
MOST_SMALL_FILE_BYTES = 16 * 1024 * 1024
_DIGEST_BYTES = 64
_CHUNK_BYTES = 1024 * 1024
# No part of a path is empty or starts with a dot, so none leads out of the folder.
_KEY_FILE = re.compile(r"keys(/[^./\\:\0][^/\\:\0]*)+")


class StoredTable(BaseModel):
    columns: list[str]
    rows: int


class Manifest(BaseModel):
    """The list of a backup's contents.

    `audit_heads` gives the last audit entry of `#installation` and of each trial.
    """

    format: Literal["prop-trial backup"] = "prop-trial backup"
    format_version: int = FORMAT_VERSION
    created_at: datetime
    software_version: str
    database: str
    schema_revision: str
    tables: dict[str, StoredTable]
    files: list[str]
    audit_heads: dict[str, Head]


def table_member(table: str) -> str:
    return f"tables/{table}.jsonl"


def is_key_file(name: str) -> bool:
    return bool(_KEY_FILE.fullmatch(name))


def to_json(value: datetime | bytes) -> str:
    """Encode a cell that JSON has no type for. SQLite's times come without a zone, and are in UTC."""
    if isinstance(value, datetime):
        return (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)).isoformat()
    return base64.b64encode(value).decode()


def from_json(column: Column[Any]) -> Callable[[Any], Any]:
    if isinstance(column.type, DateTime):
        return lambda text: datetime.fromisoformat(text).astimezone(UTC)
    return base64.b64decode if isinstance(column.type, LargeBinary) else lambda value: value


@contextmanager
def creating(path: Path) -> Iterator[zipfile.ZipFile]:
    """Create a private backup file atomically, and flush it to the disk."""
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.", suffix=".partial")
    try:
        with os.fdopen(descriptor, "w+b") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as archive:
                archive.comment = bytes(_DIGEST_BYTES)
                yield archive
            file.write(_digest(file))
            file.flush()
            os.fsync(file.fileno())
        Path(draft).replace(path)
        sync(path.parent)
    finally:
        Path(draft).unlink(missing_ok=True)


@contextmanager
def opening(path: Path) -> Iterator[tuple[zipfile.ZipFile, Manifest]]:
    """Open a backup, and check that it is complete, has a known format, and holds only what its manifest lists."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise refusal(path, f"cannot be read: {error.strerror}") from None
    with file:
        try:
            archive = zipfile.ZipFile(file)
            manifest = _manifest(path, small_file(archive, MANIFEST))
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, ValueError):
            raise refusal(path, "is not a backup made by `prop backup`, or is damaged or cut short") from None
        listed = [MANIFEST, *map(table_member, manifest.tables), *filter(is_key_file, manifest.files)]
        if strays := sorted({*archive.namelist(), *manifest.files} - set(listed)):
            raise refusal(path, f"holds a file that has no place in a backup: {strays[0]!r}")
        if _digest(file) != file.read() or sorted(archive.namelist()) != sorted(listed):
            raise refusal(path, "is damaged: it does not match its checksum. Use another copy")
        yield archive, manifest


def small_file(archive: zipfile.ZipFile, name: str) -> bytes:
    if archive.getinfo(name).file_size > MOST_SMALL_FILE_BYTES:
        raise ValueError(f"{name} is too large")
    return archive.read(name)


def refusal(path: Path, cause: str) -> InvalidInputError:
    return InvalidInputError([Problem(f"{cause}.", str(path))])


def sync(path: Path) -> None:
    """Make a file's content, or a folder's list of names, outlast a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _manifest(path: Path, content: bytes) -> Manifest:
    """Read the manifest. Its version is read first, since a later format may have other keys."""
    document = json.loads(content)
    version = document.get("format_version") if isinstance(document, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise refusal(path, f"has backup format {version}, from a later version of prop-trial. Install that version")
    try:
        return Manifest.model_validate(document)
    except ValidationError:
        raise refusal(path, "is not a backup made by `prop backup`: its manifest is not one of ours") from None


def _digest(file: IO[bytes]) -> bytes:
    """Hash the file up to the checksum at its end, and leave the file's position at that checksum."""
    left, digest = file.seek(-_DIGEST_BYTES, os.SEEK_END), hashlib.sha256()
    file.seek(0)
    while chunk := file.read(min(left, _CHUNK_BYTES)):
        digest.update(chunk)
        left -= len(chunk)
    return digest.hexdigest().encode()
