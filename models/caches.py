"""This module finds a folder for the libraries' caches, even if the user's home folder is missing or read-only."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path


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
