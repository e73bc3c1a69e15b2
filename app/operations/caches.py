"""Somewhere to keep compiled code, for a user whose home folder is missing or read-only."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path


def provide_cache_folder() -> None:
    """Call it before Numba is imported. Child processes share the folder, which lasts as long as this one does."""
    if not _can_be_written(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")):  # noqa: PTH111
        folder = os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="prop-cache-")
        os.environ.setdefault("MPLCONFIGDIR", str(Path(folder, "matplotlib")))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)


def _can_be_written(folder: str) -> bool:
    """A user who has no account has no home, and their `~` stays as it is."""
    path = Path(folder)
    nearest = next((each for each in (path, *path.parents) if os.access(each, os.F_OK)), path)
    return path.is_absolute() and nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)
