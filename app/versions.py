"""The versions of the software that a result depends on."""

import platform
from importlib.metadata import version

_PACKAGES = ("prop-trial", "numpy", "scipy", "numba", "pymc", "nutpie", "weasyprint", "pyhanko")


def software_versions() -> dict[str, str]:
    return {name: version(name) for name in _PACKAGES} | {"python": platform.python_version()}
