from pathlib import Path

from models.pkpd import compiling


def test_every_file_with_compiled_code_is_watched_for_changes():
    folder = Path(compiling.__file__).parent
    compiled = {
        path.stem for path in folder.glob("*.py") if "numba" in (text := path.read_text()) or "compiling import" in text
    }
    assert compiled == set(compiling._COMPILED_MODULES)
