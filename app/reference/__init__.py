"""The simulated trials that ship: three with which an installed copy checks itself, and the worked example."""

from pathlib import Path

TRIAL_FOLDERS = Path(__file__).parent / "trials"
EXAMPLE_FOLDER = Path(__file__).parent / "example"
