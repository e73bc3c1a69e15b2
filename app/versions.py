"""The versions of the software, and the processor, that a result depends on."""

import platform
import re
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

_PACKAGES = ("prop-trial", "numpy", "scipy", "numba", "llvmlite", "pymc", "pytensor", "nutpie", "weasyprint", "pyhanko")


def software_versions() -> dict[str, str]:
    machine = {"python": platform.python_version(), "processor": _processor()}
    return {name: version(name) for name in _PACKAGES} | machine


def _processor() -> str:
    """Name the processor, whose vector instructions decide the order of a sum and so its last digits."""
    model = platform.processor()
    with suppress(OSError):
        if found := re.search(r"^model name\s*:\s*(.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            model = found[1].strip()
    return " ".join(dict.fromkeys(filter(None, (platform.machine(), model))))
