"""From an analysis's recommendations, and what the chair overrules, to the arms that are really left open."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import datetime

from pydantic import BaseModel, ConfigDict, Field
from sqlmodel import select

from app.db.tables import AdoptionRow, AnalysisRow, RunRow
from app.problems import InvalidInputError, Problem
from app.service._store.documents import result_of
from app.service._store.lifecycle import (
    is_pending,
    precedes,
    refit_open_analyses,
    set_status,
    settle,
    start_run_of_record,
)
from app.service._store.notices import Notice, notify
from app.service._store.trial import Trial, TrialInHand, parse_history
from app.service.access import SYSTEM
from app.service.states import Status
from rules.analysis.decisions import rules_out
from rules.analysis.result import Analysis
from rules.arms import ArmHistory, Decision
from rules.protocol import Name
from rules.schedule import Kind, enrolment_has_ended


class Overruling(BaseModel):
    """What the chair decides otherwise. Left empty, it adopts every recommendation."""

    model_config = ConfigDict(extra="forbid")

    decisions: dict[Name, Decision] = Field({}, description="By arm, the decision that replaces the recommended one.")
    add_arm: Name | None = Field(None, description="A regimen to add, in place of the recommended one if there is one.")
    add_no_arm: bool = False
    equal_allocation: bool = Field(False, description="Allocate equally until the next interim.")


class Ruling(BaseModel):
    """What an adoption did. `not_carried_out` names the recommendations that events had overtaken."""

    decisions: dict[str, Decision]
    closes: list[str]
    opens: list[str]
    stays_open: list[str]
    enrolment_ends: bool
    overruled: list[str]
    not_carried_out: list[str]
    reason: str | None = None


def unsafe_arms(result: Analysis) -> list[str]:
    return [arm for arm, decision in result.decisions.items() if decision is Decision.STOP_SAFETY]


def is_overtaken(trial: Trial, analysis: AnalysisRow) -> bool:
    """A reissue that a later analysis has followed mends the record, and no longer steers the trial."""
    return any(later.adopted_run_id and precedes(analysis, later) for later in trial.analyses)


def rule(
    trial: Trial, analysis: AnalysisRow, result: Analysis, overruling: Overruling, now: datetime
) -> tuple[Ruling, ArmHistory]:
    """Work out an adoption without making it."""
    if problems := list(_faults(trial, analysis, result, overruling)):
        raise InvalidInputError(problems)
    before, overtaken = trial.history, is_overtaken(trial, analysis)
    decisions, skipped = _possible_decisions(trial, analysis, result.decisions | overruling.decisions)
    addition = _wanted_addition(result, overruling)
    if any(arm.arm == addition for arm in before.arms):
        addition = None
    elif addition and not _may_add(trial, analysis, addition, named_by_chair=bool(overruling.add_arm)):
        skipped.append(f"added arm: {addition}")
        addition = None

    adapts = analysis.kind == Kind.INTERIM and not overtaken
    after = before.after(decisions, now, addition, result.adaptation if adapts else None)
    # A ranking that leaves out an open arm would give it nobody.
    ranked = {arm for ranking in after.adaptation.rankings for arm in ranking.order} if after.adaptation else set()
    if (overruling.equal_allocation and not overtaken) or not ranked.issuperset(after.open_arms):
        after = replace(after, adaptation=None)
    ruling = Ruling(
        decisions={arm.arm: arm.decision or Decision.CONTINUE for arm in after.arms if arm.arm != addition},
        closes=[arm for arm in before.open_arms if arm not in after.open_arms],
        opens=[addition] if addition else [],
        stays_open=[arm for arm in before.open_arms if arm in after.open_arms],
        enrolment_ends=bool(trial.row.ended_at) or enrolment_has_ended(trial.protocol, after, trial.enrolled),
        overruled=list(_overruled(trial, analysis, result, overruling)),
        not_carried_out=skipped,
    )
    return ruling, after


def carry_out(
    trial: TrialInHand, analysis: AnalysisRow, run: RunRow, ruling: Ruling, history: ArmHistory, *, automatic: bool
) -> None:
    """The entry reads the same to blind roles whether or not anything was overruled."""
    lifted = suspensions_ruled_on(trial, analysis)
    trial.row.suspended = {arm: number for arm, number in trial.row.suspended.items() if arm not in lifted}
    trial.row.awaiting_activation = [*trial.row.awaiting_activation, *(() if automatic else ruling.opens)]
    trial.set_history(history)
    chair = None if automatic else trial.actor.name
    stored = ruling.model_dump(mode="json")
    trial.session.add(AdoptionRow(run_id=run.id, trial_id=trial.id, chair=chair, at=trial.now, ruling=stored))
    analysis.adopted_run_id = run.id
    set_status(trial, analysis, Status.ADOPTED)
    details = {"analysis": analysis.number, "run_id": run.id}
    trial.audit("analysis.adopted", details, closed={"ruling": stored}, by=SYSTEM if automatic else None)
    notify(trial, analysis.number, Notice.ADOPTED)
    _rerun_what_saw_other_arms(trial, analysis)
    refit_open_analyses(trial)
    settle(trial)


def suspensions_ruled_on(trial: Trial, analysis: AnalysisRow) -> list[str]:
    """The arms whose suspension ends with its adoption. A ruling on older data than suspended an arm is none on it."""
    if is_overtaken(trial, analysis):
        return []
    return [arm for arm, number in trial.row.suspended.items() if not _saw_older_data(analysis, trial.analysis(number))]


def _saw_older_data(analysis: AnalysisRow, other: AnalysisRow) -> bool:
    """Its cut is earlier, or its records have changed since it was signed and the other's run is not as old."""
    ran_first = other.run_id is None or (analysis.run_id or 0) < other.run_id
    return analysis.cut < other.cut or (analysis.data_changed and ran_first)


def _wanted_addition(result: Analysis, overruling: Overruling) -> str | None:
    return None if overruling.add_no_arm else overruling.add_arm or result.add_arm


def _overruled(trial: Trial, analysis: AnalysisRow, result: Analysis, overruling: Overruling) -> Iterator[str]:
    for arm, recommended in result.decisions.items():
        if (decision := overruling.decisions.get(arm, recommended)) != recommended:
            yield f"{arm}: {recommended} to {decision}"
    if (addition := _wanted_addition(result, overruling)) != result.add_arm:
        yield f"added arm: {result.add_arm or 'none'} to {addition or 'none'}"
    if overruling.add_arm and _is_ruled_out_since(trial, analysis, overruling.add_arm):
        yield f"added arm: {overruling.add_arm}, against a later safety review"
    if overruling.equal_allocation and (result.adaptation or trial.history.adaptation):
        yield "allocation: adaptive to equal"


def _possible_decisions(
    trial: Trial, analysis: AnalysisRow, wanted: Mapping[str, Decision]
) -> tuple[dict[str, Decision], list[str]]:
    """The changes that can still be made, and in words those that cannot. No closed arm reopens."""
    overtaken, mendable = is_overtaken(trial, analysis), _closed_by_it_alone(trial, analysis)
    decisions, skipped = {}, []
    for arm in trial.history.arms:
        decision = wanted.get(arm.arm)
        if decision is None or decision == (arm.decision or Decision.CONTINUE):
            continue
        unsafe_graduate = (arm.decision, decision) == (Decision.GRADUATE, Decision.STOP_SAFETY)
        mended = arm.arm in mendable and decision is not Decision.CONTINUE
        if not overtaken and (arm.decision is None or unsafe_graduate or mended):
            decisions[arm.arm] = decision
        else:
            skipped.append(f"{arm.arm}: {decision}")
    return decisions, skipped


def _closed_by_it_alone(trial: Trial, analysis: AnalysisRow) -> set[str]:
    """A reissue may change why these arms closed. It may not undo a safety stop that another analysis upheld."""
    closed, upheld = set[str](), set[str]()
    for number, ruling in _past_rulings(trial):
        if number == analysis.number:
            closed.update(ruling.closes)
        else:
            upheld.update(arm for arm, decision in ruling.decisions.items() if decision is Decision.STOP_SAFETY)
    return closed - upheld


def _past_rulings(trial: Trial) -> list[tuple[int, Ruling]]:
    """Each with its analysis's number. An analysis has one for every time that it was adopted."""
    query = select(RunRow.analysis_number, AdoptionRow.ruling).join(AdoptionRow).where(RunRow.trial_id == trial.id)
    return [(number, Ruling.model_validate(ruling)) for number, ruling in trial.session.exec(query)]


def _rerun_what_saw_other_arms(trial: TrialInHand, adopted: AnalysisRow) -> None:
    """An unsigned run that started before this adoption would decide on closed arms, or add one twice."""
    for other in trial.analyses:
        if other.status in (Status.RUNNING, Status.READY) and other.run_id and is_pending(other):
            run = trial.run(other.number, other.run_id)
            was_held_up = trial.protocol.adoption == "automatic" and precedes(adopted, other)
            if was_held_up or parse_history(run.history).arms != trial.history.arms:
                start_run_of_record(trial, other, trial.data(), run.open_queries)


def _why_not_added(trial: Trial, analysis: AnalysisRow, regimen: str) -> str | None:
    if regimen not in trial.protocol.regimens or regimen in (arm.arm for arm in trial.history.arms):
        return "is not one of the regimens that have never been tried"
    has_added = any(ruling.opens for number, ruling in _past_rulings(trial) if number == analysis.number)
    if analysis.kind != Kind.INTERIM or is_overtaken(trial, analysis) or has_added:
        return "cannot be added: only the latest interim adds an arm, and only one"
    if not trial.has_room_for_an_arm:
        return "cannot be added: enrolment has ended, or the protocol allows no more arms"
    return None


def _may_add(trial: Trial, analysis: AnalysisRow, regimen: str, *, named_by_chair: bool) -> bool:
    if _why_not_added(trial, analysis, regimen):
        return False
    judged_other_doses = trial.protocol_of(analysis).regimens.get(regimen) != trial.protocol.regimens[regimen]
    return not judged_other_doses and (named_by_chair or not _is_ruled_out_since(trial, analysis, regimen))


def _is_ruled_out_since(trial: Trial, analysis: AnalysisRow, regimen: str) -> bool:
    """By a safety review with a later cut. As for a suspension, its result counts before it is adopted."""
    for review in trial.analyses:
        if review.kind == Kind.SAFETY and review.cut > analysis.cut:
            result = result_of(trial.session, review.run_id) or result_of(trial.session, review.adopted_run_id)
            if result and rules_out(result, regimen, trial.protocol_of(review)):
                return True
    return False


def _faults(trial: Trial, analysis: AnalysisRow, result: Analysis, overruling: Overruling) -> Iterator[Problem]:
    closed = {arm.arm for arm in trial.history.arms if arm.decision}
    unfitting = Decision.CONTINUE if analysis.kind == Kind.FINAL else Decision.INCONCLUSIVE
    for arm, decision in overruling.decisions.items():
        column = f"decisions.{arm}"
        if arm not in result.decisions:
            yield Problem("is not an experimental arm of this analysis", column=column)
        elif decision is unfitting:
            yield Problem(f"is not a decision of an analysis of kind {analysis.kind}", column=column, value=decision)
        elif decision is Decision.CONTINUE and arm in closed:
            yield Problem("is closed, and a closed arm never reopens", column=column)
    if overruling.add_arm and overruling.add_no_arm:
        yield Problem("contradicts add_arm", column="add_no_arm")
    elif overruling.add_arm and (cause := _why_not_added(trial, analysis, overruling.add_arm)):
        yield Problem(cause, column="add_arm", value=overruling.add_arm)
