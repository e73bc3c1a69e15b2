"""Somewhere for libraries to keep their caches, for a user whose home folder is missing or read-only."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path


def provide_cache_folder() -> Path:
    """The user's cache folder or, failing that, a temporary one that child processes share until this one ends.

    Call it before importing Numba's kernels, Matplotlib or ArviZ.
    """
    folder = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    if not can_be_written(folder):
        folder = os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="prop-cache-")
        os.environ.setdefault("MPLCONFIGDIR", str(Path(folder, "matplotlib")))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder).expanduser()


def can_be_written(folder: str) -> bool:
    """Whether it can, once it has been made. A user who has no account has no home, and their `~` stays as it is."""
    path = Path(os.path.expanduser(folder))  # noqa: PTH111
    nearest = next((each for each in (path, *path.parents) if os.access(each, os.F_OK)), path)
    return path.is_absolute() and nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)
