from tests.support.harness import database_url, make_unit, unit

__all__ = ["database_url", "make_unit", "unit"]
