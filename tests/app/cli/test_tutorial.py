import json
import re
import shutil
from pathlib import Path
from unittest.mock import Mock

import pytest

from app.reference import EXAMPLE_FOLDER
from tests.support.tutorial import TUTORIAL, tutorial_steps


def numbers_in(protocol):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", re.sub("#.*", "", protocol.read_text()))]


def test_the_tutorial_leads_to_a_design_report_and_a_signed_interim(prop, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The demo would take over this process's SIGTERM.
    monkeypatch.setattr("app.cli.demo.signal", Mock())
    printed = {}
    for program, arguments, status in tutorial_steps():
        if program == "prop":
            done = prop(*arguments, "--json")
            assert done.status == status, done.err
            printed[arguments[0]] = json.loads(done.out)
        else:
            {"cd": monkeypatch.chdir, "cp": shutil.copyfile}[program](*arguments)
        if program == "cd":
            # Some forty safety checks are most of a simulated trial's cost, and have their own tests.
            protocol = Path("protocol.yaml")
            protocol.write_text(protocol.read_text().replace("each_event: true", "each_event: false"))

    for named in re.findall(r"`([\w/-]+\.(?:pdf|yaml))`", TUTORIAL.read_text(encoding="utf-8")):
        assert Path(named).is_file(), named
    assert printed["check"]["errors"] == []
    assert numbers_in(Path("solved.yaml")) == pytest.approx(numbers_in(EXAMPLE_FOLDER / "protocol.yaml"), abs=0.01)
    assert printed["sampling"]["rse"]["cl"] < 5 < 30 < printed["sampling"]["rse"]["ec50"] < 50
    assert printed["calibrate"]["confirmed"] is False
    for analysis in (printed["analyse"], *printed["demo"]["analyses"]):
        decisions = {name: arm["decision"] for name, arm in analysis["arms"].items() if name != "control"}
        assert decisions == {"low": "continue", "middle": "continue", "high": "stop_safety"}
        assert (analysis["enrolled"], analysis["add_arm"]) == (75, "reserve")
    assert (printed["verify"]["status"], len(printed["verify"]["signatures"])) == ("trusted", 3)
    assert printed["verify"]["input_digest"] == printed["check"]["digest"]
