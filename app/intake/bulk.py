"""Making very many objects at once."""

import gc
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from itertools import repeat
from typing import Any

from rules.records import Record


@contextmanager
def collector_paused() -> Iterator[None]:
    """Records form no cycles, yet Python's collector would walk them again and again, for a third of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def records_from(kind: type[Record], columns: Mapping[str, Sequence[Any]]) -> list[Record]:
    """Fills the slots a column at a time, since a frozen dataclass's own constructor takes three times as long."""
    records = list(map(object.__new__, repeat(kind, len(columns["patient_id"]))))
    for field in fields(kind):
        deque(map(getattr(kind, field.name).__set__, records, columns[field.name]), maxlen=0)
    return records
