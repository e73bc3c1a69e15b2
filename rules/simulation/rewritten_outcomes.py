"""This module chooses the discharge, gain and toxicity of a rewritten scenario, and has its coefficients solved."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from rules.protocol import Protocol
from rules.simulation.catalogue import default_protocol
from rules.simulation.data_generating import DataGeneratingModel
from rules.simulation.scenario import Scenario
from rules.simulation.stated_outcomes import solve_outcomes
from rules.simulation.truth import true_stay, true_toxicity

_SOLVES = {
    "control_discharge": ("efficacy", "scale_h"),
    "gain": ("efficacy", "beta"),
    "acute_toxicity": ("toxicity", "alpha0"),
    "cumulative_toxicity": ("toxicity", "alpha2"),
}
# A vague prior may be centred where no ICU is, so a discharge that is read from it is kept within these.
_LEAST_DISCHARGE, _LEAST_STILL_IN_ICU = 0.25, 0.05
_MOST_OF_THE_REST_GAINED = 0.8
_MOST_TOXICITY = 0.95


class RoughTruth:
    """The truth of control and the starting arms among one batch of patients, which is within about half a point."""

    def __init__(self, protocol: Protocol, scenario: Scenario) -> None:
        self._protocol, self._model = protocol, DataGeneratingModel(protocol, scenario)
        self._arms = {name: protocol.regimens[name] for name in protocol.starting_regimens}
        enrolment_h = protocol.enrolment.maximum / scenario.arrivals_per_hour
        self._patients = next(self._model.case_mix.representatives(enrolment_h))

    @cached_property
    def control(self) -> dict[str, float]:
        return true_stay(self._protocol, self._model, self._patients, None)

    @cached_property
    def gains(self) -> dict[str, float]:
        return {
            name: true_stay(self._protocol, self._model, self._patients, regimen)["efficacy"] - self.control["efficacy"]
            for name, regimen in self._arms.items()
        }

    @cached_property
    def has_unsafe_arm(self) -> bool:
        limits = self._protocol.toxicity
        return self.most_toxic(0)[1] >= limits.acute_limit or self.most_toxic(-1)[1] >= limits.cumulative_limit

    def most_toxic(self, interval: int) -> tuple[str, float]:
        """Return the arm with the most toxicity by the end of an interval, and that toxicity."""
        found = {
            name: float(true_toxicity(self._protocol, self._model, self._patients, regimen)[interval])
            for name, regimen in self._arms.items()
        }
        return max(found.items(), key=lambda item: item[1])


def with_outcomes_of(template: Scenario, scenario: Scenario, protocol: Protocol, base: RoughTruth | None) -> Scenario:
    """Solve `scenario` for the outcomes of the user's `base`, or else for ones like the built-in `template`'s."""
    papers = default_protocol(template)
    original = RoughTruth(papers, template)
    mortality = (scenario.deaths.in_icu and scenario.deaths.in_icu.probability) or scenario.deaths.everyone.probability
    discharge = base.control["efficacy"] if base else _prior_discharge(protocol)
    discharge = max(min(discharge, 1 - mortality - (0.01 if base else _LEAST_STILL_IN_ICU)), 0.01)
    scenario = _solved(protocol, scenario, "control_discharge", discharge)
    if template.efficacy.beta:
        if base and (gain := max(base.gains.values())) > 0:
            arm = max(base.gains, key=base.gains.__getitem__)
        else:
            gains = RoughTruth(protocol, scenario).gains
            arm, gain = max(gains, key=lambda name: abs(gains[name])), _like_gain(original, papers, protocol, discharge)
        scenario = _solved(protocol, scenario, "gain", gain, arm)
    # An unsafe arm cannot graduate falsely, so a null scenario with one would understate the type I error.
    keeps_toxicity = base and (template.efficacy.beta or not base.has_unsafe_arm)
    return scenario if keeps_toxicity else _with_like_toxicity(original, papers, protocol, scenario)


def prior_centre(protocol: Protocol) -> tuple[float, float]:
    """Return control's discharge and ICU mortality by the end of follow-up, at the centre of the priors.

    Under competing risks, the Weibull and `deaths.expected` each give a hazard, and a patient leaves by the first.
    """
    efficacy, share = protocol.efficacy, np.linspace(0, 1, 2001)
    log_hazard = efficacy.priors.shape.mean * (math.log(efficacy.follow_up_h) - efficacy.priors.log_scale_h.mean)
    not_discharged = np.exp(-math.exp(min(log_hazard, 10)) * share**efficacy.priors.shape.mean)
    if not efficacy.has_competing_risks:
        return 1 - float(not_discharged[-1]), protocol.deaths.expected
    alive = (1 - protocol.deaths.expected) ** share
    mortality = -float(np.trapezoid(not_discharged, alive))
    return 1 - mortality - float(not_discharged[-1] * alive[-1]), round(mortality, 3)


def _prior_discharge(protocol: Protocol) -> float:
    """Control's discharge at the centre of the priors, with room left to beat the margin."""
    return max(min(prior_centre(protocol)[0], 1 - 2.5 * protocol.efficacy.margin), _LEAST_DISCHARGE)


def _like_gain(original: RoughTruth, papers: Protocol, protocol: Protocol, discharge: float) -> float:
    """The best arm discharges the same share of those whom control does not, or gains as many margins, if more."""
    gain = max(original.gains.values())
    by_share = gain * (1 - discharge) / (1 - original.control["efficacy"])
    by_margin = gain * protocol.efficacy.margin / papers.efficacy.margin
    return min(max(by_share, by_margin), _MOST_OF_THE_REST_GAINED * (1 - discharge))


def _with_like_toxicity(original: RoughTruth, papers: Protocol, protocol: Protocol, scenario: Scenario) -> Scenario:
    """The most toxic starting arm keeps its acute toxicity, and its toxicity by the end of follow-up."""
    acute = _on_the_same_side(original.most_toxic(0)[1], papers.toxicity.acute_limit, protocol.toxicity.acute_limit)
    limits = papers.toxicity.cumulative_limit, protocol.toxicity.cumulative_limit
    cumulative = _on_the_same_side(original.most_toxic(-1)[1], *limits)
    # Toxicities near 100% could not be told apart.
    mild = scenario.toxicity.model_copy(update={"alpha0": -8.0, "alpha2": -8.0})
    scenario = scenario.model_copy(update={"toxicity": mild})
    arm, _ = RoughTruth(protocol, scenario).most_toxic(0)
    scenario = _solved(protocol, scenario, "acute_toxicity", min(acute, 0.9 * cumulative), arm)
    solved_for = set()
    while (
        len(protocol.toxicity_edges_h) > 2
        and (arm := RoughTruth(protocol, scenario).most_toxic(-1)[0]) not in solved_for
    ):
        scenario = _solved(protocol, scenario, "cumulative_toxicity", cumulative, arm)
        solved_for.add(arm)
    return scenario


def _on_the_same_side(toxicity: float, papers_limit: float, limit: float) -> float:
    """Scale a toxicity with its limit, if the new limit is nearer to it than the paper's."""
    scaled = toxicity * limit / papers_limit
    return min(toxicity, scaled) if toxicity < papers_limit else min(max(toxicity, scaled), _MOST_TOXICITY)


def _solved(protocol: Protocol, scenario: Scenario, outcome: str, value: float, arm: str | None = None) -> Scenario:
    tree: dict[str, Any] = scenario.model_dump(exclude_unset=True)
    section, coefficient = _SOLVES[outcome]
    tree[section].pop(coefficient, None)
    tree["outcomes"] = {outcome: {"value": float(f"{value:.3g}")} | ({"regimen": arm} if arm else {})}
    return solve_outcomes(protocol, Scenario.model_validate(tree))
