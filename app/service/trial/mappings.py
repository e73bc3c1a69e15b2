"""A trial keeps a mapping, which says what its sites' files mean. Every version is kept."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import PurePath

from pydantic import BaseModel
from sqlmodel import col, select

from app.db.tables import MappingRow
from app.intake.formats.mappings import read_mapped
from app.intake.protocols import read_document
from app.intake.tables.batches import Batch, SourceFile
from app.intake.tables.extraction import Extraction
from app.intake.tables.keys import match_stored, with_stored_values
from app.intake.tables.mapping_language import NO_MAPPING, ImportMapping
from app.intake.text import find_encoding
from app.problems import Problem
from app.service._store.trial import Trial, reading, writing
from app.service._text import invalid, is_storable, optional_reason
from app.service.access import Actor, Permission
from app.service.core import Service
from app.service.errors import NotFoundError


class MappingVersion(BaseModel):
    """One version of a trial's mapping. `text` is the YAML or JSON as it was sent."""

    version: int
    at: datetime
    author: str
    reason: str | None
    text: str


def set_mapping(
    service: Service, actor: Actor, trial_id: str, content: bytes | str, reason: str | None = None
) -> MappingVersion:
    """Store a new version, unless it is the one in force. Records that are stored already do not change."""
    actor.require(Permission.WRITE_RECORDS, trial_id)
    reason = optional_reason(reason)
    read_document(content, "mapping", ImportMapping)
    text = content.decode(find_encoding(content, "mapping")) if isinstance(content, bytes) else content
    if not is_storable(text):
        raise invalid("mapping", "holds a character that cannot be stored")
    with writing(service, actor, trial_id) as trial:
        row = _latest(trial)
        if row is None or row.content != text:
            version = row.version + 1 if row else 1
            row = MappingRow(
                trial_id=trial.id, version=version, content=text, author=actor.name, reason=reason, at=trial.now
            )
            trial.session.add(row)
            # A mapping may name patients, so its text is data, which only those who read records see.
            trial.audit("mapping.set", {"version": version}, data={"reason": reason, "text": text})
        return _version(row)


def read_mapping(service: Service, actor: Actor, trial_id: str) -> MappingVersion:
    actor.require(Permission.READ_RECORDS, trial_id)
    with reading(service, trial_id) as trial:
        if (row := _latest(trial)) is None:
            raise NotFoundError("This trial has no mapping.")
        return _version(row)


def list_mapping_versions(service: Service, actor: Actor, trial_id: str) -> list[MappingVersion]:
    actor.require(Permission.READ_RECORDS, trial_id)
    with reading(service, trial_id) as trial:
        query = select(MappingRow).filter_by(trial_id=trial_id).order_by(col(MappingRow.version))
        return [_version(row) for row in trial.session.exec(query)]


def in_force(trial: Trial) -> tuple[int | None, ImportMapping]:
    """Return the version and content of the trial's mapping, or None and an empty mapping."""
    row = _latest(trial)
    return (row.version, read_document(row.content, "mapping", ImportMapping)) if row else (None, NO_MAPPING)


def read_sent_files(files: Sequence[SourceFile], found: Extraction) -> Batch:
    arms = [file for file in files if file.table is None and PurePath(file.name).stem.lower() == "arms"]
    batch = read_mapped([file for file in files if file not in arms], found)
    unread = [Problem("was not read: the service keeps its own arms", f.name, severity="warning") for f in arms]
    return replace(batch, problems=[*unread, *batch.problems])


def records_in(
    service: Service, actor: Actor, trial_id: str, files: Sequence[SourceFile], *, keep_stored: bool
) -> tuple[Batch, int | None]:
    """Return the records that an upload of these files would store, and the version of the mapping that read them."""
    actor.require(Permission.WRITE_RECORDS, trial_id)
    with reading(service, trial_id) as trial:
        protocol, (version, mapping) = trial.protocol, in_force(trial)
        stored = trial.stored().records if keep_stored else {}
    batch = read_sent_files(files, Extraction(protocol, service.now(), mapping, keep_stored))
    return with_stored_values(match_stored(batch, stored), stored) if keep_stored else batch, version


def _latest(trial: Trial) -> MappingRow | None:
    query = select(MappingRow).filter_by(trial_id=trial.id).order_by(col(MappingRow.version).desc()).limit(1)
    return trial.session.exec(query).first()


def _version(row: MappingRow) -> MappingVersion:
    return MappingVersion(version=row.version, at=row.at, author=row.author, reason=row.reason, text=row.content)
