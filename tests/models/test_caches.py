import os
import subprocess
import sys
from itertools import count
from pathlib import Path

import pytest

from models.caches import kept_on_disk, provide_cache_folder

# Root can write anywhere and has an account, so both are taken away by hand.
WITH_NOWHERE_TO_WRITE = """
import pwd
from numba.core import caching

def no_account(uid):
    raise KeyError(uid)

pwd.getpwuid = no_account
caching.CacheImpl._locator_classes = []

import numpy as np
import models.pkpd.fit
from models.quadrature.cubic import resample_rows

assert resample_rows(np.ones((1, 4, 1)), np.arange(4.0)[None], np.zeros((1, 1))).item() == 1

import models.nuts
import pytensor

print(pytensor.config.base_compiledir)
"""


@pytest.mark.parametrize("home_is_usable", [True, False])
def test_a_private_folder_stands_in_for_a_home_that_cannot_be_written(tmp_path, monkeypatch, home_is_usable):
    home = tmp_path / "home"
    home.mkdir() if home_is_usable else home.touch()  # a file stops even root
    monkeypatch.setattr(os, "environ", {"HOME": str(home)})
    folder = provide_cache_folder()
    if home_is_usable:
        assert (folder, os.environ) == (home / ".cache", {"HOME": str(home)})
    else:
        assert folder == Path(os.environ["XDG_CACHE_HOME"]) and folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("unwritable", [(), ("HOME", "XDG_CACHE_HOME")], ids=["no home", "read-only home"])
def test_the_models_load_as_a_library_where_no_cache_can_be_written(tmp_path, unwritable):
    (file := tmp_path / "file").touch()
    (temporary := tmp_path / "a, b").mkdir()
    environment = {"PATH": os.defpath, "TMPDIR": str(temporary)} | dict.fromkeys(unwritable, str(file))
    command, root = [sys.executable, "-c", WITH_NOWHERE_TO_WRITE], Path(__file__).parents[2]
    done = subprocess.run(command, env=environment, cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert Path(done.stdout.strip()).is_relative_to(temporary) and not any(temporary.iterdir())


@pytest.fixture
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "prop-trial"


def test_a_result_is_made_once_for_each_key_and_kept_private(cache_folder):
    make = count().__next__
    assert [kept_on_disk(key, make) for key in (b"a", b"b", b"a", b"b")] == [0, 1, 0, 1]
    assert [path.stat().st_mode & 0o777 for path in (cache_folder, *cache_folder.iterdir())] == [0o700, 0o600, 0o600]


@pytest.mark.parametrize("fault", ["changed", "cut short", "writable by others", "another's"])
def test_a_doubtful_file_is_not_loaded(cache_folder, monkeypatch, fault):
    kept_on_disk(b"a", lambda: "old")
    (path,) = cache_folder.iterdir()
    if fault == "writable by others":
        path.chmod(0o666)
    elif fault == "another's":
        monkeypatch.setattr(os, "getuid", lambda: path.stat().st_uid + 1)
    else:
        path.write_bytes(path.read_bytes().replace(b"old", b"odd") if fault == "changed" else path.read_bytes()[:-3])
    assert kept_on_disk(b"a", lambda: "new") == "new"


def test_a_cache_that_cannot_be_written_costs_no_result(cache_folder):
    cache_folder.touch()
    assert kept_on_disk(b"a", lambda: "made") == "made"
