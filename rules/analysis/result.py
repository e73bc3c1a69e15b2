"""These models are the result of an analysis and its JSON, so their names are public. Probabilities run from 0 to 1."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from models.distributions import Summary
from models.effort import Effort
from models.pkpd.results import FitDiagnostics, FitSummary
from rules.arms import Adaptation, ArmHistory, Decision, is_under_review
from rules.schedule import Kind


class Result(BaseModel):
    model_config = ConfigDict(frozen=True, protected_namespaces=())


class RegimenEstimates(Result):
    """`gain` is efficacy minus control's. A comparator that does not model a quantity leaves it None.

    `toxicity_by_interval` is the chance of a toxicity by each of the analysis's `toxicity_interval_ends_h`.
    Only the competing-risks model gives `mortality`, the chance of death in the ICU by the end of follow-up, and
    `p_superior_assigned`, which repeats the assigned analysis's `p_superior`.
    """

    acute_toxicity: Summary
    cumulative_toxicity: Summary
    p_acute_overdose: float
    p_cumulative_overdose: float
    efficacy: Summary | None
    gain: Summary | None
    p_superior: float
    p_superior_assigned: float | None = None
    mortality: Summary | None = None
    toxicity_by_interval: list[Summary] | None = None

    @property
    def p_overdose(self) -> float:
        """What the safety rule reads: either limit is enough to stop an arm."""
        return max(self.p_acute_overdose, self.p_cumulative_overdose)


class ArmCounts(Result):
    """Observed by the cut, within follow-up. `toxicities` are the dosed patients with a counted adverse event.

    `acute_toxicities` are those in the first interval. `events_to_cut` (patients with a counted event, dosed or not)
    and `deaths_to_cut` are at any time up to the cut. Results from version 1.0.0 have none of the three.
    """

    n: int
    dosed: int
    toxicities: int
    discharges: int
    deaths: int
    acute_toxicities: int | None = None
    events_to_cut: int | None = None
    deaths_to_cut: int | None = None


class ControlResult(ArmCounts):
    efficacy: Summary | None
    mortality: Summary | None = None


class ArmResult(RegimenEstimates, ArmCounts):
    """`previous_decision` is None for an arm that was open at the cut. `reason` is one plain sentence."""

    p_more_deaths: float
    p_best: float | None
    decision: Decision
    previous_decision: Decision | None
    reason: str
    borderline: bool


class AssignedEstimates(Result):
    """One regimen's estimates in the assigned analysis."""

    efficacy: Summary
    gain: Summary
    p_superior: float
    mortality: Summary | None = None


class AssignedAnalysis(Result):
    """The competing-risks model, fitted with each patient's assigned regimen in place of their own exposure.

    It rests on randomisation: differences in exposure within an arm play no part.
    """

    model_weights: dict[str, float]
    model_parameters: dict[str, dict[str, Summary]]
    control_efficacy: Summary
    control_mortality: Summary | None
    regimens: dict[str, AssignedEstimates]


class Comparison(Result):
    """One number from both engines. It disagrees when it is off by more than `tolerance` and four `mcse`."""

    quantity: str
    quadrature: float
    nuts: float
    mcse: float
    tolerance: float
    agrees: bool


class SamplerHealth(Result):
    """The worst values over one model's parameters."""

    r_hat: float
    effective_sample_size: float
    divergences: int


class CrossCheck(Result):
    passed: bool
    failures: list[str]
    samplers: dict[str, SamplerHealth]
    comparisons: list[Comparison]


class Alert(Result):
    """A sign that the recommendations may be unsafe or unsound. It changes none of them.

    `arm` is None where it concerns several. `holds` says that it is grave enough to hold the analysis for a person.
    """

    code: str
    arm: str | None = None
    patients: list[str] = []
    text: str
    holds: bool = False


class DataGap(Result):
    patient_id: str
    gap: str


class DischargeCurves(Result):
    """One arm's cumulative incidence. Observed values are steps that start at `observed_time_h`."""

    observed_time_h: list[float]
    observed_discharge: list[float]
    observed_death: list[float]
    modelled_time_h: list[float]
    modelled: list[Summary]
    modelled_death: list[Summary] = []


class CurveMisfit(Result):
    """Where a modelled discharge curve most clearly misses the observed one. `arm` is None for all patients."""

    arm: str | None
    time_h: float
    observed: float
    modelled: float


class RandomisedComparison(Result):
    """Discharge by the end of follow-up against control, with no exposure in the model."""

    n: int
    n_control: int
    difference: Summary
    p_better: float


class Sensitivity(Result):
    """The rules applied again under another assumption. `holds` says, by arm, whether the decision is the same."""

    name: str
    description: str
    decisions: dict[str, Decision]
    holds: dict[str, bool]
    p_superior: dict[str, float]
    p_overdose: dict[str, float]
    p_superior_assigned: dict[str, float] = {}


class Forecast(Result):
    """For each continuing arm, the chance of each final decision, from `trials` simulated continuations."""

    trials: int
    arms: dict[str, dict[Decision, float]]


class Trust(Result):
    """How far to trust the recommendations. None of this changes them.

    `unsupported_graduations` are the graduating arms whose randomised comparison falls short of `support_threshold`,
    as `support_rule` says in words. `failing_assigned` are those that the assigned analysis would not graduate.
    `assigned` is that analysis under the Weibull model, where it is only a check.
    """

    discharge_curves: dict[str, DischargeCurves]
    randomised: dict[str, RandomisedComparison]
    randomised_pooled: RandomisedComparison | None
    support_threshold: float
    support_rule: str
    unsupported_graduations: list[str]
    sensitivity: list[Sensitivity]
    forecast: Forecast | None
    assigned: AssignedAnalysis | None = None
    failing_assigned: list[str] = []
    misfits: list[CurveMisfit] = []


class Analysis(Result):
    """`arms` holds control and every arm ever opened; `candidates` the other regimens.

    `maximum` counts an arm just added. `warnings` belong on page one, the gravest first, and `notes` further in.
    `model_parameters` is by model: `toxicity`, `pd`, `exposure` and, under competing risks, `death`. The text of each
    of the `alerts` is among the warnings too. `alerts_hold` is true under the protocol's `alerts: hold`.
    """

    format_version: Literal[1] = 1
    trial_id: str
    kind: Kind
    cut: datetime
    seed: int
    effort: Effort
    engine: Literal["quadrature", "nuts"]
    enrolled: int
    maximum: int
    pkpd: FitSummary | None
    model_weights: dict[str, float]
    model_parameters: dict[str, dict[str, Summary]]
    arms: dict[str, ArmResult | ControlResult]
    candidates: dict[str, RegimenEstimates]
    add_arm: str | None
    add_arm_reason: str
    allocation: dict[str, float]
    adaptation: Adaptation | None
    p_more_deaths_pooled: float
    warnings: list[str]
    notes: list[str]
    data_gaps: list[DataGap]
    cross_check: CrossCheck | None
    trust: Trust | None = None
    diagnostics: FitDiagnostics | None = None
    assigned: AssignedAnalysis | None = None
    alerts: list[Alert] = []
    alerts_hold: bool = False
    toxicity_interval_ends_h: list[float] = []

    @property
    def experimental_arms(self) -> dict[str, ArmResult]:
        return {name: arm for name, arm in self.arms.items() if isinstance(arm, ArmResult)}

    @property
    def arms_under_review(self) -> dict[str, ArmResult]:
        """The arms to which this analysis applied any rule."""
        return {name: arm for name, arm in self.experimental_arms.items() if is_under_review(arm.previous_decision)}

    @property
    def decisions(self) -> dict[str, Decision]:
        return {name: arm.decision for name, arm in self.experimental_arms.items()}

    @property
    def reservations(self) -> list[str]:
        """List what a person must look at before this analysis is adopted: alerts that hold it, and failed checks."""
        found = [alert.text for alert in self.alerts if alert.holds and self.alerts_hold]
        if self.pkpd and not self.pkpd.observations:
            found.append(
                "No drug measurement stands behind these recommendations. The PK/PD fit did not converge and used no "
                "sample, so every exposure comes from the protocol's initial values, which may be far off."
            )
        elif self.pkpd and not self.pkpd.converged:
            found.append("The PK/PD fit did not converge.")
        if self.cross_check and not self.cross_check.passed:
            found.append("The cross-check between quadrature and NUTS failed.")
        return found

    def adopted(self, history: ArmHistory, at: datetime) -> ArmHistory:
        """The history once every recommendation is carried out."""
        return history.after(self.decisions, at, self.add_arm, self.adaptation)

    def document(self) -> dict[str, Any]:
        """The JSON that users read: everything but the points of the diagnostic plots."""
        return self.model_dump(mode="json", exclude={"diagnostics"})
