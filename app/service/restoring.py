"""What the service does with a database that has just been filled from a backup."""

from collections.abc import Mapping
from typing import Any

from sqlmodel import col, select

from app.db.tables import DocumentRow, RunRow
from app.service._store import documents
from app.service._store.ledger import audited
from app.service.access import Actor
from app.service.chain import INSTALLATION
from app.service.core import Service


def rewrite_report_copies(service: Service) -> None:
    """Fill the data folder's `reports/` with each document's latest revision."""
    query = select(RunRow, DocumentRow).join(DocumentRow).order_by(col(DocumentRow.revision))
    with service.database.reading() as session:
        for run, document in session.exec(query.execution_options(yield_per=20)):
            documents.keep_copy(service, run, document.kind, document.pdf)  # type: ignore[arg-type]


def record_restore(service: Service, actor: Actor, details: Mapping[str, Any]) -> None:
    """Record a restore in the audit trail, since everything that was written after the backup is lost."""
    with audited(service, INSTALLATION, actor) as ledger:
        ledger.audit("backup.restored", details)
