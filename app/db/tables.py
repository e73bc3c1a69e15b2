"""The database's tables. They hold all of a trial, so that any write is one transaction.

The migrations add triggers, which refuse to delete any of it. Of users, grants, tokens, second factors, trials,
analyses and runs a row may change. Password attempts, simulations, emails and workers are no part of the record, and
have no trigger.
"""

from datetime import datetime
from typing import Any

from sqlalchemy import JSON, BigInteger, Index, MetaData, UniqueConstraint
from sqlmodel import Field, SQLModel, UTCDateTime

metadata = MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
    }
)


class Row(SQLModel):
    metadata = metadata


def _serial() -> Any:
    return Field(default=None, primary_key=True)


def _time(**options: Any) -> Any:
    return Field(sa_type=UTCDateTime, **options)


def _json(**options: Any) -> Any:
    return Field(sa_type=JSON, **options)


def _trial(**options: Any) -> Any:
    return Field(foreign_key="trials.id", **options)


class UserRow(Row, table=True):
    """A user's account. Its password is temporary while someone other than its owner knows it."""

    __tablename__ = "users"
    id: int = _serial()
    name: str = Field(unique=True)
    full_name: str
    email: str | None = None
    password_hash: str | None = None
    password_is_temporary: bool = False
    disabled: bool = False
    created_at: datetime = _time()


class GrantRow(Row, table=True):
    """A user's role in one trial, which need not be registered yet, or in all trials.

    Revoked grants are kept, because a user who was once unblinded may never take a blinded role.
    """

    __tablename__ = "grants"
    id: int = _serial()
    user_id: int = Field(foreign_key="users.id", index=True)
    role: str
    trial_id: str | None = None
    granted_at: datetime = _time()
    revoked_at: datetime | None = _time(default=None)


class TokenRow(Row, table=True):
    """A bearer token's SHA-256. One of kind `session` comes from a login, and is also a web session."""

    __tablename__ = "tokens"
    id: int = _serial()
    user_id: int = Field(foreign_key="users.id", index=True)
    digest: str = Field(unique=True)
    kind: str
    label: str
    issued_by_admin: bool
    created_at: datetime = _time()
    expires_at: datetime = _time()
    revoked_at: datetime | None = _time(default=None)


class SecondFactorRow(Row, table=True):
    """A user's authenticator app (TOTP), which counts from its confirmation until it is revoked.

    `secret` is encrypted. `last_step` is the time step of the last code used, and `recovery_digests` are the hashes of
    the recovery codes that are left.
    """

    __tablename__ = "second_factors"
    id: int = _serial()
    user_id: int = Field(foreign_key="users.id", index=True)
    secret: str
    last_step: int = 0
    recovery_digests: list[str] = _json(default_factory=list)
    created_at: datetime = _time()
    confirmed_at: datetime | None = _time(default=None)
    revoked_at: datetime | None = _time(default=None)


class PasswordAttemptRow(Row, table=True):
    """The count of consecutive wrong passwords for a name.

    The name is hashed, since people type passwords into that field.
    """

    __tablename__ = "password_attempts"
    name_digest: str = Field(primary_key=True)
    failures: int
    last_at: datetime = _time(index=True)


class TrialRow(Row, table=True):
    """A trial's present state.

    `suspended` gives, by arm, the last analysis that found it unsafe, or 0 if only a safety check or an order holds it.
    """

    __tablename__ = "trials"
    id: str = Field(primary_key=True)
    registered_at: datetime = _time()
    protocol_version: int
    history: str
    enrolled_by_arm: dict[str, int] = _json(default_factory=dict)
    scheduled_through: int = 0
    suspended: dict[str, int] = _json(default_factory=dict)
    awaiting_activation: list[str] = _json(default_factory=list)
    paused_by: list[str] = _json(default_factory=list)
    ended_at: datetime | None = _time(default=None)


class ProtocolRow(Row, table=True):
    __tablename__ = "protocols"
    trial_id: str = _trial(primary_key=True)
    version: int = Field(primary_key=True)
    content: str
    author: str
    reason: str | None
    at: datetime = _time()


class MappingRow(Row, table=True):
    """One version of a trial's mapping, as it was written."""

    __tablename__ = "mappings"
    trial_id: str = _trial(primary_key=True)
    version: int = Field(primary_key=True)
    content: str
    author: str
    reason: str | None
    at: datetime = _time()


class RecordRow(Row, table=True):
    """One version of a record. A retraction has no content. Who, when and why are in the audit entry."""

    __tablename__ = "records"
    __table_args__ = (
        UniqueConstraint("trial_id", "table_name", "key", "version"),
        Index(None, "trial_id", "patient_id"),
    )
    id: int = _serial()
    trial_id: str = _trial()
    table_name: str
    key: str
    version: int
    patient_id: str
    content: str | None
    audit_sequence: int


class AllocationRow(Row, table=True):
    __tablename__ = "allocations"
    trial_id: str = _trial(primary_key=True)
    version: int = Field(primary_key=True)
    at: datetime = _time()
    enrolled: int
    enrolment: str
    probabilities: dict[str, float] = _json()


class DrawRow(Row, table=True):
    """One patient's randomisation.

    `uniform` is the random number behind it, or None if an outside system drew the arm. `record_key` names the
    patient's record, whatever its identifier becomes. `number`, `site`, `covariates` and the target `shares` in force
    are what balanced randomisation reads. Draws stored by version 1.0.0 have none of these five.
    """

    __tablename__ = "draws"
    trial_id: str = _trial(primary_key=True)
    patient_id: str = Field(primary_key=True)
    arm: str
    randomised_at: datetime = _time()
    recorded_at: datetime = _time()
    allocation_version: int
    probabilities: dict[str, float] = _json()
    uniform: float | None
    flags: list[str] = _json()
    number: int | None = None
    record_key: str | None = None
    site: str | None = None
    covariates: dict[str, float] | None = _json(default=None)
    shares: dict[str, float] | None = _json(default=None)


class QueryAnswerRow(Row, table=True):
    """An answer to a data query. One that `closes` it holds while the data behind the query keep `data_digest`."""

    __tablename__ = "query_answers"
    id: int = _serial()
    trial_id: str = _trial(index=True)
    query_id: str
    patient_id: str | None
    query: str
    answer: str
    closes: bool
    data_digest: str
    author: str
    at: datetime = _time()


class AnalysisRow(Row, table=True):
    """An analysis of a trial.

    `run_id` is its run of record, if any, and `refit_after` is when a provisional run is due.
    """

    __tablename__ = "analyses"
    __table_args__ = (UniqueConstraint("trial_id", "threshold"),)
    trial_id: str = _trial(primary_key=True)
    number: int = Field(primary_key=True)
    kind: str
    threshold: int | None = None
    cut: datetime = _time()
    seed: int = Field(sa_type=BigInteger)
    status: str = Field(index=True)
    status_since: datetime = _time()
    protocol_version: int | None = None
    run_id: int | None = None
    provisional_run_id: int | None = None
    adopted_run_id: int | None = None
    amended_reason: str | None = None
    data_changed: bool = False
    refit_after: datetime | None = _time(default=None, index=True)
    reminded_at: datetime | None = _time(default=None)


class SnapshotRow(Row, table=True):
    __tablename__ = "snapshots"
    trial_id: str = _trial(primary_key=True)
    digest: str = Field(primary_key=True)
    content: str


class QueuedRow(Row):
    """A queued job, which a worker holds under a lease.

    Each claim raises `attempt`, and only the latest attempt may write. A queued job is not taken before `lease_until`.
    """

    id: int = _serial()
    status: str = Field(default="queued", index=True)
    stage: str | None = None
    attempt: int = 0
    worker: str | None = None
    lease_until: datetime | None = _time(default=None)
    queued_at: datetime = _time()


class RunRow(QueuedRow, table=True):
    """One computation of an analysis, with every input that is needed to recompute it.

    `report_failure` says why its reports could not be made, until a retry makes them.
    """

    __tablename__ = "runs"
    trial_id: str = _trial(index=True)
    analysis_number: int
    kind: str
    cut: datetime = _time()
    provisional: bool
    input_digest: str
    protocol_version: int
    history: str
    seed: int = Field(sa_type=BigInteger)
    options: dict[str, Any] = _json()
    amended_reason: str | None = None
    open_queries: int | None = None
    report_failure: str | None = None


class ResultRow(Row, table=True):
    """The outcome of a run, in `content` or in `failure`. The primary key allows one outcome for each run."""

    __tablename__ = "results"
    run_id: int = Field(primary_key=True, foreign_key="runs.id")
    trial_id: str = _trial(index=True)
    finished_at: datetime = _time()
    content: str | None = None
    diagnostics: str | None = None
    failure: str | None = None
    versions: dict[str, str] = _json()


class DocumentRow(Row, table=True):
    """A sealed PDF. Each signature adds a revision."""

    __tablename__ = "documents"
    run_id: int = Field(primary_key=True, foreign_key="runs.id")
    kind: str = Field(primary_key=True)
    revision: int = Field(primary_key=True)
    trial_id: str = _trial(index=True)
    pdf: bytes


class SignatureRow(Row, table=True):
    __tablename__ = "signatures"
    run_id: int = Field(primary_key=True, foreign_key="runs.id")
    document: str = Field(primary_key=True)
    role: str = Field(primary_key=True)
    trial_id: str = _trial(index=True)
    user_name: str
    full_name: str
    meaning: str
    reason: str | None
    at: datetime = _time()


class AdoptionRow(Row, table=True):
    """The adoption of an analysis. `chair` is None when the protocol adopts automatically."""

    __tablename__ = "adoptions"
    run_id: int = Field(primary_key=True, foreign_key="runs.id")
    trial_id: str = _trial(index=True)
    chair: str | None
    at: datetime = _time()
    ruling: dict[str, Any] = _json()


class ReleaseRow(Row, table=True):
    """The chair's release of a trial's results to the sponsor."""

    __tablename__ = "releases"
    trial_id: str = _trial(primary_key=True)
    chair: str
    reason: str | None
    at: datetime = _time()


class SafetyCheckRow(QueuedRow, table=True):
    """A safety check between analyses. `failure` says why its last attempt failed, until one succeeds."""

    __tablename__ = "safety_checks"
    trial_id: str = _trial(index=True)
    failure: str | None = None


class SafetyResultRow(Row, table=True):
    """What a safety check found, with its inputs. The snapshot is stored only if it suspended an arm."""

    __tablename__ = "safety_results"
    check_id: int = Field(primary_key=True, foreign_key="safety_checks.id")
    trial_id: str = _trial(index=True)
    cut: datetime = _time()
    input_digest: str
    protocol_version: int
    history: str
    seed: int = Field(sa_type=BigInteger)
    finished_at: datetime = _time()
    content: str
    versions: dict[str, str] = _json()


class SuspensionRow(Row, table=True):
    """An arm's suspension by a safety check. Only the chair ends it, by lifting it or by adopting a later analysis."""

    __tablename__ = "suspensions"
    check_id: int = Field(primary_key=True, foreign_key="safety_checks.id")
    arm: str = Field(primary_key=True)
    trial_id: str = _trial(index=True)
    ended_at: datetime | None = _time(default=None)
    ended_by: str | None = None
    reason: str | None = None


class TreatmentRulingRow(Row, table=True):
    """The chair's signed ruling on whether an arm's patients stop treatment.

    One that stops treatment, or lets it resume, is an order: it has a `number`, and blinded roles are told of it.
    `standing` says why the arm was suspended or closed at the time.
    """

    __tablename__ = "treatment_rulings"
    __table_args__ = (UniqueConstraint("trial_id", "number"),)
    id: int = _serial()
    trial_id: str = _trial()
    number: int | None
    arm: str
    stop: bool
    standing: str
    user_name: str
    full_name: str
    meaning: str
    reason: str
    at: datetime = _time()


class OrderLetterRow(QueuedRow, table=True):
    """The letter of an order about treatment. It is queued, since the order must not wait for a PDF."""

    __tablename__ = "order_letters"
    ruling_id: int = Field(foreign_key="treatment_rulings.id", unique=True)
    trial_id: str = _trial(index=True)
    failure: str | None = None
    pdf: bytes | None = None


class ProposalRow(Row, table=True):
    """A proposed amendment to version `base_version` of the protocol, which needs the chair's signature."""

    __tablename__ = "proposals"
    trial_id: str = _trial(primary_key=True)
    number: int = Field(primary_key=True)
    base_version: int
    content: str
    author: str
    reason: str | None
    at: datetime = _time()


class ProposalRulingRow(Row, table=True):
    """The chair's signed approval or refusal of a proposed amendment."""

    __tablename__ = "proposal_rulings"
    trial_id: str = _trial(primary_key=True)
    number: int = Field(primary_key=True)
    approved: bool
    user_name: str
    full_name: str
    meaning: str
    reason: str | None
    at: datetime = _time()


class AcknowledgementRow(Row, table=True):
    """A user's confirmation that they have read a notice."""

    __tablename__ = "acknowledgements"
    trial_id: str = _trial(primary_key=True)
    user_name: str = Field(primary_key=True)
    notice: str = Field(primary_key=True)
    at: datetime = _time()


class AuditRow(Row, table=True):
    """One entry in the hash chain of a trial's audit trail, or of the installation's.

    `data` and `closed` are salted and hashed separately, so the chain can be verified without them.
    """

    __tablename__ = "audit_entries"
    chain: str = Field(primary_key=True)
    sequence: int = Field(primary_key=True)
    at: datetime = _time()
    actor: str
    action: str
    details: str
    data_digest: str
    closed_digest: str
    previous_hash: str
    hash: str
    closed: str
    data: str


class SimulationRow(QueuedRow, table=True):
    __tablename__ = "simulations"
    user_id: int = Field(foreign_key="users.id", index=True)
    request: str
    trials_done: int = 0
    finished_at: datetime | None = _time(default=None)
    failure: str | None = None
    result: str | None = None
    report: bytes | None = None


class EmailRow(Row, table=True):
    """A queued email. It is written in the same transaction as the event that it reports, and deleted once sent."""

    __tablename__ = "emails"
    id: int = _serial()
    recipient: str
    subject: str
    body: str
    attempts: int = 0
    send_after: datetime = _time(index=True)


class WorkerRow(Row, table=True):
    __tablename__ = "workers"
    name: str = Field(primary_key=True)
    started_at: datetime = _time()
    seen_at: datetime = _time()
