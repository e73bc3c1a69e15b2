"""The tutorial's own commands, cut down to a few trials."""

import re
import shlex
from collections.abc import Iterator
from typing import NamedTuple

from tests.support.folders import ROOT

TUTORIAL = ROOT / "docs" / "tutorial.md"
# An option that is given twice takes its last value. Two trials cannot measure a rate under a half.
_FEW_TRIALS = {
    "calibrate": "--false-graduation 0.5 --null-trials 2 --alternative-trials 1 --confirm-trials 1 --workers 1",
    "design": "--trials 1 --sample-sizes 150 --workers 1",
    "analyse": "--effort quick",
    "demo": "--quick",
}


class Step(NamedTuple):
    """`program` is prop, cd or cp."""

    program: str
    arguments: list[str]
    status: int


def tutorial_steps() -> Iterator[Step]:
    """The tutorial says that its calibration exits 1, for too few trials."""
    for block in re.findall(r"```sh\n(.*?)```", TUTORIAL.read_text(encoding="utf-8"), re.DOTALL):
        for line in block.replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(line)
            fewer = _FEW_TRIALS.get(arguments[0], "") if program == "prop" else ""
            yield Step(program, [*arguments, *fewer.split()], int(arguments[0] == "calibrate"))
