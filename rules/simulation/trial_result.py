"""These models are the stored summary of one simulated trial. Only add fields to them, each with a default."""

from collections import Counter
from dataclasses import replace

from pydantic import BaseModel, ConfigDict

from models.distributions import Summary
from models.pkpd.results import Estimate
from rules.analysis.result import ArmResult, AssignedAnalysis, ControlResult
from rules.arms import Decision
from rules.cut import at_cut
from rules.follow_up import courses
from rules.protocol import CONTROL
from rules.records import hours_between
from rules.simulation.trial import SimulatedTrial

QUANTITIES = ("acute_toxicity", "cumulative_toxicity", "efficacy", "gain", "mortality")


class SavedModel(BaseModel):
    model_config = ConfigDict(frozen=True)


class TrialEntry(SavedModel):
    """`trial` counts from 0. A failed trial has only its `error`."""

    trial: int
    cpu_seconds: float = 0.0
    error: str | None = None


class ArmOutcome(SavedModel):
    """An arm at the final analysis. `decided_at` is the number, from 1, of the analysis that gave its last decision.

    `warned` says whether the randomised comparison failed to support its graduation, if that was checked. `icu_deaths`
    are those of `deaths` that no discharge or withdrawal came before. `stopped_by_monitoring` says that a safety
    check closed the arm, and `decided_at` is then the next analysis. `assigned_estimates` and `p_superior_assigned`
    are the assigned analysis's, under competing risks.
    """

    n: int
    toxicities: int
    discharges: int
    deaths: int
    estimates: dict[str, Summary]
    decision: Decision | None = None
    decided_at: int | None = None
    p_superior: float | None = None
    warned: bool | None = None
    icu_deaths: int | None = None
    toxicity_by_interval: list[Summary] | None = None
    stopped_by_monitoring: bool | None = None
    assigned_estimates: dict[str, Summary] | None = None
    p_superior_assigned: float | None = None


class TrialResult(TrialEntry):
    """`arms` holds control and every arm ever opened. Estimates are the final analysis's, from 0 to 1.

    If alerts were raised, `alerts` counts the analyses with each code, and `held_analyses` those with one that holds.
    """

    enrolled: int = 0
    duration_days: float = 0.0
    analyses: int = 0
    unconverged_fits: int = 0
    added: tuple[str, ...] = ()
    arms: dict[str, ArmOutcome] = {}
    pd_model_weight: float | None = None
    pkpd: dict[str, Estimate] = {}
    safety_checks: int | None = None
    alerts: dict[str, int] | None = None
    held_analyses: int | None = None

    @classmethod
    def of(cls, index: int, trial: SimulatedTrial, with_alerts: bool = False) -> "TrialResult":
        final, icu_deaths = trial.analyses[-1], _icu_deaths(trial)
        alerts = Counter(code for each in trial.analyses for code in sorted({alert.code for alert in each.alerts}))
        held = sum(any(alert.holds for alert in analysis.alerts) for analysis in trial.analyses)
        return cls(
            trial=index,
            enrolled=final.enrolled,
            duration_days=hours_between(trial.data.patients[0].randomised_at, final.cut) / 24,
            analyses=len(trial.analyses),
            unconverged_fits=sum(not analysis.pkpd.converged for analysis in trial.analyses if analysis.pkpd),
            added=trial.history.added_arms(trial.protocol),
            arms={name: _arm_outcome(name, arm, trial, icu_deaths[name]) for name, arm in final.arms.items()},
            pd_model_weight=final.model_weights.get("pd"),
            pkpd=final.pkpd.parameters if final.pkpd else {},
            safety_checks=len(trial.checks) if trial.protocol.monitoring.each_event else None,
            alerts=dict(alerts) if with_alerts else None,
            held_analyses=held if with_alerts else None,
        )

    def arms_with(self, decision: Decision) -> set[str]:
        """An arm that graduated and was later stopped for safety counts as stopped, and not as graduated."""
        return {name for name, arm in self.arms.items() if arm.decision is decision}


def _icu_deaths(trial: SimulatedTrial) -> Counter[str]:
    dead = {outcome.patient_id for outcome in trial.data.outcomes if outcome.died_at}
    patients = tuple(patient for patient in trial.data.patients if patient.patient_id in dead)
    outcomes_only = replace(trial.data, patients=patients, doses=(), samples=(), adverse_events=())
    found = courses(trial.protocol, at_cut(outcomes_only, trial.analyses[-1].cut))
    return Counter(course.patient.arm for course in found if course.died_in_icu)


def _estimates(result: object) -> dict[str, Summary]:
    return {quantity: summary for quantity in QUANTITIES if (summary := getattr(result, quantity, None))}


def _assigned_estimates(name: str, assigned: AssignedAnalysis) -> dict[str, Summary]:
    if name != CONTROL:
        return _estimates(assigned.regimens[name])
    found = {"efficacy": assigned.control_efficacy, "mortality": assigned.control_mortality}
    return {quantity: summary for quantity, summary in found.items() if summary}


def _arm_outcome(name: str, arm: ArmResult | ControlResult, trial: SimulatedTrial, icu_deaths: int) -> ArmOutcome:
    assigned = trial.analyses[-1].assigned
    outcome = ArmOutcome(
        n=arm.n,
        toxicities=arm.toxicities,
        discharges=arm.discharges,
        deaths=arm.deaths,
        icu_deaths=icu_deaths,
        estimates=_estimates(arm),
        assigned_estimates=_assigned_estimates(name, assigned) if assigned else None,
    )
    if isinstance(arm, ControlResult):
        return outcome
    analyses, by_monitoring = trial.analyses, any(name in check.fired for check in trial.checks)
    first = next(k for k, analysis in enumerate(analyses) if analysis.decisions.get(name) is arm.decision)
    trust = analyses[first].trust if arm.decision is Decision.GRADUATE else None
    return outcome.model_copy(
        update={
            "decision": arm.decision,
            "decided_at": first + 1,
            "p_superior": arm.p_superior,
            "p_superior_assigned": arm.p_superior_assigned,
            "warned": name in trust.unsupported_graduations if trust else None,
            "toxicity_by_interval": arm.toxicity_by_interval,
            "stopped_by_monitoring": by_monitoring if trial.protocol.monitoring.each_event else None,
        }
    )
