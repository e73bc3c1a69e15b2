"""Errors and warnings about input, each with its place, its value and its cause."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

_MOST_LISTED_SINGLY = 3
_MOST_PLACES = 5
_NUMBERED = re.compile(r"\b\w*\d\w*")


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


def grouped(problems: Iterable[Problem]) -> list[Problem]:
    """Return problems for a person to read: one that repeats down a column stands once, with a count and some rows."""
    groups: dict[object, list[Problem]] = defaultdict(list)
    for problem in problems:
        cause = problem.message.replace(problem.patient_id, "") if problem.patient_id else problem.message
        is_located = problem.row or problem.patient_id
        kind = problem.file, problem.column, problem.severity, _NUMBERED.sub("", cause) if is_located else cause
        groups[kind].append(problem)
    shown: list[Problem] = []
    for first, *others in groups.values():
        if len(others) < _MOST_LISTED_SINGLY:
            shown += [first, *others]
            continue
        places = ", ".join(str(other.row or other.patient_id) for other in others[:_MOST_PLACES])
        more = f"{'rows' if first.row else 'patients'} {places}{', ...' * (len(others) > _MOST_PLACES)}"
        # The remedy stays last, since it may end in lines of a mapping to copy.
        cause, lead, remedy = first.message.partition("; ")
        shown.append(replace(first, message=f"{cause} [{len(others) + 1:,} like this: also {more}]{lead}{remedy}"))
    return shown


class InvalidInputError(Exception):
    """Carries every problem found. The command line exits 2 with them, and the API answers 422."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))
