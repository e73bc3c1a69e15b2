"""An analysis of a trial folder, and the files that it leaves."""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from app.intake.folders import TrialFolder, load_folder
from app.intake.times import in_words, read_time
from app.problems import InvalidInputError, Problem
from app.versions import software_versions
from rules.analysis.evidence import Options
from rules.analysis.result import Analysis
from rules.analysis.run import analyse
from rules.arms import ArmHistory
from rules.cut import DataAtCut, at_cut
from rules.protocol import Protocol
from rules.schedule import Kind, enrolment_has_ended


@dataclass(frozen=True)
class FolderAnalysis:
    protocol: Protocol
    data: DataAtCut
    history: ArmHistory
    kind: Kind
    data_warnings: tuple[Problem, ...]

    @classmethod
    def prepare(cls, path: Path, cut: str | None = None, kind: str | None = None) -> "FolderAnalysis":
        """Read and check the folder. Raises InvalidInputError."""
        folder = load_folder(path, datetime.now(UTC))
        protocol, latest = folder.protocol, folder.data.latest_time()
        if latest is None:
            raise InvalidInputError([Problem("has no patients yet, so there is nothing to analyse", "patients.csv")])
        data = at_cut(folder.data, latest if cut is None else read_time(cut, protocol, "--cut"))
        if not data.data.patients:
            first = in_words(min(patient.randomised_at for patient in folder.data.patients))
            cause = f"is before the first patient was randomised ({first})"
            raise InvalidInputError([Problem(cause, column="--cut", value=cut)])
        history = folder.history.before(data.cut, protocol)
        ended = enrolment_has_ended(protocol, history, len(data.data.patients))
        chosen = Kind(kind) if kind else Kind.FINAL if ended else Kind.INTERIM
        return cls(protocol, data, history, chosen, (*folder.warnings, *_changes_after_cut(folder, history)))

    def run(self, seed: int, options: Options) -> Analysis:
        return analyse(self.protocol, self.data, self.history, self.kind, seed, options)


def _changes_after_cut(folder: TrialFolder, at_cut: ArmHistory) -> Iterator[Problem]:
    for arm in folder.history.arms:
        if arm not in at_cut.arms:
            cause = f"{arm.arm} opens or closes at or after the cut, so this analysis takes it as it was before"
            yield Problem(cause, "arms.csv", severity="warning")


class ReportWriter:
    """Making one checks the folder, the key and the PDF libraries, so that none fails after a long analysis."""

    def __init__(self, folder: Path) -> None:
        from app.keys import signing_key
        from app.settings import read_settings
        from reports.rendering import require_libraries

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
        from reports.closed import closed_report
        from reports.context import ReportContext
        from reports.open import open_report
        from reports.signing import seal

        now = datetime.now(UTC)
        context = ReportContext(now, self._key.self_signed, versions=software_versions())
        reports = {
            "closed-report.pdf": closed_report(job.protocol, job.data, analysis, context),
            "open-report.pdf": open_report(job.protocol, job.data, job.kind, context),
        }
        files = {name: seal(pdf, self._key, now, self._settings.timestamp_url) for name, pdf in reports.items()}
        files["analysis.json"] = json.dumps(analysis.document(), indent=2, allow_nan=False).encode()
        try:
            for name, content in files.items():
                (self._folder / name).write_bytes(content)
        except OSError as error:
            raise self._unwritable(error.strerror) from None
        return [self._folder / name for name in files]

    def _unwritable(self, cause: str | None) -> InvalidInputError:
        return InvalidInputError([Problem(f"cannot be written to: {cause}", column="--out", value=str(self._folder))])
