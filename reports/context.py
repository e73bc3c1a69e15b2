"""What a report says that is neither in the data nor in the analysis: where it comes from, and what came before."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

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
class ReportContext:
    """A folder's analysis gives only the first two and `versions`; the service knows the rest.

    `previous` are the adopted analyses. They and `allocations` are oldest first. `on_treatment` lists, by arm, the
    patients with doses still to come. `open_queries` is the number of unanswered data queries.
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

    def without_results(self) -> "ReportContext":
        """For documents that blinded people read. An amendment's reason is free text, and may quote a result."""
        amended = None if self.amended_reason is None else ""
        return replace(self, amended_reason=amended, previous=(), allocations=(), on_treatment={})
