"""Errors and warnings about input, each with its place, its value and its cause."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, slots=True)
class Problem:
    """One error or warning about input. Only an error blocks the input. For a protocol, `column` is the dotted key."""

    message: str
    file: str | None = None
    row: int | None = None
    column: str | None = None
    value: str | None = None
    patient_id: str | None = None
    severity: Literal["error", "warning"] = "error"

    def __str__(self) -> str:
        place = ", ".join(part for part in (self.file, self.row and f"row {self.row}", self.column) if part)
        cause = self.message if self.value is None else f'"{self.value}" {self.message}'
        return f"{place}: {cause}" if place else cause


class InvalidInputError(Exception):
    """Carries every problem found. The command line exits 2 with them, and the API answers 422."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))
