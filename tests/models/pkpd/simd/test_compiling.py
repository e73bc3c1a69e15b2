import pytest

from models.pkpd.simd import compiling


def test_every_file_with_compiled_code_is_watched_for_changes():
    compiled = {
        path.relative_to(compiling._PACKAGE).as_posix()
        for path in compiling._PACKAGE.rglob("*.py")
        if "numba" in (text := path.read_text()) or "compiling import" in text
    }
    assert compiled == set(compiling._COMPILED_SOURCES)


def test_a_watched_file_that_has_moved_is_an_error(monkeypatch):
    monkeypatch.setattr(compiling, "_COMPILED_SOURCES", ("moved.py",))
    with pytest.raises(FileNotFoundError):
        compiling._source_digest.__wrapped__()
