"""A record as JSON. What is stored is in the audit trail's canonical form, without the fields at their defaults."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, Field, fields
from functools import cache
from operator import attrgetter
from typing import Any

from pydantic import TypeAdapter
from pydantic_core import to_jsonable_python

from app.service.chain import canonical
from rules.records import RECORD_TYPES, Record, Table


def as_values(table: Table, record: Record | None) -> dict[str, Any] | None:
    """With every field."""
    return _format(table).dump_python([record], mode="json")[0] if record else None


def from_content(table: Table, content: str | None) -> Record | None:
    return from_contents(table, [content])[0] if content else None


def from_contents(table: Table, contents: Iterable[str]) -> list[Record]:
    return _format(table).validate_json(f"[{','.join(contents)}]")


def to_contents(table: Table, records: Sequence[Record]) -> list[str]:
    """Encoded a column at a time, which takes a third as long as a record at a time."""
    in_order = sorted(fields(RECORD_TYPES[table]), key=attrgetter("name"))
    columns = filter(None, (_members(field, list(map(attrgetter(field.name), records))) for field in in_order))
    return [f"{{{members[1:]}}}" for members in map("".join, zip(*columns, strict=True))]


def _members(field: Field[Any], values: list[Any]) -> list[str]:
    """`,"name":value` for each value, or nothing for one at its default. Empty if all of them are."""
    default = field.default if field.default_factory is MISSING else field.default_factory()
    if not values or (default is not MISSING and values.count(default) == len(values)):
        return []
    label = f',"{field.name}":'
    if isinstance(values[0], Mapping):
        members = [label + canonical(dict(value)) for value in values]
    else:
        plain = values if isinstance(values[0], str | float) else to_jsonable_python(values)
        # JSON escapes control characters in text, so a NUL can only be the separator.
        members = (label + json.dumps(plain, separators=("\0" + label, ":"), allow_nan=False)[1:-1]).split("\0")
    if default is MISSING:
        return members
    return ["" if value == default else member for value, member in zip(values, members, strict=True)]


@cache
def _format(table: Table) -> TypeAdapter[list[Any]]:
    return TypeAdapter(list[RECORD_TYPES[table]])  # type: ignore[valid-type]
