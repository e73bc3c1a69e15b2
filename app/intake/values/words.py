"""Parses cells that hold a name, or one of a short list of words such as yes and no."""

import re
from collections.abc import Callable, Mapping
from typing import TypeVar

from app.intake.files.frames import Frame
from app.intake.files.sheets import StoredNumber
from app.intake.text import any_missing, is_missing, simplified

Meaning = TypeVar("Meaning")

LONGEST_NAME = 80


def vocabulary(words: Mapping[Meaning, str]) -> dict[str, Meaning]:
    """Build a look-up from spelling to meaning, given each meaning's spellings separated by commas."""
    return {simplified(word): meaning for meaning, spellings in words.items() for word in spellings.split(",")}


YES_NO = vocabulary(
    {
        True: "yes, y, true, t, 1, checked, oui, vrai, ja, j, wahr, si, sí, sì, sim, tak",
        False: "no, n, false, f, 0, unchecked, non, faux, nein, nee, falsch, não, nao, nej, nei, nie",
    }
)

# HL7's null flavours, which REDCap offers as its codes for missing data.
UNKNOWN = frozenset(("unk", "unknown", "nk", "ni", "nask", "asku", "nav", "navu", "msk"))

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffd]")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!|SPILL!|UNCALCULATED!|#+)")
_WORDED = re.compile(r"(?:[0-9][ :=(.-]+)?[^\W\d_]")
_WHOLE = re.compile(r"([0-9]+)(?:[.,]0{1,2})?(?:0*[eE]\+?0+)?")


def require(frame: Frame, column: str, expected: str) -> None:
    cells = frame.column(column)
    for index, cell in enumerate(cells if any_missing(cells) else ()):
        if is_missing(cell):
            frame.error(index, column, f"{'stands for no value' if cell else 'is empty'}; expected {expected}")


def read_names(frame: Frame, column: str, longest: int = LONGEST_NAME) -> list[str]:
    """Read text exactly as typed: `007`, `1e3` and `NA` are names like any other."""
    cells = frame.column(column)
    names = {cell: str(cell) for cell in set(cells)}
    faults = {name: cause for name in names if (cause := _fault(name, longest))}
    for index, cell in enumerate(cells if faults else ()):
        if cell in faults:
            frame.error(index, column, faults[cell])
    return list(map(names.__getitem__, cells))


def read_optional_names(frame: Frame, column: str) -> list[str | None]:
    if column not in frame.cells:
        return [None] * len(frame.rows)
    return [None if is_missing(name) else name for name in read_names(frame, column)]


def read_patient_ids(frame: Frame) -> list[str]:
    cells = frame.column("patient_id")
    stored_as_number = StoredNumber in set(map(type, cells))
    for index, cell in enumerate(cells if stored_as_number or not all(cells) else ()):
        if not cell:
            frame.error(index, "patient_id", "is empty; expected the patient's identifier")
        elif type(cell) is StoredNumber and (not cell.isdigit() or len(cell) > 15):
            frame.error(index, "patient_id", "is stored as a number, which has changed it; store it as text")
    if stored_as_number:
        frame.column_warning("patient_id", "is stored as numbers, which lose leading zeros; store it as text")
    return read_names(frame, "patient_id")


def normalised_id(identifier: str) -> str:
    """Drop what a spreadsheet or a typist may change in an identifier: case, punctuation and leading zeros."""
    return simplified(identifier).lstrip("0")


def _fault(name: str, longest: int) -> str | None:
    if len(name) > longest:
        return f"is longer than the limit of {longest} characters"
    if _UNPRINTABLE.search(name):
        return "holds a line break, a control character or a damaged letter; expected plain text"
    if _SPREADSHEET_ERROR.fullmatch(name) and name != "#N/A":
        return "is a spreadsheet's error; mend the cell"
    return None


def read_flags(frame: Frame, column: str) -> list[bool]:
    if column not in frame.cells:
        return [False] * len(frame.rows)
    return list(map(bool, read_words(frame, column, YES_NO, "yes or no")))


def read_words(
    frame: Frame,
    column: str,
    words: Mapping[str, Meaning],
    expected: str,
    remedy: Callable[[set[str]], str] = lambda unknown: "",
) -> list[Meaning | None]:
    """Look up each cell in `words`. The result has None for a missing cell, or one reported as an error."""
    cells = frame.column(column)
    meanings = {cell: words.get(_word(cell)) for cell in set(cells)}
    unknown = {cell for cell, meaning in meanings.items() if meaning is None and not is_missing(cell)}
    cause = f"is not {expected}{remedy(unknown)}" if unknown else ""
    for index, cell in enumerate(cells if unknown else ()):
        if cell in unknown:
            frame.error(index, column, cause)
    return list(map(meanings.__getitem__, cells))


def _word(cell: str) -> str:
    """Simplify a cell for look-up. Cells such as `-1`, `0.1` and `yes?` match nothing, as their punctuation matters."""
    if whole := _WHOLE.fullmatch(cell):
        return whole[1].lstrip("0") or "0"
    plain = _WORDED.match(cell) and all(c.isalnum() or c in " -_:=()." for c in cell) and not is_missing(cell)
    return simplified(cell) if plain else ""
