from pathlib import Path

from numba.core import caching

from models.pkpd import compiling


def test_every_file_with_compiled_code_is_watched_for_changes():
    folder = Path(compiling.__file__).parent
    compiled = {
        path.stem for path in folder.glob("*.py") if "numba" in (text := path.read_text()) or "compiling import" in text
    }
    assert compiled == set(compiling._COMPILED_MODULES)


def test_code_still_compiles_where_no_cache_can_be_written(monkeypatch):
    def refuse(_locator):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)

    def doubled(x):
        return 2 * x

    compiled = compiling.kernel(doubled)
    assert compiled(2.0) == 4.0 and compiled.stats.cache_path is None
