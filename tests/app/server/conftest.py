from tests.support.harness import database_url, make_unit, unit  # noqa: F401
