"""Describe an exception without its values, for a log that blinded staff read."""

import traceback


def without_values(error: BaseException) -> str:
    """Return the error's type and where it was raised. Its message is left out, since it may quote data or results."""
    frames = traceback.extract_tb(error.__traceback__)[-8:]
    places = " < ".join(f"{frame.filename}:{frame.lineno} {frame.name}" for frame in reversed(frames))
    return f"{type(error).__module__}.{type(error).__qualname__} at {places}"
