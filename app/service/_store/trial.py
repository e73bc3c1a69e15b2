"""Opens one trial in a transaction, for reading or for writing."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache

from pydantic import TypeAdapter
from sqlalchemy import bindparam
from sqlmodel import Session, col, select

from app.db.tables import AllocationRow, AnalysisRow, ProtocolRow, RunRow, TrialRow
from app.service._store import records
from app.service._store.ledger import Ledger, audited
from app.service._text import is_id, is_trial_id
from app.service.access import Actor
from app.service.core import Service
from app.service.errors import NotFoundError
from app.service.states import EnrolmentStatus
from rules.allocation import allocate
from rules.arms import ArmHistory
from rules.protocol import Protocol
from rules.records import Table, TrialData
from rules.schedule import enrolment_has_ended

_HISTORY = TypeAdapter(ArmHistory)
ALLOCATION_IN_FORCE = (
    select(AllocationRow)
    .where(AllocationRow.trial_id == bindparam("trial_id"))
    .order_by(col(AllocationRow.version).desc())
    .limit(1)
)


@lru_cache(maxsize=128)
def parse_protocol(content: str) -> Protocol:
    return Protocol.model_validate_json(content)


@lru_cache(maxsize=128)
def parse_history(content: str) -> ArmHistory:
    return _HISTORY.validate_json(content)


def history_json(history: ArmHistory) -> str:
    return _HISTORY.dump_json(history).decode()


def no_such_trial() -> NotFoundError:
    return NotFoundError("No trial is registered under this id.")


class Trial:
    """A read-only view of one trial's stored state, within one transaction."""

    def __init__(self, session: Session, trial_id: str) -> None:
        row = session.get(TrialRow, trial_id) if is_trial_id(trial_id) else None
        if row is None:
            raise no_such_trial()
        self.session, self.id, self.row = session, trial_id, row
        self._protocols: dict[int, Protocol] = {}

    @property
    def protocol(self) -> Protocol:
        return self.protocol_at(self.row.protocol_version)

    def protocol_at(self, version: int) -> Protocol:
        if version not in self._protocols:
            self._protocols[version] = parse_protocol(self.session.get_one(ProtocolRow, (self.id, version)).content)
        return self._protocols[version]

    def protocol_of(self, analysis: AnalysisRow) -> Protocol:
        """The protocol that an analysis uses: the latest until its first result of record, and then that version."""
        return self.protocol_at(analysis.protocol_version or self.row.protocol_version)

    @property
    def history(self) -> ArmHistory:
        return parse_history(self.row.history)

    @property
    def enrolled(self) -> int:
        return sum(self.row.enrolled_by_arm.values())

    @property
    def enrolment(self) -> EnrolmentStatus:
        """The enrolment status that every role may see. It is never `waiting`, which would reveal a suspension."""
        if self.row.ended_at or not self.history.open_arms:
            return EnrolmentStatus.ENDED
        if enrolment_has_ended(self.protocol, self.history, self.enrolled):
            return EnrolmentStatus.FULL
        return EnrolmentStatus.PAUSED if self.row.paused_by else EnrolmentStatus.OPEN

    @property
    def has_room_for_an_arm(self) -> bool:
        """Whether the protocol still allows an addition. This depends on no result."""
        protocol, history = self.protocol, self.history
        untried = len(protocol.regimens) > len(history.arms)
        below_limit = len(history.added_arms(protocol)) < protocol.enrolment.max_added_arms
        return untried and below_limit and not self.row.ended_at

    @cached_property
    def analyses(self) -> list[AnalysisRow]:
        query = select(AnalysisRow).where(AnalysisRow.trial_id == self.id).order_by(col(AnalysisRow.number))
        return list(self.session.exec(query))

    def analysis(self, number: int) -> AnalysisRow:
        if not 1 <= number <= len(self.analyses):
            raise NotFoundError("The trial has no such analysis.")
        return self.analyses[number - 1]

    def run(self, number: int, run_id: int) -> RunRow:
        run = self.session.get(RunRow, run_id) if is_id(run_id) else None
        if run is None or (run.trial_id, run.analysis_number) != (self.id, number):
            raise NotFoundError("The analysis has no such run.")
        return run

    def allocation(self) -> AllocationRow | None:
        return self.session.exec(ALLOCATION_IN_FORCE, params={"trial_id": self.id}).first()

    def stored(self) -> records.CurrentRecords:
        return records.load(self.session, self.id)

    def data(self, *tables: Table) -> TrialData:
        """The records as they stand, of all tables or only of those named."""
        only = [records.RECORDS.c.table_name.in_(tables)] if tables else []
        return records.load(self.session, self.id, *only).data()


class WritableTrial(Trial):
    """A trial in an audited transaction that holds its write lock."""

    def __init__(self, ledger: Ledger) -> None:
        super().__init__(ledger.session, ledger.chain)
        self.ledger, self.service, self.actor, self.now = ledger, ledger.service, ledger.actor, ledger.now
        self.audit = ledger.audit

    def set_history(self, history: ArmHistory) -> None:
        """Store the arms' history. An arm that has closed is no longer suspended or awaiting activation."""
        self.row.history = history_json(history)
        self.row.suspended = {arm: n for arm, n in self.row.suspended.items() if arm in history.open_arms}
        self.row.awaiting_activation = [arm for arm in self.row.awaiting_activation if arm in history.open_arms]

    def publish_allocation(self) -> None:
        """Store the next patient's probabilities as a new version, if they have changed, so that reads cost nothing."""
        enrolment, probabilities = self.enrolment, {}
        if enrolment is EnrolmentStatus.OPEN:
            on_hold = (*self.row.suspended, *self.row.awaiting_activation)
            probabilities = allocate(self.protocol, self.history, self.row.enrolled_by_arm, on_hold)
            enrolment = enrolment if probabilities else EnrolmentStatus.WAITING
        last = self.allocation()
        if last is None or (last.enrolment, last.probabilities) != (enrolment, probabilities):
            self.session.add(
                AllocationRow(
                    trial_id=self.id,
                    version=last.version + 1 if last else 1,
                    at=self.now,
                    enrolled=self.enrolled,
                    enrolment=enrolment,
                    probabilities=probabilities,
                )
            )


@contextmanager
def reading(service: Service, trial_id: str) -> Iterator[Trial]:
    with service.database.reading() as session:
        yield Trial(session, trial_id)


@contextmanager
def writing(service: Service, actor: Actor, trial_id: str) -> Iterator[WritableTrial]:
    """Open a trial in an audited transaction. Reading closed results needs one too, since that is audited."""
    if not is_trial_id(trial_id):
        raise no_such_trial()
    with audited(service, trial_id, actor) as ledger:
        yield WritableTrial(ledger)
