"""Checks on the free text and numbers that people send, before any reaches a database."""

import re

from app.problems import InvalidInputError, Problem

LARGEST_ID = 2**31 - 1
MAX_REASON_CHARACTERS = 2000
TRIAL_ID = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"

_UNSTORABLE = re.compile(r"[\x00\ud800-\udfff]")
_CONTROL = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029\ud800-\udfff]")


def invalid(field: str, cause: str) -> InvalidInputError:
    return InvalidInputError([Problem(cause, column=field)])


def is_storable(text: str) -> bool:
    """PostgreSQL's text has no NUL, and UTF-8 has no half of a surrogate pair."""
    return not _UNSTORABLE.search(text)


def is_id(number: int) -> bool:
    return 0 < number <= LARGEST_ID


def is_trial_id(text: str) -> bool:
    return bool(re.fullmatch(TRIAL_ID, text))


def optional_reason(text: str | None) -> str | None:
    if text is None or not text.strip():
        return None
    if len(text) > MAX_REASON_CHARACTERS or not is_storable(text):
        raise invalid("reason", f"must be text of at most {MAX_REASON_CHARACTERS} characters")
    return text.strip()


def required_reason(text: str | None, purpose: str) -> str:
    if reason := optional_reason(text):
        return reason
    raise invalid("reason", f"is needed {purpose}")


def one_line(text: str, field: str, longest: int = 200) -> str:
    if not text.strip() or len(text) > longest or _CONTROL.search(text):
        raise invalid(field, f"must be one line of 1 to {longest} characters")
    return text.strip()
