"""Reads each subject's baseline covariates, as numbers or as categories."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from statistics import median, multimode

from app.intake.formats.nonmem_columns import covariate_column
from app.intake.formats.nonmem_rows import Rows, code
from app.intake.text import is_missing
from app.intake.values.missing_codes import missing_codes
from app.intake.values.numbers import read_numbers
from app.intake.values.words import read_names

_MOST_LEVELS = 20
_A_NUMBER = "a number; for a covariate with categories, add form=categorical to its --covariate"


def numeric_covariate(rows: Rows, name: str, subjects: Sequence[Sequence[int]]) -> list[float]:
    """Return each subject's earliest value, given their rows in time order. The list is empty if nobody has one.

    A subject with none gets the median, so that the fit does not depend on the covariate's reference.
    """
    column = covariate_column(name)
    values = read_numbers(rows.frame, column, None, expected=_A_NUMBER)
    found = _earliest(rows, column, _without_codes(rows, column, values), subjects, "the median")
    known = [value for value in found if value is not None]
    usual = median(known) if known else 0.0
    return [usual if value is None else value for value in found] if known else []


def categorical_covariate(
    rows: Rows, name: str, subjects: Sequence[Sequence[int]]
) -> tuple[list[float], Mapping[str, float]]:
    """Return each subject's category as a code, and the code of each level. Capitals do not tell levels apart."""
    column, spellings = covariate_column(name), dict[str, str]()
    cells = list(map(code, read_names(rows.frame, column)))
    numbers = _without_codes(rows, column, given := list(map(_as_number, cells)))
    texts = [
        None if is_missing(cell) or kept != number else spellings.setdefault(cell.casefold(), cell)
        for cell, number, kept in zip(cells, given, numbers, strict=True)
    ]
    codes = {level: float(place) for place, level in enumerate(sorted(spellings.values()))}
    found = _earliest(rows, column, [codes.get(text or "") for text in texts], subjects, "the commonest level")
    known = [value for value in found if value is not None]
    levels = {level: value for level, value in codes.items() if value in known}
    if not 2 <= len(levels) <= _MOST_LEVELS:
        rows.frame.column_error(column, f"needs 2 to {_MOST_LEVELS} levels to be a category, and has {len(levels)}")
        return [], levels
    usual = min(multimode(known))
    return [usual if value is None else value for value in found], levels


def _as_number(cell: str) -> float | None:
    with suppress(ValueError):
        return number if (number := float(cell)) == number else None
    return None


def _without_codes(rows: Rows, column: str, values: Sequence[float | None]) -> list[float | None]:
    codes = missing_codes(value for value in values if value is not None)
    for index in (index for index, value in enumerate(values) if value in codes):
        rows.note(index, column, "looks like a code for a missing value, and is read as missing; check it")
    return [None if value in codes else value for value in values]


def _earliest(
    rows: Rows, column: str, values: Sequence[float | None], subjects: Sequence[Sequence[int]], otherwise: str
) -> list[float | None]:
    found: list[float | None] = []
    for indices in subjects:
        given = [index for index in indices if values[index] is not None]
        found.append(values[given[0]] if given else None)
        if not given:
            rows.note(indices[0], column, f"is missing for a subject, who gets {otherwise}")
        elif changed := [index for index in given if values[index] != found[-1]]:
            cause = "changes within a subject; covariates that change in time are not modelled, so the earliest is used"
            rows.note(changed[0], column, cause)
    return found
