"""An upload between its preview and its confirmation.

It waits in the confirmation form itself, so the server keeps nothing, and any of its processes can take it. Only the
columns that the trial uses are in it. It comes back as files that need no mapping,
and is checked again like any upload.
"""

import base64
import zlib
from collections.abc import Sequence
from datetime import datetime
from typing import Self

from pydantic import BaseModel

from app.intake.folders import table_csv
from app.intake.limits import MAX_UNPACKED_BYTES
from app.intake.tables.batches import Batch, SourceFile, read_files
from app.service.chain import sha256
from app.service.errors import ConflictError, RefusedError
from rules.protocol import Protocol
from rules.records import Table


class HeldUpload(BaseModel):
    """An upload that awaits confirmation: the SHA-256 of each chosen file, by name, and each table as CSV."""

    originals: dict[str, str]
    mapping_version: int | None = None
    tables: dict[Table, str]

    @classmethod
    def of(
        cls, files: Sequence[SourceFile], batch: Batch, version: int | None, protocol: Protocol, now: datetime
    ) -> Self:
        """Hold the records that `files` gave under this version of the mapping."""
        tables = {table: table_csv(table, [row.record for row in rows], protocol) for table, rows in batch.rows.items()}
        held = cls(
            originals={file.name: sha256(file.content) for file in files}, mapping_version=version, tables=tables
        )
        if read_files(held.files, protocol, now).data != batch.data:
            raise ConflictError("These files cannot be held for a preview. Send them in smaller parts, or by the API.")
        return held

    @classmethod
    def unpacked(cls, text: str) -> Self:
        try:
            return cls.model_validate_json(zlib.decompressobj().decompress(base64.b64decode(text), MAX_UNPACKED_BYTES))
        except (ValueError, zlib.error):
            raise RefusedError("The upload was damaged on its way back. Choose the files again.") from None

    def packed(self) -> str:
        return base64.b64encode(zlib.compress(self.model_dump_json().encode())).decode()

    @property
    def files(self) -> list[SourceFile]:
        return [SourceFile(table, text.encode(), table) for table, text in self.tables.items()]
