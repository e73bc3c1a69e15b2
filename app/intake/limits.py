"""Sets the limits on the size of input. The limits on patients and regimens are in `rules.protocol`."""

from collections.abc import Iterable
from dataclasses import replace

from app.problems import InvalidInputError, Problem

MB = 1024 * 1024

MAX_UPLOAD_BYTES = 50 * MB
MAX_UNPACKED_BYTES = 200 * MB
MAX_FILES = 1000
MAX_ROWS = 1_000_000
MAX_LINE_CHARACTERS = 1_000_000
MAX_WORKBOOK_CELLS = 10_000_000
MAX_TITLE_ROWS = 50
MAX_LISTED_PROBLEMS = 10_000

MAX_DOCUMENT_BYTES = 1 * MB
MAX_DOCUMENT_DEPTH = 20
MAX_DOCUMENT_ALIASES = 500
MAX_DOCUMENT_VALUES = 100_000


def refusal(message: str, file: str | None, row: int | None = None) -> InvalidInputError:
    """Return an error that stops the reading of a file."""
    return InvalidInputError([Problem(message, file, row)])


def too_large(file: str | None, limit_bytes: int, state: str = "") -> InvalidInputError:
    return refusal(f"is larger than the limit of {limit_bytes // MB} MB{state}", file)


def too_many_rows(file: str | None) -> InvalidInputError:
    return refusal(f"takes the data past the limit of {MAX_ROWS:,} rows", file)


def last_listed(problem: Problem) -> Problem:
    return replace(problem, message=f"{problem.message} (the list stops here, after {MAX_LISTED_PROBLEMS:,} others)")


def listed(problems: Iterable[Problem]) -> list[Problem]:
    """Return the errors and then the warnings, each cut off at the limit."""
    kept: dict[str, list[Problem]] = {"error": [], "warning": []}
    for problem in problems:
        same = kept[problem.severity]
        if len(same) <= MAX_LISTED_PROBLEMS:
            same.append(problem if len(same) < MAX_LISTED_PROBLEMS else last_listed(problem))
    return kept["error"] + kept["warning"]
