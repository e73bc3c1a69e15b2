"""Refuses a row if a column that is not stored flags it as deleted, not given, or outside the assay's range."""

import re
from bisect import bisect_left
from collections.abc import Container

from app.intake.files.frames import Frame
from app.intake.text import shown, simplified
from app.intake.values.words import YES_NO
from rules.records import Table

_YES = frozenset(word for word, meaning in YES_NO.items() if meaning) | {"x"}
_NO = frozenset(word for word, meaning in YES_NO.items() if not meaning)
_NOT_GIVEN = ("not given", "not administered", "held", "withheld", "omitted", "refused", "cancelled", "canceled")
_VOID = ("deleted", "void", "voided", "entered in error")
_SIGNS = ("<", "<=", "≤", ">", ">=", "≥", "blq", "bql", "bloq", "<lloq", "<loq", ">uloq")
_ANYWHERE = {"doses": _NOT_GIVEN, "samples": _SIGNS}


def _question(subjects: str, *states: str) -> re.Pattern[str]:
    """Build a pattern for a whole heading. `Was the dose given? (Y/N)` matches; `Given with food` does not."""
    return re.compile(f"(is|was)?(the)?({subjects})?(is|was)?({'|'.join(map(simplified, states))})(yn|yesno|flag)?")


_DOSE = "dose|drug|studydrug|medication|treatment"
_ASKS_IF_GIVEN = _question(_DOSE, "given", "administered", "taken", "dosed", "exoccur", "ecoccur")
_ASKS_IF_NOT_GIVEN = _question(_DOSE, *_NOT_GIVEN, "missed", "skipped", "not taken", "not done")
_ASKS_IF_VOID = _question("record|row|entry", *_VOID)


def flag_words(table: Table, heading: str) -> frozenset[str]:
    """Return the words, in lower case, that flag a row when they appear in an unused column with this heading."""
    name, words = simplified(heading), frozenset((*_VOID, *_ANYWHERE.get(table, ())))
    if table == "doses" and _ASKS_IF_GIVEN.fullmatch(name):
        return words | _NO
    if _ASKS_IF_VOID.fullmatch(name) or (table == "doses" and _ASKS_IF_NOT_GIVEN.fullmatch(name)):
        return words | _YES
    return words


def refuse_flagged_rows(frame: Frame, column: str, censored: Container[int] = ()) -> None:
    """Report an error in `column` for each flagged row. A sign such as `<` is allowed at the indices `censored`."""
    for row, heading, word in frame.row_flags:
        index = bisect_left(frame.rows, row)
        if word.lower() not in _SIGNS:
            remedy = "leave out a row that does not hold, or else remove the mark"
        elif index in censored:
            continue
        else:
            remedy = "write a value below the limit as <0.05, and leave out one above"
        frame.error(index, column, f'is marked "{word}" under "{shown(heading)}", which is not read; {remedy}')
