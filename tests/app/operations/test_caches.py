import os
from pathlib import Path

import pytest

from app.operations.caches import provide_cache_folder


@pytest.mark.parametrize("home_is_usable", [True, False])
def test_a_private_folder_stands_in_for_a_home_that_cannot_be_written(tmp_path, monkeypatch, home_is_usable):
    home = tmp_path / "home"
    home.mkdir() if home_is_usable else home.touch()  # a file stops even root
    monkeypatch.setattr(os, "environ", {"HOME": str(home)})
    provide_cache_folder()
    if home_is_usable:
        assert os.environ == {"HOME": str(home)}
    else:
        assert Path(os.environ["XDG_CACHE_HOME"]).stat().st_mode & 0o777 == 0o700
