"""This module remembers slow results for arguments that cannot be hashed, such as a protocol or a scenario."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeVar

Result = TypeVar("Result")


@dataclass(frozen=True)
class _Call:
    key: Hashable
    compute: Callable[[], Any] = field(compare=False)


def remembered(key: Hashable, compute: Callable[[], Result]) -> Result:
    """Return `compute()`, or what it gave for a recent equal `key`. The key must hold all that it depends on."""
    return _result(_Call(key, compute))


@lru_cache(maxsize=128)
def _result(call: _Call) -> Any:
    return call.compute()
