import os
import sys

import pytest

from app.cli.main import main
from tests.support.harness import database_url, make_unit, unit

__all__ = ["database_url", "make_unit", "unit"]


@pytest.fixture
def prop(monkeypatch, capsys):
    """Run a command in this process, with these settings and no others. Returns (status, output, errors)."""

    def run(*arguments, **settings):
        with monkeypatch.context() as patch:
            for name in [name for name in os.environ if name.startswith("PROP_")]:
                patch.delenv(name)
            for name, value in settings.items():
                patch.setenv(f"PROP_{name.upper()}", str(value or ""))
            patch.setattr(sys, "argv", ["prop", *map(str, arguments)])
            patch.setattr("app.operations.logs.log_to_standard_error", lambda **_: None)
            with pytest.raises(SystemExit) as exit:
                main()
        return exit.value.code, *capsys.readouterr()

    return run
