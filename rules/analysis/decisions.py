"""The decision rules say which arms stop, graduate or continue, and which regimen is added."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

from models.pkpd.population import Population
from models.pkpd.results import FitSummary
from rules.analysis.added_exposure import ExposureRule, typical_exposure
from rules.analysis.evidence import Evidence
from rules.analysis.result import Analysis, RegimenEstimates
from rules.analysis.tally import DeathComparison, ObservedToxicity, Tally
from rules.arms import Adaptation, ArmHistory, Decision, is_under_review
from rules.protocol import Protocol
from rules.schedule import Kind

BORDERLINE = 0.02
_NO_DEATHS = DeathComparison(deaths=0, n=0, p_more=0.5)
_NO_TOXICITY = ObservedToxicity(dosed=0, acute=0, cumulative=0, p_acute=0.0, p_cumulative=0.0)


@dataclass(frozen=True)
class ArmEvidence:
    """The counts and probabilities that the decision rules read for one arm. `previous` is None while it is open.

    `p_assigned` is the assigned analysis's `p_superior`, where the protocol has one.
    """

    n: int
    p_overdose: float
    p_superior: float
    deaths: DeathComparison = _NO_DEATHS
    pooled_deaths: DeathComparison = _NO_DEATHS
    previous: Decision | None = None
    observed: ObservedToxicity = _NO_TOXICITY
    p_assigned: float | None = None

    def graduation_margin(self, protocol: Protocol) -> float:
        """An arm is effective when each analysis reaches its threshold, so that this margin is not negative."""
        efficacy = protocol.efficacy
        margin = self.p_superior - efficacy.graduate_probability
        if self.p_assigned is None or not efficacy.support_threshold:
            return margin
        return min(margin, self.p_assigned - efficacy.support_threshold)

    def futility_margin(self, protocol: Protocol) -> float:
        """An arm is futile when each analysis is under the threshold, so that this margin is negative."""
        return max(self.p_superior, self.p_assigned or 0.0) - protocol.efficacy.futility_probability

    def is_unsafe(self, protocol: Protocol) -> bool:
        """An arm is unsafe by the toxicity model, by its own counts, or by its deaths."""
        return (
            self.p_overdose >= protocol.toxicity.stop_probability
            or self.observed.reach(protocol.toxicity.observed_stop_probability)
            or self.meets_death_rule(protocol)
        )

    def meets_death_rule(self, protocol: Protocol) -> bool:
        return any(deaths.reach(protocol.deaths.stop_probability) for deaths in (self.deaths, self.pooled_deaths))

    @property
    def under_review(self) -> bool:
        return is_under_review(self.previous)


def decide(arm: ArmEvidence, protocol: Protocol, kind: Kind) -> Decision:
    """Apply the first rule that holds. Safety overrides efficacy."""
    if arm.under_review and arm.is_unsafe(protocol):
        return Decision.STOP_SAFETY
    if arm.previous:
        return arm.previous
    if kind is Kind.SAFETY:
        return Decision.CONTINUE
    if arm.graduation_margin(protocol) >= 0 and arm.n >= protocol.enrolment.minimum_per_arm:
        return Decision.GRADUATE
    if arm.futility_margin(protocol) < 0:
        return Decision.STOP_FUTILITY
    return Decision.INCONCLUSIVE if kind is Kind.FINAL else Decision.CONTINUE


def is_borderline(arm: ArmEvidence, protocol: Protocol, kind: Kind) -> bool:
    """Whether a probability that the decision rests on is within 0.02 of its threshold."""
    if not arm.under_review:
        return False
    safety_margins = [arm.p_overdose - protocol.toxicity.stop_probability]
    if threshold := protocol.deaths.stop_probability:
        safety_margins += [group.p_more - threshold for group in (arm.deaths, arm.pooled_deaths) if group.deaths]
    if threshold := protocol.toxicity.observed_stop_probability:
        safety_margins.append(max(arm.observed.by_ground()) - threshold)
    margins = [max(safety_margins)]
    if margins[0] < 0 and not arm.previous and kind is not Kind.SAFETY:
        margins += [arm.graduation_margin(protocol), arm.futility_margin(protocol)]
    return any(round(abs(margin), 12) <= BORDERLINE for margin in margins)


def arm_evidence(regimens: Mapping[str, RegimenEstimates], tally: Tally, history: ArmHistory) -> dict[str, ArmEvidence]:
    """Gather the evidence for every arm ever opened. A regimen that has patients but never opened counts as closed."""
    previous = {arm.arm: arm.decision for arm in history.arms}
    previous |= {name: Decision.CLOSED for name in regimens if tally.counts[name].n and name not in previous}
    return {
        name: ArmEvidence(
            tally.counts[name].n,
            regimens[name].p_overdose,
            regimens[name].p_superior,
            tally.deaths[name],
            tally.pooled_deaths,
            decision,
            tally.toxicity[name],
            regimens[name].p_superior_assigned,
        )
        for name, decision in previous.items()
    }


def may_add_arm(protocol: Protocol, history: ArmHistory) -> bool:
    """Each arm stopped for safety or futility makes room for one more, up to the protocol's limit."""
    stopped = sum(arm.decision in (Decision.STOP_SAFETY, Decision.STOP_FUTILITY) for arm in history.arms)
    return len(history.added_arms(protocol)) < min(stopped, protocol.enrolment.max_added_arms)


def best_candidate(candidates: Mapping[str, RegimenEstimates], protocol: Protocol) -> str | None:
    """The largest mean gain among the regimens that look safe and reach the margin."""
    gains = {
        name: regimen.gain.mean
        for name, regimen in candidates.items()
        if _looks_safe(regimen, protocol) and regimen.gain and regimen.gain.mean >= protocol.efficacy.margin
    }
    return max(gains, key=gains.__getitem__, default=None)


def exposure_rule(
    protocol: Protocol,
    population: Population | None,
    regimens: Mapping[str, RegimenEstimates],
    arms: Mapping[str, ArmEvidence],
    history: ArmHistory,
) -> ExposureRule:
    """Set up the limit on an added arm's exposure, for the trial as `history` leaves it.

    The grounds of a stop for safety are the rules that the arm meets now. One that meets none, as when the board
    stopped it, counts as stopped on both. An arm that people closed counts as stopped if it meets a safety rule.
    """
    model, own = protocol.toxicity.stop_probability, protocol.toxicity.observed_stop_probability or float("inf")
    stopped_acute, stopped_otherwise = [], []
    for name, decision in ((each.arm, each.decision) for each in history.arms):
        arm, acute, otherwise = arms.get(name), False, False
        if not (decision is Decision.STOP_SAFETY or (decision is Decision.CLOSED and arm and arm.is_unsafe(protocol))):
            continue
        if arm:
            own_acute, own_cumulative = arm.observed.by_ground()
            acute = regimens[name].p_acute_overdose >= model or own_acute >= own
            otherwise = regimens[name].p_cumulative_overdose >= model or own_cumulative >= own
            otherwise |= arm.meets_death_rule(protocol)
        if acute or not otherwise:
            stopped_acute.append(name)
        if otherwise or not acute:
            stopped_otherwise.append(name)
    exposures = {name: typical_exposure(protocol, regimen, population) for name, regimen in protocol.regimens.items()}
    tried = [name for name, arm in arms.items() if arm.observed.dosed] or protocol.starting_regimens
    return ExposureRule(exposures, tried, stopped_acute, stopped_otherwise)


def exposure_breach(
    analysis: Analysis, regimen: str, protocol: Protocol, history: ArmHistory, limit: float | None
) -> str | None:
    """Say how `regimen` breaks an exposure limit, by a finished analysis's fit and with the arms as in `history`."""
    if limit is None:
        return None
    population = _population(protocol, analysis.pkpd)
    arms = {
        name: ArmEvidence(
            arm.n,
            arm.p_overdose,
            arm.p_superior,
            DeathComparison(arm.deaths, arm.n, arm.p_more_deaths),
            _pooled_deaths(analysis),
            observed=ObservedToxicity.of(protocol, arm),
        )
        for name, arm in analysis.experimental_arms.items()
    }
    return exposure_rule(protocol, population, analysis.experimental_arms, arms, history).breach(regimen, limit)


def _population(protocol: Protocol, pkpd: FitSummary | None) -> Population | None:
    if pkpd is None:
        return None
    # An amendment since the fit may have given the model parameters that it did not have.
    estimates = {name: value.estimate for name, value in pkpd.parameters.items()}
    return Population(protocol.pkpd.model, protocol.pkpd.initial | estimates)


def _pooled_deaths(analysis: Analysis) -> DeathComparison:
    arms = analysis.experimental_arms.values()
    return DeathComparison(sum(arm.deaths for arm in arms), sum(arm.n for arm in arms), analysis.p_more_deaths_pooled)


def rules_out(analysis: Analysis, regimen: str, protocol: Protocol) -> bool:
    """Say whether this analysis's safety evidence bars adding `regimen`, even if an earlier analysis recommended it."""
    if _pooled_deaths(analysis).reach(protocol.deaths.stop_probability):
        return True
    return regimen in analysis.candidates and not _looks_safe(analysis.candidates[regimen], protocol)


def _looks_safe(regimen: RegimenEstimates, protocol: Protocol) -> bool:
    return (
        regimen.acute_toxicity.mean < protocol.toxicity.acute_limit
        and regimen.cumulative_toxicity.mean < protocol.toxicity.cumulative_limit
    )


@dataclass(frozen=True)
class Recommendation:
    """The result of applying every decision rule at one analysis.

    `history` is the trial's once all of this is adopted. `room_for_arm` says that candidates were considered, and
    `barred` why the exposure limit kept out any that would have been added first.
    """

    arms: Mapping[str, ArmEvidence]
    decisions: Mapping[str, Decision]
    candidates: Mapping[str, RegimenEstimates]
    room_for_arm: bool
    add_arm: str | None
    adaptation: Adaptation | None
    history: ArmHistory
    barred: Mapping[str, str] = field(default_factory=dict)


def recommend(
    protocol: Protocol,
    evidence: Evidence,
    tally: Tally,
    history: ArmHistory,
    kind: Kind,
    cut: datetime,
    rank_all: bool = False,
) -> Recommendation:
    """Apply every rule. `rank_all` ranks every regimen, so that a board can leave other arms open than these."""
    arms = arm_evidence(evidence.regimens, tally, history)
    decisions = {name: decide(arm, protocol, kind) for name, arm in arms.items()}
    candidates = {name: regimen for name, regimen in evidence.regimens.items() if name not in arms}
    room_for_arm = (
        kind is Kind.INTERIM
        and may_add_arm(protocol, history.after(decisions, cut))
        and not tally.pooled_deaths.reach(protocol.deaths.stop_probability)
    )
    add_arm = best_candidate(candidates, protocol) if room_for_arm else None
    barred: dict[str, str] = {}
    if add_arm and (limit := protocol.enrolment.added_exposure_limit):
        rule = exposure_rule(protocol, evidence.population, evidence.regimens, arms, history.after(decisions, cut))
        while add_arm and (breach := rule.breach(add_arm, limit)):
            barred[add_arm] = breach
            add_arm = best_candidate({name: c for name, c in candidates.items() if name not in barred}, protocol)

    adaptation = None
    ranked = tuple(protocol.regimens) if rank_all else history.after(decisions, cut, add_arm).open_arms
    if kind is Kind.INTERIM and ranked and (rank_all or protocol.enrolment.allocation == "adaptive"):
        adaptation = Adaptation(tally.enrolled, evidence.rank(ranked))
    adopted = history.after(decisions, cut, add_arm, adaptation)
    return Recommendation(arms, decisions, candidates, room_for_arm, add_arm, adaptation, adopted, barred)
