"""Read a trial folder and analyse it at a cut."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import filterfalse
from pathlib import Path

from app.intake.checks.errors import check_trial
from app.intake.checks.warnings import is_missing_record
from app.intake.folders import TrialFolder, load_folder
from app.intake.tables.rows import Batch
from app.intake.values.times import in_words, read_time
from app.problems import InvalidInputError, Problem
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
        warnings = (*_warnings_at_cut(folder, data), *_changes_after_cut(folder, history))
        return cls(protocol, data, history, chosen, warnings)

    def run(self, seed: int, options: Options) -> Analysis:
        return analyse(self.protocol, self.data, self.history, self.kind, seed, options)


def _warnings_at_cut(folder: TrialFolder, cut: DataAtCut) -> Iterator[Problem]:
    """An analysis lacks only the records that were due by its cut, however long ago that was."""
    yield from filterfalse(is_missing_record, folder.warnings)
    seen = {table: {str(i): record for i, record in enumerate(rows)} for table, rows in cut.data.tables().items()}
    yield from filter(is_missing_record, check_trial(Batch(), seen, folder.protocol, min(cut.cut, datetime.now(UTC))))


def _changes_after_cut(folder: TrialFolder, at_cut: ArmHistory) -> Iterator[Problem]:
    for arm in folder.history.arms:
        if arm not in at_cut.arms:
            cause = f"{arm.arm} opens or closes at or after the cut, so this analysis takes it as it was before"
            yield Problem(cause, "arms.csv", severity="warning")
