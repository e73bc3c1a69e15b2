"""The fit of the fault study. It has a module to itself, since each new child of a worker must import it."""

import os
import time
from dataclasses import replace
from pathlib import Path

from rules.analysis.evidence import Options
from tests.support.stand_ins import Script

HANGS = "Hangs, and writes its process's id to "


def slow_script(protocol, patients, seed, effort):
    if protocol.title.startswith(HANGS):
        Path(protocol.title.removeprefix(HANGS)).write_text(str(os.getpid()))
        time.sleep(3600)
    time.sleep(0.2)
    return Script(futile={"r2"})(protocol, patients, seed, effort)


OPTIONS = replace(Options.bare(estimator=slow_script), details=True)
