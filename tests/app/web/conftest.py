import pytest

from tests.support.harness import make_unit, unit  # noqa: F401


@pytest.fixture
def database_url():
    """The pages hold no SQL, so SQLite is enough."""
    return None
