"""This module finds a folder for caches, even if the user's home folder is missing or read-only, and keeps what is slow
to make there.
"""

import atexit
import hashlib
import os
import pickle
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

Kept = TypeVar("Kept")

_WRITABLE_BY_OTHERS = 0o022


def provide_cache_folder() -> Path:
    """Return the user's cache folder. If it cannot be written, make a temporary one, which child processes share and
    which is removed when this process ends.

    Call it before importing Numba's kernels, Matplotlib or ArviZ.
    """
    folder = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    if not can_be_written(folder):
        folder = os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="prop-cache-")
        os.environ.setdefault("MPLCONFIGDIR", str(Path(folder, "matplotlib")))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder).expanduser()


def can_be_written(folder: str) -> bool:
    """Say whether the folder is writable, or could be made. For a user with no home, `~` does not
    expand, and so fails.
    """
    path = Path(os.path.expanduser(folder))  # noqa: PTH111
    nearest = next((each for each in (path, *path.parents) if os.access(each, os.F_OK)), path)
    return path.is_absolute() and nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def kept_on_disk(key: bytes, make: Callable[[], Kept]) -> Kept:
    """Return what an earlier process made under this key, or else make it and keep it for the next.

    The key must hold everything on which the result depends. A cache that cannot be read or written only costs time.
    """
    path = provide_cache_folder() / "prop-trial" / f"{hashlib.sha256(key).hexdigest()}.pickle"
    with suppress(Exception):  # Unpickling can raise anything.
        return pickle.loads(_read_own(path))
    made = make()
    with suppress(OSError, RecursionError):
        _write_whole(path, pickle.dumps(made))
    return made


def _read_own(path: Path) -> bytes:
    """Unpickling runs code, so a file is used only if nobody else could have written it, and if it is undamaged."""
    with path.open("rb") as file:
        status, checksum, content = os.fstat(file.fileno()), file.read(hashlib.sha256().digest_size), file.read()
    if status.st_uid != os.getuid() or status.st_mode & _WRITABLE_BY_OTHERS:
        raise PermissionError(f"{path} is not this user's alone")
    if checksum != hashlib.sha256(content).digest():
        raise ValueError(f"{path} is damaged")
    return content


def _write_whole(path: Path, content: bytes) -> None:
    """The file appears at once, since another worker may be reading it."""
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        unfinished = Path(folder, path.name)
        unfinished.touch(0o600)
        unfinished.write_bytes(hashlib.sha256(content).digest() + content)
        unfinished.replace(path)
