"""Applies a ruling to the stored trial. What the chair may overrule is decided in `rules.analysis.rulings`."""

from datetime import datetime
from math import inf

from sqlmodel import select

from app.db.tables import AdoptionRow, AnalysisRow, RunRow
from app.problems import InvalidInputError, Problem
from app.service._store.documents import result_of
from app.service._store.lifecycle import (
    is_pending,
    precedes,
    refit_open_analyses,
    set_status,
    start_run_of_record,
    update_schedule_and_allocation,
)
from app.service._store.notices import Notice, notify
from app.service._store.safety import (
    NO_ANALYSIS,
    end_suspensions,
    held_between_analyses,
    standing_suspensions,
    stopped_arms,
    unfinished_checks,
)
from app.service._store.trial import Trial, WritableTrial, parse_history
from app.service.access import SYSTEM
from app.service.states import Status, WorkStatus
from rules.analysis.decisions import exposure_breach
from rules.analysis.result import Analysis
from rules.analysis.rulings import AdoptionContext, Overruling, Ruling, make_ruling, overruling_faults
from rules.arms import Arm, ArmHistory, Decision
from rules.schedule import Kind


def is_overtaken(trial: Trial, analysis: AnalysisRow) -> bool:
    """Whether a later analysis has been adopted. A reissue of this one then only corrects the record."""
    return any(later.adopted_run_id and precedes(analysis, later) for later in trial.analyses)


def is_held_by_monitoring(trial: Trial, analysis: AnalysisRow, result: Analysis) -> bool:
    """Whether people must adopt an analysis, because safety checks have seen events that came after its cut.

    It is held if it would graduate a suspended arm, or add a regimen that reaches such an arm's exposure. While a check
    is unfinished, any open arm may yet be suspended.
    """
    in_doubt = trial.history.open_arms if unfinished_checks(trial) else held_between_analyses(trial)
    in_doubt = [arm for arm in in_doubt if result.decisions.get(arm) is not Decision.STOP_SAFETY]
    if any(result.decisions.get(arm) is Decision.GRADUATE for arm in in_doubt):
        return True
    protocol = trial.protocol_of(analysis)
    as_stopped = ArmHistory(tuple(Arm(arm, decision=Decision.STOP_SAFETY) for arm in in_doubt if arm in result.arms))
    return bool(in_doubt and result.add_arm and exposure_breach(result, result.add_arm, protocol, as_stopped, inf))


def plan_adoption(
    trial: Trial, analysis: AnalysisRow, result: Analysis, overruling: Overruling, now: datetime
) -> tuple[Ruling, ArmHistory]:
    """Work out what an adoption would do, without storing anything. An overruling that the rules forbid is refused."""
    context = _adoption_context(trial, analysis)
    if faults := list(overruling_faults(context, result, overruling)):
        raise InvalidInputError(Problem(fault.cause, column=fault.key, value=fault.value) for fault in faults)
    return make_ruling(context, result, overruling, now)


def carry_out(
    trial: WritableTrial, analysis: AnalysisRow, run: RunRow, ruling: Ruling, history: ArmHistory, *, automatic: bool
) -> None:
    """Store a ruling, and apply it to the arms and the allocation.

    Blinded roles see the same audit entry whether or not anything was overruled.
    """
    _end_suspensions(trial, analysis, history, automatic=automatic)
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
    _rerun_outdated_analyses(trial, analysis)
    refit_open_analyses(trial)
    update_schedule_and_allocation(trial)


def suspensions_ruled_on(trial: Trial, analysis: AnalysisRow) -> list[str]:
    """List the arms whose suspension ends when the chair adopts this analysis.

    Adopting an analysis does not lift a suspension that came from newer data, nor an order to stop treatment.
    """
    if is_overtaken(trial, analysis):
        return []
    held = {row.arm for row, cut in standing_suspensions(trial) if not _saw_checked_data(analysis, cut)}
    return [arm for arm in _not_held_by_a_newer_analysis(trial, analysis) if arm not in held | stopped_arms(trial)]


def _not_held_by_a_newer_analysis(trial: Trial, analysis: AnalysisRow) -> list[str]:
    held = trial.row.suspended.items()
    return [arm for arm, n in held if n == NO_ANALYSIS or not _saw_older_data(analysis, trial.analysis(n))]


def _saw_checked_data(analysis: AnalysisRow, check_cut: datetime) -> bool:
    return analysis.cut >= check_cut and not analysis.data_changed


def _end_suspensions(trial: WritableTrial, analysis: AnalysisRow, after: ArmHistory, *, automatic: bool) -> None:
    """End the suspensions that an adoption rules on. An automatic one ends none that came from a safety check."""
    if is_overtaken(trial, analysis):
        return
    if not automatic:
        ruled_on = [row for row, cut in standing_suspensions(trial) if _saw_checked_data(analysis, cut)]
        ended = [row for row in ruled_on if row.arm in after.open_arms]
        end_suspensions(trial, ended, f"The chair adopted analysis {analysis.number}.")
    still_held = {row.arm for row, _ in standing_suspensions(trial)} | stopped_arms(trial)
    released = _not_held_by_a_newer_analysis(trial, analysis)
    trial.row.suspended = {
        arm: NO_ANALYSIS if arm in released else number
        for arm, number in trial.row.suspended.items()
        if arm not in released or arm in still_held
    }


def _saw_older_data(analysis: AnalysisRow, other: AnalysisRow) -> bool:
    """Whether `analysis` used older data than `other` did.

    It did if its cut is earlier, or if it ran first and its records have changed since it was signed.
    """
    ran_first = other.run_id is None or (analysis.run_id or 0) < other.run_id
    return analysis.cut < other.cut or (analysis.data_changed and ran_first)


def _adoption_context(trial: Trial, analysis: AnalysisRow) -> AdoptionContext:
    query = select(RunRow.analysis_number, AdoptionRow.ruling).join(AdoptionRow).where(RunRow.trial_id == trial.id)
    rulings = [(number, Ruling.model_validate(ruling)) for number, ruling in trial.session.exec(query)]
    later_reviews = [other for other in trial.analyses if other.kind == Kind.SAFETY and other.cut > analysis.cut]
    return AdoptionContext(
        kind=Kind(analysis.kind),
        protocol=trial.protocol,
        analysed_protocol=trial.protocol_of(analysis),
        history=trial.history,
        enrolled=trial.enrolled,
        enrolment_was_ended=bool(trial.row.ended_at),
        has_room_for_an_arm=trial.has_room_for_an_arm,
        is_overtaken=is_overtaken(trial, analysis),
        own_rulings=[ruling for number, ruling in rulings if number == analysis.number],
        other_rulings=[ruling for number, ruling in rulings if number != analysis.number],
        later_safety_reviews=[
            (result, trial.protocol_of(review))
            for review in later_reviews
            if (result := result_of(trial.session, review.run_id) or result_of(trial.session, review.adopted_run_id))
        ],
    )


def _rerun_outdated_analyses(trial: WritableTrial, adopted: AnalysisRow) -> None:
    """Run again each unsigned analysis that started with other arms, or that waited to be adopted automatically.

    Otherwise it would decide on arms that have closed, or add an arm twice.
    """
    for other in trial.analyses:
        if other.status in (Status.RUNNING, Status.READY, Status.FAILED) and other.run_id and is_pending(other):
            run = trial.run(other.number, other.run_id)
            if run.status == WorkStatus.FAILED:
                continue  # it waits for a new lock, unlike one whose reports are being tried again
            was_held_up = trial.protocol.adoption == "automatic" and precedes(adopted, other)
            if was_held_up or parse_history(run.history).arms != trial.history.arms:
                start_run_of_record(trial, other, trial.data(), run.open_queries)
