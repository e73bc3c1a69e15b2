"""The `prop` fixture, which runs the command as a user would."""

import io
import json
import os
import shlex
import subprocess
import sys
from typing import NamedTuple

import pytest

from app.cli.main import main


class Finished(NamedTuple):
    status: int
    out: str
    err: str


class Prop:
    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, *arguments, stdin="", **settings):
        """Run the command in this process. A setting such as `data_dir=...` becomes PROP_DATA_DIR for this call."""
        with pytest.MonkeyPatch.context() as patch:
            for name, value in settings.items():
                patch.setenv(f"PROP_{name.upper()}", str(value or ""))
            patch.setattr(sys, "argv", ["prop", *map(str, arguments)])
            patch.setattr(sys, "stdin", io.StringIO(stdin))
            # The real one would take over this process's logging for all later tests.
            patch.setattr("app.operations.logs.log_to_standard_error", lambda **_: None)
            with pytest.raises(SystemExit) as ended:
                main()
        return Finished(ended.value.code or 0, *self._capsys.readouterr())

    def line(self, line, *more, status=(0,), **options):
        """Run a command line that must exit with one of `status`. Return its JSON, or else all that it printed."""
        done = self(*shlex.split(line), *more, **options)
        assert done.status in status, done.err
        return json.loads(done.out) if "--json" in line else done.out + done.err

    def in_subprocess(self, *arguments):
        """Run the command in a new process, for tests of start-up, encodings and child processes."""
        command = [sys.executable, "-m", "app.cli.main", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True)
        return Finished(done.returncode, done.stdout, done.stderr)


@pytest.fixture
def prop(tmp_path, monkeypatch, capsys):
    """The command, with `tmp_path / "data"` as its data folder and none of the developer's own settings."""
    for name in [name for name in os.environ if name.startswith("PROP_") and not name.startswith("PROP_TEST_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PROP_DATA_DIR", str(tmp_path / "data"))
    return Prop(capsys)
