"""A report's context holds what neither the data nor the analysis does: its provenance and the trial's history."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

from reports.protocol_changes import ProtocolChange
from rules.analysis.result import Analysis


@dataclass(frozen=True)
class AuditHead:
    """The newest entry of the audit trail when the report was made."""

    sequence: int
    hash: str


@dataclass(frozen=True)
class AllocationPoint:
    """The probabilities that came into force at `at`, when `enrolled` patients had been randomised."""

    at: datetime
    enrolled: int
    probabilities: Mapping[str, float]


@dataclass(frozen=True)
class Access:
    """Someone who can read, or has read, closed results."""

    name: str
    role: str


@dataclass(frozen=True)
class Amendment:
    """A version of the protocol, and how it differs from the one before. `chair` approved it, if anyone had to."""

    version: int
    at: datetime
    reason: str | None
    chair: str | None
    changes: Sequence[ProtocolChange]


@dataclass(frozen=True)
class ReportContext:
    """The provenance and history that a report prints. A folder's analysis gives only the first two and `versions`.

    `previous` are the adopted analyses. They and `allocations` are oldest first. `on_treatment` lists, by arm, the
    patients with doses still to come. `open_queries` is the number of unanswered data queries. `amendments` are those
    since the last adopted analysis. `suspended` are the arms that a safety check or the chair's order keeps suspended.
    """

    generated_at: datetime
    self_signed: bool
    analysis_number: int | None = None
    run_id: str | int | None = None
    protocol_version: int | None = None
    audit_head: AuditHead | None = None
    provisional: bool = False
    amended_reason: str | None = None
    previous: Sequence[Analysis] = ()
    allocations: Sequence[AllocationPoint] = ()
    access: Sequence[Access] = ()
    on_treatment: Mapping[str, Sequence[str]] = field(default_factory=dict)
    open_queries: int | None = None
    versions: Mapping[str, str] = field(default_factory=dict)
    amendments: Sequence[Amendment] = ()
    suspended: Sequence[str] = ()

    def without_results(self) -> "ReportContext":
        """Strip the context for blinded readers. An amendment's reason goes too, since free text may quote a result."""
        amended = None if self.amended_reason is None else ""
        return replace(self, amended_reason=amended, previous=(), allocations=(), on_treatment={}, suspended=())
