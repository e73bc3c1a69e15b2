"""Which software computed a trial. Trials from different software must never be mixed in one result."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

import models
import rules


@cache
def software() -> dict[str, str]:
    """`engine` is a digest of the source of the models and the rules, which can change while a version does not."""
    digest = hashlib.sha256()
    for package in (models, rules):
        folder = Path(package.__path__[0])
        for name in sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.py")):
            digest.update(name.encode() + (folder / name).read_text(encoding="utf-8").encode())
    versions = {name: version(name) for name in ("prop-trial", "numpy", "scipy", "numba")}
    return versions | {"engine": digest.hexdigest()[:16]}
