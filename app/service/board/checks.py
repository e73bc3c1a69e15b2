"""The worker's use cases for safety checks: claim one from the queue, and store what it found or why it failed.

A check writes the same audit entry and sends the same email whether or not it fires. Only the closed part differs.
"""

from dataclasses import dataclass
from datetime import datetime

from sqlmodel import col, select

from app.db.tables import SafetyCheckRow, SafetyResultRow, SuspensionRow
from app.service._store.lifecycle import keep_snapshot
from app.service._store.notices import TrialNotice, announce
from app.service._store.safety import NO_ANALYSIS
from app.service._store.trial import WritableTrial, history_json, reading, writing
from app.service.access import SYSTEM
from app.service.chain import sha256
from app.service.core import Service, Toolkit
from app.service.leases import Lease, claimable, retry_later, take
from app.service.states import WorkStatus
from app.versions import software_versions
from rules.analysis.evidence import Options
from rules.analysis.monitoring import SafetyCheck, fitted_risks, risks_from
from rules.arms import ArmHistory
from rules.cut import DataAtCut, at_cut
from rules.protocol import Protocol


@dataclass(frozen=True)
class Claim:
    """A check that is leased to a worker, with the trial as it stood at `cut`, when the worker took it."""

    lease: Lease
    trial_id: str
    protocol: Protocol
    protocol_version: int
    cut: datetime
    snapshot: str
    history: ArmHistory
    seed: int
    options: Options


@dataclass(frozen=True)
class Checked:
    """What a check found, as JSON, and the software that found it."""

    content: str
    versions: dict[str, str]


def claim(service: Service, worker: str) -> Claim | None:
    """Lease the next safety check that is due to a worker."""
    while True:
        with service.database.reading() as session:
            due = select(SafetyCheckRow.trial_id, SafetyCheckRow.id).where(claimable(SafetyCheckRow, service.now()))
            found = session.exec(due.order_by(col(SafetyCheckRow.attempt), col(SafetyCheckRow.id)).limit(1)).first()
        if found is None:
            return None
        trial_id, check_id = found
        with writing(service, SYSTEM, trial_id) as trial:
            still_free = select(SafetyCheckRow).filter_by(id=check_id).where(claimable(SafetyCheckRow, trial.now))
            if check := trial.session.exec(still_free).first():
                lease = take(check, worker, "analysing", trial.now)
                break
    with reading(service, trial_id) as seen:
        protocol, version, history, data = seen.protocol, seen.row.protocol_version, seen.history, seen.data()
    # A site's clock may be a little ahead, and the event that called for this check must not fall after its cut.
    cut = max(filter(None, (service.now(), data.latest_time())))
    seed = service.randomness.analysis_seed(trial_id, check_id)
    return Claim(lease, trial_id, protocol, version, cut, at_cut(data, cut).to_json(), history, seed, service.options)


def compute(toolkit: Toolkit, claim: Claim) -> Checked:
    """Run a check. It uses no database, so a worker can call it in a child process."""
    data = DataAtCut.from_json(claim.snapshot)
    model = risks_from(claim.options.estimator) if claim.options.estimator else fitted_risks
    found = toolkit.check_safety(claim.protocol, data, claim.history, claim.seed, claim.options.effort, model)
    content = found.model_dump_json()
    SafetyCheck.model_validate_json(content)  # a number that JSON cannot hold must fail the check, not its readers
    return Checked(content, software_versions())


def finish(service: Service, claim: Claim, checked: Checked) -> bool:
    """Store a check's result, and suspend the arms that it finds unsafe. Returns False if the lease was lost."""
    found, digest = SafetyCheck.model_validate_json(checked.content), sha256(claim.snapshot)
    with writing(service, SYSTEM, claim.trial_id) as trial:
        if (check := _held(trial, claim)) is None:
            return False
        check.status, check.stage, check.lease_until, check.failure = WorkStatus.DONE, None, None, None
        trial.session.add(
            SafetyResultRow(
                check_id=check.id,
                trial_id=trial.id,
                cut=claim.cut,
                input_digest=digest,
                protocol_version=claim.protocol_version,
                history=history_json(claim.history),
                seed=claim.seed,
                finished_at=trial.now,
                **vars(checked),
            )
        )
        unsafe = found.fired
        if unsafe:
            keep_snapshot(trial, digest, claim.snapshot)
            trial.session.add_all(SuspensionRow(check_id=check.id, arm=arm, trial_id=trial.id) for arm in unsafe)
            still_open = [arm for arm in unsafe if arm in trial.history.open_arms]
            trial.row.suspended = dict.fromkeys(still_open, NO_ANALYSIS) | trial.row.suspended
            trial.publish_allocation()
        trial.audit("safety_check.ran", closed={"check": check.id, "suspended": unsafe})
        announce(trial, TrialNotice.CHECKED)
    return True


def fail(service: Service, claim: Claim, failure: str) -> None:
    """Record why a check failed, tell the board the first time, and queue the check again."""
    with writing(service, SYSTEM, claim.trial_id) as trial:
        if check := _held(trial, claim):
            if check.failure is None:
                trial.audit("safety_check.failed", closed={"check": check.id, "failure": failure})
                announce(trial, TrialNotice.CHECK_FAILED)
            check.failure = failure
            retry_later(check, trial.now)


def _held(trial: WritableTrial, claim: Claim) -> SafetyCheckRow | None:
    check = trial.session.get_one(SafetyCheckRow, claim.lease.id)
    return check if claim.lease.holds(check) else None
