"""Exports the audit trail, and verifies the database against it."""

from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel
from sqlalchemy import select as select_columns
from sqlmodel import Session, col, select

from app.db.tables import AuditRow, DocumentRow, TrialRow
from app.service._store.ledger import entry_of, head_of
from app.service._store.records import RECORDS, audited_versions
from app.service._store.row_digests import stored_row_digests
from app.service._store.trial import no_such_trial, reading, writing
from app.service._text import LARGEST_ID, is_trial_id
from app.service.access import Actor, Permission
from app.service.chain import INSTALLATION, Entry, Export, Head, broken_links, missing_heads
from app.service.core import Service
from reports.errors import SigningError
from rules.records import RECORD_TYPES

_MOST_FINDINGS = 200
_KEYED_BY_PATIENT = {"draws", *RECORD_TYPES}


class Verdict(BaseModel):
    """The result of verifying an audit chain. `reports` counts the sealed reports that it was checked against."""

    chain: str
    intact: bool
    head: Head
    reports: int
    findings: list[str]


def export_trail(
    service: Service,
    actor: Actor,
    trial_id: str | None,
    after: int = 0,
    limit: int | None = None,
    *,
    blinded: bool = False,
) -> Export:
    """A trial's entries, with the parts that the actor may see. Without a trial, those about users and logins.

    `blinded` leaves out the closed parts even so, for an export that will be handed on.
    """
    if trial_id is None:
        actor.require(Permission.MANAGE_USERS, None)
        with service.database.reading() as session:
            return _export(session, INSTALLATION, after, limit, data=False, closed=False)
    actor.require(Permission.READ_AUDIT, trial_id)
    if closed := actor.may(Permission.READ_RESULTS, trial_id) and not blinded:
        with writing(service, actor, trial_id) as held:
            held.audit("closed.read", {"what": "audit trail"})
    with reading(service, trial_id) as trial:
        data = actor.may(Permission.READ_RECORDS, trial_id)
        return _export(trial.session, trial_id, after, limit, data=data, closed=closed)


def verify_trail(
    service: Service, actor: Actor, trial_id: str | None, reports: Mapping[str, bytes] | None = None
) -> Verdict:
    """Verify the hash chain, every stored row against the chain, and the chain against the heads in sealed reports.

    Someone who can rewrite the chain can also remove the stored reports, so pass `reports` that were kept elsewhere, by
    name. The findings name rows and entries, never their values.
    """
    actor.require(Permission.READ_AUDIT if trial_id else Permission.MANAGE_USERS, trial_id)
    if trial_id and not is_trial_id(trial_id):
        raise no_such_trial()
    chain = trial_id or INSTALLATION
    with service.database.reading() as session:
        head = head_of(session, chain)
        if trial_id and not (head.sequence or reports or session.get(TrialRow, trial_id)):
            raise no_such_trial()
        reader = _ChainReader()
        findings = list(broken_links(chain, reader.entries(session, chain))) + reader.unreadable
        rows = dict(stored_row_digests(session, chain)) | (_stored_versions(session, trial_id) if trial_id else {})
        findings += _row_mismatches(rows, reader.rows, name_patients=actor.may(Permission.READ_RECORDS, trial_id))
        kept = dict(reports or {})
        if trial_id:
            stored = select(DocumentRow).filter_by(trial_id=trial_id, kind="open")
            kept |= {f"the stored open report of run {row.run_id}": row.pdf for row in session.exec(stored)}
            findings += missing_heads(_hashes(session, INSTALLATION), reader.installation_heads)
    heads, faults = _stated_heads(service, kept)
    findings += [*faults, *missing_heads(reader.hashes, heads)]
    return Verdict(chain=chain, intact=not findings, head=head, reports=len(heads), findings=findings[:_MOST_FINDINGS])


def verify_export(export: Export, reports: Mapping[str, bytes] | None = None) -> Verdict:
    """Verify a whole export, redacted or not. A report's seal must be intact, but its certificate is not checked."""
    heads, faults = _stated_heads(None, reports or {})
    hashes = {entry.sequence: entry.hash for entry in export.entries}
    anchors = [("the export's own head", export.head)] if export.head.sequence else []
    findings = [*broken_links(export.chain, export.entries), *faults, *missing_heads(hashes, anchors + heads)]
    return Verdict(
        chain=export.chain,
        intact=not findings,
        head=export.head,
        reports=len(heads),
        findings=findings[:_MOST_FINDINGS],
    )


def list_chains(service: Service, actor: Actor) -> list[str]:
    """The id of every trial that has a row or an entry, for the operator's check of them all."""
    actor.require(Permission.READ_AUDIT, None)
    with service.database.reading() as session:
        found = {*session.exec(select(TrialRow.id)), *session.exec(select(AuditRow.chain).distinct())}
    return sorted(found - {INSTALLATION})


class _ChainReader:
    """Reads an audit chain once, and collects the rows that its entries say the database should hold."""

    def __init__(self) -> None:
        self.hashes: dict[int, str] = {}
        self.rows: dict[str, Any] = {}
        self.installation_heads: list[tuple[str, Head]] = []
        self.unreadable: list[str] = []

    def entries(self, session: Session, chain: str) -> Iterator[Entry]:
        query = select(AuditRow).filter_by(chain=chain).order_by(col(AuditRow.sequence))
        for row in session.exec(query.execution_options(yield_per=50)):
            try:
                entry = entry_of(row, data=True, closed=True)
                self._note(entry)
            except (ValueError, KeyError, TypeError):
                self.unreadable.append(f"Entry {row.sequence} cannot be read.")
            else:
                yield entry

    def _note(self, entry: Entry) -> None:
        self.hashes[entry.sequence] = entry.hash
        self.rows |= (entry.closed or {}).get("rows", {})
        for place, held in audited_versions(entry.details, entry.data or {}):
            self.rows[_version_name(*place, entry.sequence)] = held
        if (head := entry.details.get("installation")) and head["sequence"]:
            source = f"this trial's entry {entry.sequence}, of the installation's chain,"
            self.installation_heads.append((source, Head(**head)))


def _export(session: Session, chain: str, after: int, limit: int | None, *, data: bool, closed: bool) -> Export:
    query = select(AuditRow).where(AuditRow.chain == chain, AuditRow.sequence > min(max(after, 0), LARGEST_ID))
    query = query.order_by(col(AuditRow.sequence)).limit(None if limit is None else min(max(limit, 0), LARGEST_ID))
    entries = [entry_of(row, data=data, closed=closed) for row in session.exec(query.execution_options(yield_per=50))]
    return Export(chain=chain, head=head_of(session, chain), entries=entries)


def _hashes(session: Session, chain: str) -> dict[int, str]:
    return dict(session.exec(select(AuditRow.sequence, AuditRow.hash).filter_by(chain=chain)).all())


def _version_name(table: str, key: str, version: int, sequence: int) -> str:
    return f"{table}/{key}/version {version} (entry {sequence})".replace("\t", " ")


def _stored_versions(session: Session, trial_id: str) -> dict[str, Any]:
    rows = session.connection().execute(select_columns(RECORDS).where(RECORDS.c.trial_id == trial_id))
    return {_version_name(r.table_name, r.key, r.version, r.audit_sequence): (r.patient_id, r.content) for r in rows}


def _row_mismatches(stored: Mapping[str, Any], audited: Mapping[str, Any], *, name_patients: bool) -> Iterator[str]:
    for name in {**audited, **stored}:
        table = name.partition("/")[0]
        row = f"A row of {table}" if table in _KEYED_BY_PATIENT and not name_patients else f"The row {name}"
        if name not in stored:
            yield f"{row} was removed."
        elif name not in audited:
            yield f"{row} has no audit entry."
        elif stored[name] != audited[name]:
            yield f"{row} was edited: it differs from its audit entry."


def _stated_heads(service: Service | None, reports: Mapping[str, bytes]) -> tuple[list[tuple[str, Head]], list[str]]:
    """Read the audit head from each sealed report. Also returns a finding for each report that cannot be trusted."""
    heads: list[tuple[str, Head]] = []
    faults: list[str] = []
    if not reports:
        return heads, faults
    from app.keys import trusted_certificates
    from reports.signing import stated_hashes, verify

    trusted = trusted_certificates(service.settings) if service else []
    for name, pdf in reports.items():
        try:
            if service and not (found := verify(pdf, trusted)).trusted:
                raise SigningError(found.verdict)
            if (head := stated_hashes(pdf).audit_head) is None:
                raise SigningError("It carries no audit head.")
            heads.append((name, Head(sequence=head.sequence, hash=head.hash)))
        except SigningError as error:
            faults.append(f"Cannot rely on {name}. {error}")
    return heads, faults
