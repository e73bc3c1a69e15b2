"""A trial of a design study is simulated at several sample sizes, and its course is kept at the protocol's own."""

from collections.abc import Iterator, Sequence
from datetime import datetime

from models.distributions import Summary
from models.effort import Effort
from rules.analysis.result import Analysis, ArmResult, ControlResult
from rules.arms import Decision
from rules.protocol import Protocol
from rules.records import hours_between
from rules.schedule import Kind
from rules.simulation.calibration import Sweep, sweep_trial
from rules.simulation.designs import Design
from rules.simulation.scenario import Scenario
from rules.simulation.trial import SimulatedTrial
from rules.simulation.trial_result import SavedModel, TrialResult


class ArmAtAnalysis(SavedModel):
    """Control has only the counts. `reason` is given where this analysis changed the arm's decision."""

    n: int
    discharges: int
    deaths: int
    toxicities: int
    gain: Summary | None = None
    p_superior: float | None = None
    p_superior_assigned: float | None = None
    p_overdose: float | None = None
    decision: Decision | None = None
    reason: str | None = None


class AnalysisStep(SavedModel):
    """`day` counts from the first patient. `allocation` is empty once enrolment has ended."""

    kind: Kind
    day: float
    enrolled: int
    arms: dict[str, ArmAtAnalysis]
    add_arm: str | None = None
    add_arm_reason: str | None = None
    allocation: dict[str, float]


class MonitoringStop(SavedModel):
    """A safety check closed this arm between analyses."""

    arm: str
    day: float
    dosed: int
    toxicities: int
    reason: str


class DesignTrial(Sweep):
    """A sweep over sample sizes. The other fields describe the trial at the first of them."""

    result: TrialResult | None = None
    analyses: tuple[AnalysisStep, ...] = ()
    monitoring_stops: tuple[MonitoringStop, ...] = ()

    @property
    def outcome(self) -> TrialResult:
        """The trial as `prop simulate` would have logged it, also if it failed."""
        logged = {"trial": self.trial, "cpu_seconds": self.cpu_seconds, "error": self.error}
        return (self.result or TrialResult(trial=self.trial)).model_copy(update=logged)


def design_trial(
    protocols: Sequence[Protocol], scenario: Scenario, seed: int, index: int, effort: Effort, skip_saem: bool
) -> DesignTrial:
    """`protocols` differ only in their sample size."""
    trials: list[SimulatedTrial] = []
    sweep = sweep_trial(protocols, scenario, Design.of(protocols[0]), seed, index, effort, skip_saem, trials.append)
    trial, start = trials[0], trials[0].data.patients[0].randomised_at
    return DesignTrial(
        **dict(sweep),
        # A sweep's fits have no standard errors, so their coverage could not be judged.
        result=TrialResult.of(index, trial).model_copy(update={"pkpd": {}}),
        analyses=tuple(_step(analysis, start) for analysis in trial.analyses),
        monitoring_stops=tuple(_monitoring_stops(trial, start)),
    )


def _step(analysis: Analysis, start: datetime) -> AnalysisStep:
    return AnalysisStep(
        kind=analysis.kind,
        day=hours_between(start, analysis.cut) / 24,
        enrolled=analysis.enrolled,
        arms={name: _arm(arm) for name, arm in analysis.arms.items()},
        add_arm=analysis.add_arm,
        add_arm_reason=analysis.add_arm_reason if analysis.add_arm else None,
        allocation=analysis.allocation,
    )


def _arm(arm: ArmResult | ControlResult) -> ArmAtAnalysis:
    found = {key: getattr(arm, key, None) for key in ArmAtAnalysis.model_fields}
    if isinstance(arm, ArmResult) and arm.decision in (arm.previous_decision, Decision.CONTINUE):
        found["reason"] = None
    return ArmAtAnalysis.model_validate(found)


def _monitoring_stops(trial: SimulatedTrial, start: datetime) -> Iterator[MonitoringStop]:
    for check in trial.checks:
        for name in check.fired:
            arm, day = check.arms[name], hours_between(start, check.cut) / 24
            yield MonitoringStop(arm=name, day=day, dosed=arm.dosed, toxicities=arm.toxicities, reason=arm.reason)
