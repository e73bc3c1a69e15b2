import json
from datetime import UTC, datetime

import pytest

from app.intake.folders import load_folder


@pytest.fixture(scope="session")
def example(trials):
    """Gives a trial folder with its cut and its expected analysis."""

    def load(name="toxic-arms"):
        expected = json.loads((trials / name / "expected.json").read_text())
        return load_folder(trials / name, datetime.now(UTC)), datetime.fromisoformat(expected["cut"]), expected

    return load
