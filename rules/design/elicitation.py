"""Prior elicitation: this module solves for the priors under which the prior predictions match stated beliefs.

A belief's value moves the mean of a prior, and how sure it is scales the SD. Priors that no belief touches are kept.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from models.arrays import Array
from models.effort import Effort
from rules.analysis.prior_predictions import prior_inputs
from rules.design.beliefs import Belief, Beliefs, ControlBelief, GainBelief, RegimenBelief
from rules.design.prior_distributions import PriorDistribution, PriorModels
from rules.protocol import ModelWeights, Prior, Protocol
from rules.sections import MAX_PATIENTS, Conflict, Section, conflict_error
from rules.wording import model_title

Changes = dict[tuple[str, ...], Any]

TOLERANCE = 0.02
ESS_TOLERANCE = 0.1  # as a share of 1 + ESS
# Where a belief's mean and spread cannot both hold, the mean is kept, and the refusal says what spread is possible.
_MEAN_WEIGHT = 5
_SD_LIMITS = (0.01, 3.0)
_STEP = 0.1
# The competing-risks model draws its baselines afresh as their priors move, so slopes along those need a wide step.
_STEP_THROUGH_NOISE = 0.5
# Halving the SD of a prior that gives a tenth of an outcome's variance leaves this share of it.
_MOST_VARIANCE_LEFT = 0.925
_WHY_MEAN = {
    "control_discharge": "The prior of shape limits it, and under competing risks so do deaths",
    "icu_deaths": "Those who are discharged first cannot die in the ICU",
    "acute_toxicity": "The regimen gives too little exposure in the first interval",
    "cumulative_toxicity": "It includes acute toxicity, and the rest needs exposure after the first interval",
    **dict.fromkeys(("gain", "efficacy"), "Control's prior, deaths and the regimen's predicted exposure limit it"),
}
_WHY_SPREAD = {
    "control_discharge": "The prior of shape adds a spread of its own",
    "acute_toxicity": "The prior of log_alpha1 adds a spread of its own; narrow it by hand, or be less sure",
    "cumulative_toxicity": "The priors of acute toxicity add a spread of their own; narrow them, or be less sure",
    **dict.fromkeys(
        ("gain", "efficacy"),
        "Control's prior adds a spread, as does beta_death under competing risks; narrow them, or be less sure",
    ),
}


@dataclass(frozen=True)
class SolvedPriors:
    """`changes` has each new value under its path of keys. `given_back` has each belief's prior under them."""

    protocol: Protocol
    changes: Changes
    given_back: dict[str, PriorDistribution]


@dataclass(frozen=True)
class _Unknown:
    start: float
    low: float
    high: float


def solve_priors(protocol: Protocol, beliefs: Beliefs) -> SolvedPriors:
    """Solve for control first, since a gain depends on it, and for acute toxicity before the cumulative.

    A ValidationError names any belief that the priors cannot give back within `TOLERANCE`.
    """
    if conflicts := list(beliefs.conflicts_with(protocol)):
        raise conflict_error("Beliefs", conflicts)
    solver = _Solver(protocol, beliefs)
    if beliefs.control_discharge or beliefs.icu_deaths:
        solver.control(beliefs.control_discharge, beliefs.icu_deaths)
    if effect := beliefs.gain or beliefs.efficacy:
        for model in protocol.prior_model_weights:
            solver.effect("gain" if beliefs.gain else "efficacy", effect, model)
    if beliefs.acute_toxicity:
        solver.toxicity("acute_toxicity", beliefs.acute_toxicity, ["alpha0"])
    if beliefs.cumulative_toxicity:
        moved = ["alpha0"] * (not beliefs.acute_toxicity) + ["alpha2"] * (len(protocol.toxicity_edges_h) > 2)
        solver.toxicity("cumulative_toxicity", beliefs.cumulative_toxicity, moved)
    given_back = solver.checked({key: belief for key, belief in beliefs if belief})
    in_order = dict(sorted(solver.changes.items(), key=lambda change: list(Protocol.model_fields).index(change[0][0])))
    return SolvedPriors(_changed(protocol, in_order), in_order, given_back)


class _Solver:
    """This gathers the changes to a protocol, one group of priors at a time."""

    def __init__(self, protocol: Protocol, beliefs: Beliefs) -> None:
        self.changes: Changes = {}
        # Other regimens would only cost time, but they may have set the toxicity intervals.
        named = [belief.regimen_in(protocol) for _, belief in beliefs if isinstance(belief, RegimenBelief)]
        regimens = {name: protocol.regimens[name] for name in (protocol.reference_regimen, *named)}
        few = _changed(protocol, {("toxicity", "intervals_h"): protocol.toxicity_edges_h[:-1]})
        self._protocol = few.model_copy(update={"regimens": regimens})
        self._models = {effort: PriorModels(prior_inputs(self._protocol, effort), effort) for effort in Effort}

    def control(self, discharge: ControlBelief | None, deaths: ControlBelief | None) -> None:
        efficacy, priors = self._protocol.efficacy, self._protocol.efficacy.priors
        scale, shape, unknowns = priors.log_scale_h, priors.shape, {}
        log_time = math.log((discharge and discharge.within_h) or efficacy.follow_up_h)
        if discharge:
            unknowns["log_hazard"] = _Unknown(_log_hazard(discharge.value), -30, 12)
        if deaths:
            unknowns["log_death_hazard"] = _Unknown(_log_hazard(deaths.value), -9, 2.2)
        if discharge and discharge.says_how_sure and efficacy.has_competing_risks:
            unknowns["log_patients"] = _Unknown(math.log(5), math.log(0.05), math.log(MAX_PATIENTS))
        elif discharge and discharge.says_how_sure:
            unknowns["spread"] = _spread(scale)

        def changes(x: Mapping[str, float]) -> Iterator[tuple[tuple[str, ...], Any]]:
            if "log_hazard" in x:
                mean = min(max(log_time - x["log_hazard"] / shape.mean, -100), 100)
                yield ("efficacy", "priors", "log_scale_h"), _prior(mean, scale.sd, x.get("spread"))
            # Doubt about the shape is doubt about the share discharged, so it must narrow too. It is never widened.
            if x.get("spread", 0) < 0:
                yield ("efficacy", "priors", "shape"), _prior(shape.mean, shape.sd, x["spread"])
            if "log_patients" in x:
                yield ("efficacy", "prior_patients"), float(f"{math.exp(x['log_patients']):.3g}")
            if "log_death_hazard" in x:
                yield ("deaths", "expected"), round(-math.expm1(-math.exp(x["log_death_hazard"])), 4)

        stated = {key: belief for key, belief in (("control_discharge", discharge), ("icu_deaths", deaths)) if belief}
        self._fit(stated, unknowns, lambda x: dict(changes(x)), noisy=efficacy.has_competing_risks)
        self.checked(stated)

    def effect(self, key: str, belief: RegimenBelief, model: str) -> None:
        """Each efficacy model is solved alone, so that the mean holds whichever the data come to favour."""
        path, given = ("efficacy", "priors", f"beta_{model}"), getattr(self._protocol.efficacy.priors, f"beta_{model}")
        unknowns = {"mean": _Unknown(0, -20, 20)} | ({"spread": _spread(given)} if belief.says_how_sure else {})
        weights = ModelWeights(pd=float(model == "pd"), exposure=float(model != "pd"))
        alone: Changes = {("efficacy", "model_weights"): weights}
        self._fit({key: belief}, unknowns, lambda x: {path: _prior(x["mean"], given.sd, x.get("spread"))}, also=alone)
        mean_only = belief.model_copy(update={"lower": None, "upper": None, "ess": None})
        self.checked({key: mean_only}, alone, f" under the {model_title(model)} model")

    def toxicity(self, key: str, belief: RegimenBelief, moved: Sequence[str]) -> None:
        """Where both log hazards move, they keep their difference and the ratio of their SDs."""
        given: dict[str, Prior] = {name: getattr(self._protocol.toxicity.priors, name) for name in moved}
        unknowns = {"shift": _Unknown(0, -25, 25)}

        def changes(x: Mapping[str, float]) -> Changes:
            return {
                ("toxicity", "priors", name): _prior(prior.mean + x["shift"], prior.sd, x.get("spread"))
                for name, prior in given.items()
            }

        if given:
            if belief.says_how_sure:
                unknowns["spread"] = _spread(max(given.values(), key=lambda prior: prior.sd))
            self._fit({key: belief}, unknowns, changes)
        self.checked({key: belief})

    def checked(
        self, stated: Mapping[str, Belief], also: Changes | None = None, under: str = ""
    ) -> dict[str, PriorDistribution]:
        """Return each belief's prior under the changes so far, or refuse those that it does not give back."""
        found = self._predicted(stated, also or {}, Effort.FULL)
        if misses := [miss for key, belief in stated.items() for miss in _misses(key, belief, found[key], under)]:
            raise conflict_error("Beliefs", misses)
        return found

    def _fit(
        self,
        stated: Mapping[str, Belief],
        unknowns: Mapping[str, _Unknown],
        changes: Callable[[Mapping[str, float]], Changes],
        noisy: bool = False,
        also: Changes | None = None,
    ) -> None:
        """Search at quick effort, and again with a correction for how the full effort's predictions differ.

        Where quick predictions would be too `noisy` to search, the full ones are searched.
        """

        @cache
        def residuals(effort: Effort, *x: float) -> Array:
            found = self._predicted(stated, changes(dict(zip(unknowns, x, strict=True))) | (also or {}), effort)
            return np.array([miss for key, belief in stated.items() for miss in _residuals(belief, found[key])])

        rough = partial(residuals, Effort.FULL if noisy else Effort.QUICK)
        x, *limits = np.array([[unknown.start, unknown.low, unknown.high] for unknown in unknowns.values()], float).T
        x = _least_squares(rough, 0.0, x, limits, _STEP_THROUGH_NOISE if noisy else _STEP)
        if noisy:
            # Noise can shrink the search's steps before it has arrived, and a fresh start restores them.
            x = _least_squares(rough, 0.0, x, limits, _STEP_THROUGH_NOISE / 2)
        else:
            x = _least_squares(rough, residuals(Effort.FULL, *x) - rough(*x), x, limits, _STEP)
        solution = dict(zip(unknowns, x.tolist(), strict=True))
        if solution.get("spread", 0) < 0:
            halved = solution | {"spread": solution["spread"] - math.log(2)}
            self._refuse_false_certainty(stated, *(changes(tried) | (also or {}) for tried in (solution, halved)))
        self.changes |= changes(solution)

    def _refuse_false_certainty(self, stated: Mapping[str, Belief], solved: Changes, halved: Changes) -> None:
        """Where other priors give nearly all of the spread, a belief is met only by an SD that data could not move."""
        found, narrower = (self._predicted(stated, tried, Effort.QUICK) for tried in (solved, halved))
        for key, belief in stated.items():
            holds = abs(found[key].summary.mean - belief.value) <= TOLERANCE
            if holds and narrower[key].variance > _MOST_VARIANCE_LEFT * found[key].variance:
                cause = f"is surer than the other priors allow: the nearest prior has {_described(key, found[key])}"
                raise conflict_error("Beliefs", [(key, f"{cause}. {_WHY_SPREAD[key]}")])

    def _predicted(self, stated: Mapping[str, Belief], tried: Changes, effort: Effort) -> dict[str, PriorDistribution]:
        protocol, found = _changed(self._protocol, self.changes | tried), {}
        models = self._models[effort].under(protocol)
        for key, belief in stated.items():
            if isinstance(belief, RegimenBelief):
                found[key] = models.on_regimen(belief.regimen_in(protocol), key)
            elif key == "icu_deaths" and (mortality := models.control_mortality):
                found[key] = mortality
            elif isinstance(belief, ControlBelief):
                (found[key],) = models.control_discharge([belief.within_h or protocol.efficacy.follow_up_h])
        return found


def _least_squares(
    residuals: Callable[..., Array], offset: Array | float, x: Array, limits: list[Array], size: float
) -> Array:
    def slopes(at: Array) -> Array:
        steps = np.where(at + size > limits[1], -size, size)
        return np.column_stack([residuals(*(at + step)) - residuals(*at) for step in np.diag(steps)]) / steps

    # The search is over the move from x, so that its first steps are of size 1 wherever x lies.
    move = least_squares(
        lambda move: residuals(*(x + move)) + offset,
        np.zeros_like(x),
        lambda move: slopes(x + move),
        (limits[0] - x, limits[1] - x),
        ftol=1e-3,
        xtol=1e-2,
        gtol=1e-3,
        max_nfev=25,
    ).x
    return np.clip(x + move, limits[0] + 1e-6, limits[1] - 1e-6)


def _residuals(belief: Belief, prior: PriorDistribution) -> Iterator[float]:
    """How far the prior is from the belief, on scales on which each moves about evenly with its unknown."""
    mean = prior.summary.mean
    if isinstance(belief, GainBelief):
        yield _MEAN_WEIGHT * 4 * (mean - belief.value)
    else:
        yield _MEAN_WEIGHT * (_logit(mean) - _logit(belief.value))
    if belief.ess:
        yield (math.log1p(1e6 if prior.ess is None else prior.ess) - math.log1p(belief.ess)) / 2
    yield from (4 * (getattr(prior.summary, end) - value) for end, value in belief.ends.items())


def _misses(key: str, belief: Belief, prior: PriorDistribution, under: str) -> Iterator[Conflict]:
    found, ess = prior.summary, math.inf if prior.ess is None else prior.ess
    nearest = f"cannot hold{under}: the nearest prior has {_described(key, prior)}"
    missed = [end for end, value in belief.ends.items() if not abs(getattr(found, end) - value) <= TOLERANCE]
    if not abs(found.mean - belief.value) <= TOLERANCE:
        yield key, f"{nearest}. {_WHY_MEAN[key]}"
    elif len(belief.ends) == 2 and missed:
        yield key, f"{nearest}. One SD cannot set both ends: give that interval, or only one end"
    elif missed or (belief.ess and not abs(ess - belief.ess) <= ESS_TOLERANCE * (1 + belief.ess)):
        too_wide = (
            ess < (belief.ess or 0)
            or found.lower < belief.ends.get("lower", -1)
            or found.upper > belief.ends.get("upper", 1)
        )
        yield key, f"{nearest}. {_WHY_SPREAD[key] if too_wide else 'It cannot be made wider at that mean'}"


def _described(key: str, prior: PriorDistribution) -> str:
    found, worth = prior.summary, f", and an ESS of {prior.ess:.1f}" if prior.ess and key != "gain" else ""
    return f"a mean of {found.mean:.1%} ({found.lower:.1%} to {found.upper:.1%}){worth}"


def _spread(prior: Prior) -> _Unknown:
    """The logarithm of the factor on this prior's SD. The search starts from a moderate SD."""
    return _Unknown(*(math.log(sd / prior.sd) for sd in (0.5, *_SD_LIMITS)))


def _prior(mean: float, sd: float, spread: float | None) -> dict[str, float]:
    if spread is not None:
        sd = min(max(float(f"{sd * math.exp(spread):.3g}"), 1e-3), 100)
    return {"mean": round(float(mean), 3), "sd": sd}


def _changed(protocol: Protocol, changes: Changes) -> Protocol:
    """Copy the protocol without validating it again, which for equations would take longer than a prediction."""

    def with_value(section: Any, path: tuple[str, ...], value: Any) -> Section:
        inner = with_value(getattr(section, path[0]), path[1:], value) if path[1:] else value
        return section.model_copy(update={path[0]: Prior(**inner) if isinstance(inner, dict) else inner})

    changed: Any = protocol
    for path, value in changes.items():
        changed = with_value(changed, path, value)
    return changed


def _log_hazard(probability: float) -> float:
    return min(max(math.log(-math.log1p(-probability)), -8), 2)


def _logit(probability: float) -> float:
    return math.log((probability + 1e-9) / (1 - probability + 1e-9))
