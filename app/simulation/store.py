"""A run's folder: its settings, and a log with a line per finished trial. Every later version must read these."""

import fcntl
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from app.problems import InvalidInputError, Problem
from app.simulation.jobs import Job
from app.simulation.pool import Pool
from app.simulation.software import software
from rules.simulation.trial_result import TrialEntry

FORMAT_VERSION = 1
SETTINGS = "settings.json"
_MOST_DIFFERENCES_SHOWN = 10

Entry = TypeVar("Entry", bound=TrialEntry)


def refusal(path: Path, cause: str, row: int | None = None) -> InvalidInputError:
    return InvalidInputError([Problem(cause, file=str(path), row=row)])


def write_file(path: Path, content: str | bytes | Iterable[str]) -> None:
    """Write a file atomically."""
    partial = path.with_name(f".{path.name}.partial")
    with partial.open("wb") as file:
        for piece in [content] if isinstance(content, str | bytes) else content:
            file.write(piece.encode() if isinstance(piece, str) else piece)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def write_json(path: Path, document: Mapping[str, Any]) -> None:
    write_file(path, json.dumps(document, indent=2, allow_nan=False) + "\n")


def read_json(path: Path, kind: str) -> dict[str, Any]:
    """Read a stored document of the given `kind`: simulation or calibration."""
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise refusal(path, f"cannot be read ({error.strerror}); a finished {kind}'s folder has this file") from None
    except (ValueError, RecursionError) as error:
        raise refusal(path, f"is not valid JSON ({error})") from None
    if (
        not isinstance(document, dict)
        or document.get("kind") != kind
        or type(document.get("format_version")) is not int
    ):
        raise refusal(path, f"is not from a {kind}")
    if document["format_version"] > FORMAT_VERSION:
        raise refusal(path, f"has format {document['format_version']}, which needs a later version of prop-trial")
    return document


@contextmanager
def claim(folder: Path, kind: str, request: Mapping[str, Any], outputs: tuple[str, ...]) -> Iterator[None]:
    """Lock `folder` for a new run, or to resume the same run.

    Of its settings, only the number of `trials` may have grown.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        handle = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise refusal(folder, f"cannot be used as a folder for results ({error.strerror})") from None
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise refusal(folder, "is in use by a run that is still going") from None
        except OSError:
            pass  # some network file systems cannot lock a folder
        settings = {"kind": kind, "format_version": FORMAT_VERSION, "software": software(), "request": request}
        if (folder / SETTINGS).exists():
            _require_same(folder, read_json(folder / SETTINGS, kind), settings)
        elif taken := sorted(path.name for pattern in outputs for path in folder.glob(pattern)):
            raise refusal(folder, f"has {', '.join(taken)} but no {SETTINGS}; choose another folder")
        try:
            write_json(folder / SETTINGS, settings)
        except OSError as error:
            raise refusal(folder, f"cannot be written to ({error.strerror})") from None
        yield
    finally:
        os.close(handle)


def _require_same(folder: Path, saved: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    problems = [
        Problem(
            f"was {json.dumps(before)}, and is now {json.dumps(now)}",
            file=str(folder / SETTINGS),
            column=".".join(path).removeprefix("request."),
        )
        for path, before, now in _differences(saved, wanted)
        if not (path == ("request", "trials") and type(before) is int and now > before)
    ]
    if problems:
        advice = Problem("holds a run with other settings; repeat those, or choose another folder", file=str(folder))
        raise InvalidInputError([advice, *problems[:_MOST_DIFFERENCES_SHOWN]])


def _differences(before: Any, now: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any, Any]]:
    if isinstance(before, Mapping) and isinstance(now, Mapping):
        for key in {**before, **now}:
            yield from _differences(before.get(key), now.get(key), (*path, key))
        # The order of regimens breaks ties between them.
        if path[-1:] == ("regimens",) and before.keys() == now.keys() and list(before) != list(now):
            yield path, list(before), list(now)
    elif before != now:
        yield path, before, now


class TrialLog:
    """A log with a line of JSON for each finished trial.

    A last line that was cut short is dropped, and its trial runs again.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._offsets: dict[int, tuple[int, int]] = {}
        self._end = self._rows = 0
        if path.exists():
            with path.open("rb") as file:
                for line in file:
                    if line.endswith(b"\n"):
                        self._index(line)

    def __len__(self) -> int:
        return len(self._offsets)

    def fill(self, job: Job, trials: int, pool: Pool, on_progress: Callable[[int, int], None] | None) -> None:
        """Run whichever of the first `trials` trials are missing."""
        missing = [index for index in range(trials) if index not in self._offsets]
        done = trials - len(missing)
        if on_progress:
            on_progress(done, trials)
        with self._path.open("ab") as file:
            file.truncate(self._end)
            for entries in pool.run(job, missing):
                for entry in entries:
                    file.write(line := entry.encode() + b"\n")
                    self._index(line)
                file.flush()
                done += len(entries)
                if on_progress:
                    on_progress(done, trials)
            os.fsync(file.fileno())

    def entries(self, schema: type[Entry], indices: range | None = None) -> Iterator[Entry]:
        """Return the log's entries in the order of the trials, whatever order they finished in."""
        if not self._offsets:
            return
        with self._path.open("rb") as file:
            for index in sorted(i for i in self._offsets if indices is None or i in indices):
                offset, row = self._offsets[index]
                file.seek(offset)
                yield self._parse(schema, file.readline(), row)

    def _index(self, line: bytes) -> None:
        self._rows += 1
        if line.strip():
            self._offsets.setdefault(self._parse(TrialEntry, line, self._rows).trial, (self._end, self._rows))
        self._end += len(line)

    def _parse(self, schema: type[Entry], line: bytes, row: int) -> Entry:
        try:
            return schema.model_validate_json(line)
        except ValidationError:
            raise refusal(self._path, "is damaged; delete this line, and its trial will be run again", row) from None
