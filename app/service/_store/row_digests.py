"""Digests of stored rows. The audit trail keeps them, so that verification finds a row edited outside the service."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any

from sqlalchemy import inspect
from sqlmodel import Session, select

from app.db import tables as t
from app.service.chain import INSTALLATION, canonical, sha256, timestamp

# Named one by one, so that a column added later changes no earlier digest. Leases and reminders are left out.
_COLUMNS: Mapping[type[t.Row], str] = {
    t.UserRow: "name full_name email password_hash password_is_temporary disabled created_at",
    t.GrantRow: "user_id role trial_id granted_at revoked_at",
    t.TokenRow: "user_id digest kind label issued_by_admin created_at expires_at revoked_at",
    t.TrialRow: "registered_at protocol_version history enrolled_by_arm scheduled_through suspended "
    "awaiting_activation paused_by ended_at",
    t.ProtocolRow: "content author reason at",
    t.MappingRow: "content author reason at",
    t.AllocationRow: "at enrolled enrolment probabilities",
    t.DrawRow: "arm randomised_at recorded_at allocation_version probabilities uniform flags",
    t.AnalysisRow: "kind threshold cut seed status protocol_version run_id adopted_run_id amended_reason data_changed",
    t.SnapshotRow: "content",
    t.RunRow: "analysis_number kind cut provisional input_digest protocol_version history seed options amended_reason",
    t.ResultRow: "finished_at content diagnostics failure versions",
    t.DocumentRow: "pdf",
    t.SignatureRow: "user_name full_name meaning reason at",
    t.AdoptionRow: "chair at ruling",
    t.SafetyCheckRow: "queued_at",
    t.SafetyResultRow: "cut input_digest protocol_version history seed finished_at content versions",
    t.SuspensionRow: "ended_at ended_by reason",
    t.TreatmentRulingRow: "number arm stop standing user_name full_name meaning reason at",
    t.OrderLetterRow: "ruling_id pdf",
    t.ProposalRow: "base_version content author reason at",
    t.ProposalRulingRow: "approved user_name full_name meaning reason at",
    t.AcknowledgementRow: "at",
    t.QueryAnswerRow: "query_id patient_id query answer closes data_digest author at",
    t.ReleaseRow: "chair reason at",
    t.SecondFactorRow: "user_id secret last_step recovery_digests created_at confirmed_at revoked_at",
}
# Columns that a later revision added. Each counts only where it has a value, so earlier rows keep their digests.
_LATER_COLUMNS: Mapping[type[t.Row], str] = {t.DrawRow: "number record_key site covariates shares"}
_OF_THE_INSTALLATION = (t.UserRow, t.GrantRow, t.TokenRow, t.SecondFactorRow)


def needs_digest(row: Any) -> bool:
    """Whether a row is new, or has unflushed changes to the columns that its digest covers."""
    state = inspect(row)
    columns = _COLUMNS.get(type(row), "").split() + _LATER_COLUMNS.get(type(row), "").split()
    return any(state.pending or state.attrs[name].history.has_changes() for name in columns)


def row_digest(row: Any) -> tuple[str, str]:
    """Return a row's name, which is its table and primary key, and the SHA-256 of its audited columns."""
    name = "/".join([row.__tablename__, *(str(getattr(row, key.name)) for key in row.__table__.primary_key)])
    values = [_plain(getattr(row, column)) for column in _COLUMNS[type(row)].split()]
    later = {column: _plain(getattr(row, column)) for column in _LATER_COLUMNS.get(type(row), "").split()}
    values += [[column, value] for column, value in later.items() if value is not None]
    return name, sha256(canonical(values))


def stored_row_digests(session: Session, chain: str) -> Iterator[tuple[str, str]]:
    for table in _COLUMNS:
        if (table in _OF_THE_INSTALLATION) != (chain == INSTALLATION):
            continue
        query = select(table)
        if chain != INSTALLATION:
            query = query.filter_by(**{"id" if table is t.TrialRow else "trial_id": chain})
        yield from map(row_digest, session.exec(query.execution_options(yield_per=20)))


def _plain(value: Any) -> Any:
    if isinstance(value, datetime):
        return timestamp(value)
    return sha256(value) if isinstance(value, bytes) else value
