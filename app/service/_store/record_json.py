"""Converts records to and from JSON.

A record's stored content is canonical JSON, as in the audit trail, without the fields that are at their defaults.
"""

from functools import cache
from typing import Any

from pydantic import TypeAdapter

from rules.records import RECORD_TYPES, Record, Table


def as_values(table: Table, record: Record | None) -> dict[str, Any] | None:
    """Return every field of the record as a JSON value."""
    return _adapter(table).dump_python(record, mode="json") if record else None


def stored_values(table: Table, record: Record) -> dict[str, Any]:
    """Return the fields that are stored, which are those that differ from their defaults, as JSON values."""
    return _adapter(table).dump_python(record, mode="json", exclude_defaults=True)


def from_content(table: Table, content: str | None) -> Record | None:
    """Parse a version's stored content. A retraction has none."""
    return _adapter(table).validate_json(content) if content else None


@cache
def _adapter(table: Table) -> TypeAdapter[Any]:
    return TypeAdapter(RECORD_TYPES[table])
