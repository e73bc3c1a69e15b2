"""The audit trail's format: how an entry is hashed, and how a chain is checked without the database.

An entry has three parts. `details` are for every reader. `data` holds patients' values, and `closed` what only the
unblinded may see. The hash covers the last two through their own digests, so an export can leave them out and still be
checked. Each holds 128 random bits, so that its digest cannot be matched by guessing, nor be told from an empty one's.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

from pydantic import BaseModel

INSTALLATION = "#installation"
GENESIS = "0" * 64

canonical = json.JSONEncoder(sort_keys=True, separators=(",", ":"), allow_nan=False).encode


def sha256(content: str | bytes) -> str:
    return hashlib.sha256(content.encode(errors="surrogatepass") if isinstance(content, str) else content).hexdigest()


def timestamp(time: datetime) -> str:
    return time.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


class Head(BaseModel):
    """The sequence number and hash of a chain's last entry."""

    sequence: int
    hash: str


class Entry(BaseModel):
    """One entry of the audit trail. `data` and `closed` are null where the reader may not see them."""

    sequence: int
    at: str
    actor: str
    action: str
    details: dict[str, Any]
    data: dict[str, Any] | None = None
    closed: dict[str, Any] | None = None
    data_digest: str
    closed_digest: str
    previous_hash: str
    hash: str


class Export(BaseModel):
    """Entries in order, and the chain's head at the time. `chain` is a trial's id, or `#installation`."""

    chain: str
    head: Head
    entries: list[Entry]


def entry_hash(chain: str, entry: Entry) -> str:
    fields = (entry.sequence, entry.at, entry.actor, entry.action, entry.details)
    return sha256(canonical([chain, *fields, entry.data_digest, entry.closed_digest, entry.previous_hash]))


def broken_links(chain: str, entries: Iterable[Entry]) -> Iterator[str]:
    """Describe each missing, misplaced or altered entry of a chain that should start at entry 1."""
    previous = Head(sequence=0, hash=GENESIS)
    for entry in entries:
        if entry.sequence != previous.sequence + 1:
            yield f"Entries are missing: {entry.sequence} follows {previous.sequence}."
        elif entry.previous_hash != previous.hash:
            yield f"Entry {entry.sequence} does not follow from the entry before it."
        parts = ((entry.data, entry.data_digest), (entry.closed, entry.closed_digest))
        try:
            intact = entry_hash(chain, entry) == entry.hash and all(
                part is None or sha256(canonical(part)) == digest for part, digest in parts
            )
        except ValueError:
            intact = False
        if not intact:
            yield f"Entry {entry.sequence} was changed."
        previous = Head(sequence=entry.sequence, hash=entry.hash)


def missing_heads(hashes: Mapping[int, str], heads: Iterable[tuple[str, Head]]) -> Iterator[str]:
    """Check that a chain contains each head that was kept elsewhere. Each head comes with the name of its source."""
    for source, head in heads:
        if head.sequence not in hashes:
            yield f"The chain was cut short: {source} carries entry {head.sequence}, which is not in it."
        elif hashes[head.sequence] != head.hash:
            yield f"The chain was rewritten: entry {head.sequence} is not the one that {source} carries."
