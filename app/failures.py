"""Describe an exception: in words for the statistician, or without its values for a log that blinded staff read."""

import traceback

from app.problems import InvalidInputError
from reports.errors import ReportError


def in_words(error: BaseException) -> str:
    """Return the error's message as text that any database can store. It may quote results."""
    is_complete = isinstance(error, ReportError | InvalidInputError)
    message = str(error) if is_complete else f"{type(error).__name__}: {error}"
    return message[:2000].replace("\0", " ").encode(errors="replace").decode()


def without_values(error: BaseException) -> str:
    """Return the error's type and where it was raised. Its message is left out, since it may quote data or results.

    A `ReportError` is about keys, libraries and servers alone, so the operator gets its message.
    """
    if isinstance(error, ReportError):
        return f"{type(error).__name__}: {error}"
    frames = traceback.extract_tb(error.__traceback__)[-8:]
    places = " < ".join(f"{frame.filename}:{frame.lineno} {frame.name}" for frame in reversed(frames))
    return f"{type(error).__module__}.{type(error).__qualname__} at {places}"
