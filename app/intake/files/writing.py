"""Writes files, and names the file in the error if one cannot be written."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from app.intake.limits import refusal


def write_files(files: Mapping[Path, str | bytes]) -> list[Path]:
    """Write all the files, or raise InvalidInputError and change none. Text is UTF-8, and missing folders are made."""
    drafts = {file: file.with_name(f".{file.name}.partial") for file in files}
    try:
        for file, content in files.items():
            file.parent.mkdir(parents=True, exist_ok=True)
            if file.is_dir():
                raise refusal("cannot be written: it is a folder", str(file))
            drafts[file].write_bytes(content.encode() if isinstance(content, str) else content)
        for file, draft in drafts.items():
            draft.replace(file)
    except OSError as error:
        raise refusal(f"cannot be written: {error.strerror}", str(file)) from None
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()
    return list(files)


def write_text(file: Path, text: str) -> None:
    """Write UTF-8 text to a file that the user named, which may be a pipe. Raises InvalidInputError on failure."""
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(text.encode())
    except OSError as error:
        raise refusal(f"cannot be written: {error.strerror}", str(file)) from None
