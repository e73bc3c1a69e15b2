"""An audited transaction commits its writes and their audit entries together, or not at all."""

import json
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pydantic_core import to_jsonable_python
from sqlalchemy import bindparam, event
from sqlmodel import Session, col, select

from app.db.tables import AuditRow
from app.service._store.row_digests import needs_digest, row_digest
from app.service.access import Actor
from app.service.chain import GENESIS, Entry, Head, canonical, entry_hash, sha256, timestamp
from app.service.core import Service

_LAST_ENTRY = (
    select(AuditRow.sequence, AuditRow.hash)
    .where(AuditRow.chain == bindparam("chain"))
    .order_by(col(AuditRow.sequence).desc())
    .limit(1)
)


def head_of(session: Session, chain: str) -> Head:
    """The sequence number and hash of a chain's last entry."""
    sequence, digest = session.connection().execute(_LAST_ENTRY, {"chain": chain}).first() or (0, GENESIS)
    return Head(sequence=sequence, hash=digest)


def entry_of(row: AuditRow, *, data: bool, closed: bool) -> Entry:
    return Entry(
        sequence=row.sequence,
        at=timestamp(row.at),
        actor=row.actor,
        action=row.action,
        details=json.loads(row.details),
        data=json.loads(row.data) if data else None,
        closed=json.loads(row.closed) if closed else None,
        data_digest=row.data_digest,
        closed_digest=row.closed_digest,
        previous_hash=row.previous_hash,
        hash=row.hash,
    )


@dataclass(frozen=True)
class _Draft:
    actor: str
    action: str
    details: dict[str, Any]
    data: str
    closed: dict[str, Any]


class Ledger:
    """Collects the audit entries of one transaction, and appends them to the hash chain when it ends.

    Blinded readers see every entry's action and details, and can count entries, so none of these may depend on a
    result. Anything that does, such as a suspension, goes in `closed` of an entry that is written whatever the result.
    """

    def __init__(self, service: Service, session: Session, chain: str, actor: Actor) -> None:
        self.service, self.session, self.chain, self.actor = service, session, chain, actor
        self.now = service.now()
        self._head = head_of(session, chain)
        self._drafts: list[_Draft] = []
        self._written: dict[int, Any] = {}
        event.listen(session, "before_flush", self._note_writes)

    def audit(
        self,
        action: str,
        details: Mapping[str, Any] | None = None,
        *,
        data: Mapping[str, Any] | None = None,
        closed: Mapping[str, Any] | None = None,
        by: Actor | None = None,
    ) -> int:
        """Add an entry, and return its sequence number."""
        text = canonical(to_jsonable_python(_salted(data)))
        plain = to_jsonable_python(dict(details or {}))
        self._drafts.append(_Draft((by or self.actor).name, action, plain, text, to_jsonable_python(_salted(closed))))
        return self._head.sequence + len(self._drafts)

    def _note_writes(self, session: Session, *_: object) -> None:
        self._written |= {id(row): row for row in (*session.new, *session.dirty) if needs_digest(row)}

    def _close(self) -> None:
        self.session.flush()
        if self._written:
            if not self._drafts:
                raise RuntimeError("A write has no audit entry.")
            self._drafts[-1].closed["rows"] = dict(map(row_digest, self._written.values()))
        rows = []
        for draft in self._drafts:
            closed = canonical(draft.closed)
            entry = Entry(
                sequence=self._head.sequence + 1,
                at=timestamp(self.now),
                actor=draft.actor,
                action=draft.action,
                details=draft.details,
                data_digest=sha256(draft.data),
                closed_digest=sha256(closed),
                previous_hash=self._head.hash,
                hash="",
            )
            self._head = Head(sequence=entry.sequence, hash=entry_hash(self.chain, entry))
            texts = {"details": canonical(draft.details), "data": draft.data, "closed": closed}
            rows.append(dict(entry) | texts | {"chain": self.chain, "at": self.now, "hash": self._head.hash})
        if rows:
            self.session.connection().execute(AuditRow.metadata.tables["audit_entries"].insert(), rows)


def _salted(part: Mapping[str, Any] | None) -> dict[str, Any]:
    return {**(part or {}), "salt": secrets.token_hex(16)}


@contextmanager
def audited(service: Service, chain: str, actor: Actor) -> Iterator[Ledger]:
    """Open a transaction that holds the write lock of one audit chain."""
    with service.database.writing(chain) as session:
        ledger = Ledger(service, session, chain, actor)
        yield ledger
        ledger._close()
