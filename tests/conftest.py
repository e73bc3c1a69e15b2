import os
from pathlib import Path

import pytest
from hypothesis import settings

from app.reference import TRIAL_FOLDERS
from tests.support.command import prop as prop

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """Other people's data, which is kept beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the public reference data in ../shared")
    return folder


@pytest.fixture(scope="session")
def trials():
    """The simulated trial folders: toxic-arms, saturable and weak-effect."""
    return TRIAL_FOLDERS
