"""Write the result and the sealed reports of a folder's analysis."""

import json
import os
from datetime import UTC, datetime
from pathlib import Path

from app.folder.analysis import FolderAnalysis
from app.intake.files.writing import write_files
from app.keys import signing_key
from app.problems import InvalidInputError, Problem
from app.settings import read_settings
from app.versions import software_versions
from reports.closed import closed_report
from reports.context import ReportContext
from reports.open import open_report
from reports.rendering import require_libraries
from reports.signing import seal
from rules.analysis.result import Analysis


class ReportWriter:
    """Writes an analysis's files.

    It checks the folder, the key and the PDF libraries first, so none fails after a long fit.
    """

    def __init__(self, folder: Path) -> None:
        require_libraries()
        self._folder, self._settings = folder, read_settings()
        self._key = signing_key(self._settings)
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self._unwritable(error.strerror) from None
        if not os.access(folder, os.W_OK):
            raise self._unwritable("Permission denied")

    def write(self, job: FolderAnalysis, analysis: Analysis) -> list[Path]:
        now = datetime.now(UTC)
        context = ReportContext(now, self._key.self_signed, versions=software_versions())
        reports = {
            "closed-report.pdf": closed_report(job.protocol, job.data, analysis, context),
            "open-report.pdf": open_report(job.protocol, job.data, job.kind, context),
        }
        files = {name: seal(pdf, self._key, now, self._settings.timestamp_url) for name, pdf in reports.items()}
        files["analysis.json"] = json.dumps(analysis.document(), indent=2, allow_nan=False).encode()
        return write_files({self._folder / name: content for name, content in files.items()})

    def _unwritable(self, cause: str | None) -> InvalidInputError:
        return InvalidInputError([Problem(f"cannot be written to: {cause}", column="--out", value=str(self._folder))])
