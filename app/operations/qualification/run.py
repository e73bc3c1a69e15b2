"""Run every reference case, and write the report."""

import hashlib
import platform
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib.metadata import distributions
from pathlib import Path

from app.keys import signing_key
from app.operations.qualification import integrity, likelihoods, solver, trials
from app.operations.startup import installation_warnings
from app.problems import InvalidInputError, Problem
from app.settings import Settings
from app.versions import software_versions
from reports.qualification import Qualification, qualification_report
from reports.rendering import require_libraries
from reports.signing import seal


def qualify(
    settings: Settings, folder: Path | None, on_start: Callable[[str], object]
) -> tuple[Qualification, list[Path]]:
    """Run every case. Return the result, and the sealed PDF and the JSON, which are written after a failure too."""
    require_libraries()
    key, folder = signing_key(settings), folder or settings.data_dir / "qualification"
    with _writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    cases = []
    for reference in (*integrity.references(key), *solver.REFERENCES, *likelihoods.REFERENCES, *trials.references()):
        on_start(reference.title)
        cases.append(reference.run())
    result = Qualification(
        generated_at=datetime.now(UTC).replace(microsecond=0),
        system={"host": platform.node(), "platform": platform.platform(), "folder": str(Path(__file__).parents[3])},
        versions=software_versions(),
        packages=dict(sorted((each.name.lower(), each.version) for each in distributions() if each.name)),
        cases=cases,
        warnings=installation_warnings(settings),
    )
    document = result.model_dump_json(indent=2).encode()
    pdf = qualification_report(result, hashlib.sha256(document).hexdigest(), key.self_signed)
    stem = folder / f"qualification-{result.generated_at:%Y-%m-%dT%H%M%SZ}"
    if not key.has_expired(result.generated_at):  # or else the report is written with no seal, and says why
        pdf = seal(pdf, key, result.generated_at, settings.timestamp_url)
    files = {stem.with_suffix(".pdf"): pdf, stem.with_suffix(".json"): document}
    with _writing_to(folder):
        for path, content in files.items():
            path.write_bytes(content)
    return result, list(files)


@contextmanager
def _writing_to(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InvalidInputError([Problem(f"cannot be written to: {error.strerror}", str(folder))]) from None
