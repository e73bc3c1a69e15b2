"""Stores and reads a run's result, its reports and the chair's letter, and copies the PDFs to the data folder."""

import logging
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter
from sqlmodel import Session, col, select

from app.db.tables import DocumentRow, ResultRow, RunRow
from app.service._store.trial import WritableTrial
from app.service.chain import sha256
from app.service.core import Service
from models.pkpd.results import FitDiagnostics
from rules.analysis.result import Analysis

DocumentKind = Literal["closed", "open", "letter"]

DIAGNOSTICS = TypeAdapter(FitDiagnostics)

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Document:
    file_name: str
    pdf: bytes


def file_name(run: RunRow, kind: DocumentKind) -> str:
    return f"{run.trial_id}-analysis-{run.analysis_number}-run-{run.id}-{kind}.pdf"


def latest(session: Session, run_id: int, kind: DocumentKind) -> DocumentRow | None:
    query = select(DocumentRow).filter_by(run_id=run_id, kind=kind).order_by(col(DocumentRow.revision).desc())
    return session.exec(query.limit(1)).first()


def store(trial: WritableTrial, run: RunRow, kind: DocumentKind, pdf: bytes, revision: int = 1) -> dict[str, str]:
    """Store a revision of a document, and return its digest for the audit entry."""
    trial.session.add(DocumentRow(run_id=run.id, kind=kind, revision=revision, trial_id=trial.id, pdf=pdf))
    return {f"{kind}_sha256": sha256(pdf)}


def keep_copy(service: Service, run: RunRow, kind: DocumentKind, pdf: bytes) -> None:
    """Write a copy of a PDF to the data folder, after the commit. The database holds the copy of record."""
    path = service.settings.data_dir / "reports" / run.trial_id / file_name(run, kind)
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".new-") as folder:
            draft = Path(folder, path.name)
            draft.touch(mode=0o600)
            draft.write_bytes(pdf)
            draft.replace(path)
    except OSError as error:
        _log.warning("Could not write %s: %s", path, error.strerror)


def result_of(session: Session, run_id: int | None) -> Analysis | None:
    content = session.exec(select(ResultRow.content).where(ResultRow.run_id == run_id)).first()
    return Analysis.model_validate_json(content) if content else None


def with_diagnostics(content: str, diagnostics: str | None) -> Analysis:
    """Parse a stored result, and attach the PK/PD fit's diagnostics, which are stored apart."""
    points = DIAGNOSTICS.validate_json(diagnostics) if diagnostics else None
    return Analysis.model_validate_json(content).model_copy(update={"diagnostics": points})
