"""Use cases for data queries: list them, answer them and close them.

The edit checks raise the queries afresh each time. A closure holds only while the data behind its query stay the same.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel
from sqlalchemy import func
from sqlmodel import col, select

from app.db.tables import QueryAnswerRow, RecordRow
from app.intake.checks.errors import check_trial
from app.intake.checks.patient_records import PatientRecords, records_by_patient
from app.intake.checks.queries import queries_csv
from app.intake.tables.batches import Batch
from app.problems import Problem
from app.service._store.record_json import stored_values
from app.service._store.records import CurrentRecords
from app.service._store.safety import treatment_stops
from app.service._store.trial import Trial, reading, writing
from app.service._text import required_reason
from app.service.access import Actor, Permission
from app.service.chain import canonical, sha256
from app.service.core import Service
from app.service.errors import ConflictError, NotFoundError
from rules.cut import at_cut
from rules.records import RECORD_TYPES, Table


class QueryAnswer(BaseModel):
    answer: str
    closes: bool
    author: str
    at: datetime


class DataQuery(BaseModel):
    """A query that the edit checks raise on the present records, with its answers, oldest first.

    It is `reopened` if it was closed and its data have changed since. Only a `closed` one is not open.
    """

    id: str
    status: Literal["open", "answered", "closed", "reopened"]
    problem: Problem
    answers: list[QueryAnswer]


def list_queries(service: Service, actor: Actor, trial_id: str, analysis: int | None = None) -> list[DataQuery]:
    """List the data queries, open and closed, up to now or up to an analysis's cut."""
    actor.require(Permission.READ_RECORDS, trial_id)
    with reading(service, trial_id) as trial:
        return [query for query, _ in _queries(trial, trial.stored(), service.now(), analysis)]


def open_queries(service: Service, actor: Actor, trial_id: str, analysis: int | None = None) -> list[Problem]:
    """List the values that are missing or doubtful, leaving out the queries that were closed."""
    return [query.problem for query in list_queries(service, actor, trial_id, analysis) if query.status != "closed"]


def open_queries_csv(service: Service, actor: Actor, trial_id: str, analysis: int | None = None) -> str:
    """Write the open data queries as a CSV sheet to send to the sites."""
    actor.require(Permission.READ_RECORDS, trial_id)
    with reading(service, trial_id) as trial:
        stored = trial.stored()
        return queries_csv(queries_of(trial, stored, service.now(), analysis), stored.records["patients"].values())


def read_query(service: Service, actor: Actor, trial_id: str, query_id: str) -> DataQuery:
    actor.require(Permission.READ_RECORDS, trial_id)
    with reading(service, trial_id) as trial:
        return _find(trial, service.now(), query_id)[0]


def answer_query(service: Service, actor: Actor, trial_id: str, query_id: str, answer: str, close: bool) -> DataQuery:
    """Record an answer. With `close` it is the reason for closing the query, and without it a closed query reopens."""
    actor.require(Permission.WRITE_RECORDS, trial_id)
    answer = required_reason(answer, "to answer a query")
    with writing(service, actor, trial_id) as trial:
        query, records = _find(trial, trial.now, query_id)
        problem = query.problem
        if close and problem.severity == "error":
            raise ConflictError("This is an error in the records, and only a correction closes it.")
        wording = str(Problem(problem.message, value=problem.value))
        said: dict[str, Any] = {"query_id": query.id, "patient_id": problem.patient_id, "query": wording}
        said |= {"answer": answer, "data_digest": _data_digest(problem, records, _last_changes(trial))}
        row = QueryAnswerRow(**said, trial_id=trial.id, closes=close, author=actor.name, at=trial.now)
        trial.session.add(row)
        trial.audit("query.closed" if close else "query.answered", data=said)
        answers = [*query.answers, QueryAnswer.model_validate(row, from_attributes=True)]
        return DataQuery(id=query.id, status="closed" if close else "answered", problem=problem, answers=answers)


def queries_of(trial: Trial, stored: CurrentRecords, now: datetime, analysis: int | None) -> list[Problem]:
    """The open queries, for a use case that has the trial open already."""
    return [query.problem for query, _ in _queries(trial, stored, now, analysis) if query.status != "closed"]


def _find(trial: Trial, now: datetime, query_id: str) -> tuple[DataQuery, PatientRecords | None]:
    """Find a query among the present ones, or else among those that stand at the cut of an analysis."""
    stored = trial.stored()
    for analysis in (None, *(each.number for each in reversed(trial.analyses))):
        for query, records in _queries(trial, stored, now, analysis):
            if query.id == query_id:
                return query, records
    raise NotFoundError("There is no such query. The records may have answered it since.")


def _queries(
    trial: Trial, stored: CurrentRecords, now: datetime, analysis: int | None
) -> Iterator[tuple[DataQuery, PatientRecords | None]]:
    answers = defaultdict(list)
    for row in trial.session.exec(select(QueryAnswerRow).filter_by(trial_id=trial.id).order_by(col(QueryAnswerRow.id))):
        answers[row.query_id].append(row)
    by_patient, changes = records_by_patient(Batch(), stored.records), _last_changes(trial) if answers else {}
    for problem in _problems(trial, stored, now, analysis):
        query_id = sha256(canonical([problem.patient_id, str(problem)]))[:20]
        rows, records = answers[query_id], by_patient.get(problem.patient_id or "")
        status: Any = "answered" if rows else "open"
        if rows and rows[-1].closes:
            status = "closed" if rows[-1].data_digest == _data_digest(problem, records, changes) else "reopened"
        given = [QueryAnswer.model_validate(row, from_attributes=True) for row in rows]
        yield DataQuery(id=query_id, status=status, problem=problem, answers=given), records


def _problems(trial: Trial, stored: CurrentRecords, now: datetime, analysis: int | None) -> list[Problem]:
    records: dict[Table, dict[str, Any]] = stored.records
    if analysis is not None:
        now = min(now, trial.analysis(analysis).cut)
        seen = at_cut(stored.data(), now).data
        records = {table: {str(i): record for i, record in enumerate(getattr(seen, table))} for table in records}
    return check_trial(Batch(), records, trial.protocol, now, history=trial.history, stops=treatment_stops(trial))


def _last_changes(trial: Trial) -> dict[tuple[str, str], int]:
    """By table and patient, the audit entry that last added, corrected or retracted a record."""
    place = col(RecordRow.table_name), col(RecordRow.patient_id)
    query = select(*place, func.max(RecordRow.audit_sequence)).where(RecordRow.trial_id == trial.id).group_by(*place)
    return {(table, patient_id): sequence for table, patient_id, sequence in trial.session.exec(query)}


def _data_digest(problem: Problem, records: PatientRecords | None, last_changes: Mapping[tuple[str, str], int]) -> str:
    """Hash the data behind a query: the patient's arm and the records that it quotes.

    A query about something missing quotes none. It rests on the patient's whole table, and on when they left the trial.
    The table's last change counts too, since records that came and were retracted leave the same values as before.
    A query about no one patient rests on everyone's records in its table.
    """
    table = next((name for name in RECORD_TYPES if problem.file in (name, f"stored {name}")), None)
    if not (records and table and records.rows["patients"]):
        return sha256(str(max((at for (name, _), at in last_changes.items() if name == table), default=0)))
    rows = records.rows[table]
    quoted = [row for row in rows if problem.column and row.problem(problem.column, "").value == problem.value]
    left_at = records.outcome.left_at if records.outcome and not quoted else None
    values = sorted(canonical(stored_values(table, row.record)) for row in quoted or rows)
    changed = None if quoted else last_changes.get((table, records.patient.patient_id))
    return sha256(canonical([records.patient.arm, left_at and left_at.isoformat(), values, changed]))
