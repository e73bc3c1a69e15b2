"""Identify the software that computed a trial, so that one result never mixes trials from different software."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

import models
import rules


@cache
def software() -> dict[str, str]:
    """Identify this software.

    `engine` is a digest of the models' and rules' source, which can change within a version.
    """
    digest = hashlib.sha256()
    for package in (models, rules):
        folder = Path(package.__path__[0])
        for name in sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.py")):
            digest.update(name.encode() + (folder / name).read_text(encoding="utf-8").encode())
    versions = {name: version(name) for name in ("prop-trial", "numpy", "scipy", "numba")}
    return versions | {"engine": digest.hexdigest()[:16]}
