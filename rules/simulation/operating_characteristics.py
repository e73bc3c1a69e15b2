"""This module computes a design's operating characteristics, each with its Monte Carlo error.

Rates and probabilities are in percent. Under a scenario where no regimen works, `any_graduation` is the type I error.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from models.distributions import Summary
from rules.analysis.safety_alerts import CODES
from rules.arms import Decision
from rules.protocol import CONTROL, Protocol
from rules.simulation.scenario import Scenario, Targets
from rules.simulation.trial_result import TrialResult
from rules.simulation.truth import Truth

TARGETED_DECISIONS = (Decision.GRADUATE, Decision.STOP_FUTILITY, Decision.STOP_SAFETY)
_PERCENTILES = (2.5, 25, 50, 75, 97.5)
_FAILURES_LISTED = 100
# These keys are in every summary, and are null where a design does not have them or no trial finished.
_ALWAYS = (
    *("any_graduation", "any_correct_graduation", "any_addition", "correct_addition"),
    *("pd_model_preferred", "pd_model_weight", "graduations_warned", "unconverged_fits"),
    *("sample_size", "duration_days", "patients_on_unsafe_arms", "analyses", "icu_mortality"),
    *("safety_checks", "held_analyses"),
)
_Path = tuple[str, ...]


@dataclass
class Mean:
    """A running Σy/Σx over trials, with its Monte Carlo error by the delta method. For a plain mean, x is 1."""

    trials: int = 0
    x: float = 0.0
    y: float = 0.0
    xx: float = 0.0
    xy: float = 0.0
    yy: float = 0.0

    def add(self, y: float, x: float = 1.0) -> None:
        self.trials += 1
        self.x, self.y = self.x + x, self.y + y
        self.xx, self.xy, self.yy = self.xx + x * x, self.xy + x * y, self.yy + y * y

    @property
    def value(self) -> float:
        return self.y / self.x

    @property
    def mcse(self) -> float | None:
        """None for a single trial, which says nothing about the spread."""
        squares = self.yy - 2 * self.value * self.xy + self.value**2 * self.xx
        return math.sqrt(max(squares, 0)) / self.x if self.trials > 1 else None


def summarise(
    results: Iterable[TrialResult], protocol: Protocol, scenario: Scenario, truth: Truth, targets: Targets
) -> dict[str, Any]:
    """Summarise simulated trials in one pass. Failed trials are counted and listed, and the rates are
    among the others.
    """
    means: defaultdict[_Path, Mean] = defaultdict(Mean)
    spreads: defaultdict[_Path, Counter[float]] = defaultdict(Counter)
    cpu, failed, failures = Mean(), 0, []
    true_pkpd = _comparable_values(protocol, scenario)
    for result in results:
        cpu.add(result.cpu_seconds)
        if result.error is not None:
            failed += 1
            if failed <= _FAILURES_LISTED:
                failures.append({"trial": result.trial, "error": result.error})
            continue
        for path, value in (
            *_decisions(result, protocol, targets),
            *_conduct(result, protocol, truth),
            *_estimates(result, truth),
            *_toxicity_by_interval(result, truth),
            *_pkpd(result, true_pkpd),
        ):
            means[path].add(value)
            if path[0] == "estimates" and path[-1] == "mean":
                spreads[path[:-1]][round(value, 1)] += 1
        if deaths := [arm.icu_deaths for arm in result.arms.values() if arm.icu_deaths is not None]:
            means["icu_mortality",].add(100 * sum(deaths), result.enrolled)
        if result.alerts is not None and result.held_analyses is not None:
            means["held_analyses",].add(100 * result.held_analyses, result.analyses)
            for code in CODES:
                means["alerts", code].add(100 * result.alerts.get(code, 0), result.analyses)
        if result.pkpd:
            means["unconverged_fits",].add(100 * result.unconverged_fits, result.analyses)
        if checked := [arm.warned for arm in result.arms.values() if arm.warned is not None]:
            means["graduations_warned",].add(100 * sum(checked), len(checked))

    values = _tree({path: mean.value for path, mean in means.items()})
    for (_, arm, quantity), counts in spreads.items():
        values["estimates"][arm][quantity] |= {
            "truth": _rounded(100 * truth.probabilities[arm][quantity]),
            "trials": counts.total(),
            "percentiles": _percentiles(counts),
        }
    errors = _tree({path: mean.mcse for path, mean in means.items()})
    for arm, by_interval in values["toxicity_by_interval"].items():
        for index, found in by_interval.items():
            true = truth.toxicity_by_interval[arm][int(index)]
            found |= {"end_h": protocol.toxicity_edges_h[int(index) + 1], "truth": _rounded(100 * true)}
    for tree in (values, errors):
        by_arm = tree["toxicity_by_interval"]
        tree["toxicity_by_interval"] = {arm: list(by_arm[arm].values()) for arm in protocol.regimens if arm in by_arm}
    for name, parameter in values["pkpd"].items():
        parameter["truth"] = true_pkpd[name]
    order = (CONTROL, *protocol.regimens)
    values["estimates"] = {arm: values["estimates"][arm] for arm in order if arm in values["estimates"]}
    return {
        "trials": cpu.trials,
        "failed_trials": failed,
        "failures": failures,
        "cpu_seconds_per_trial": _rounded(cpu.value) if cpu.trials else None,
        **values,
        "pkpd_fixed": _fixed_values(protocol, scenario) if values["pkpd"] else {},
        "mcse": errors,
    }


def _comparable_values(protocol: Protocol, scenario: Scenario) -> dict[str, float]:
    """The true values that the fit estimates. The scale of Student's t is not a normal SD, so they are not compared."""
    fitted, true = protocol.pkpd.model, scenario.pkpd.model
    unlike = [
        name for name in fitted.errors if name in true.errors and fitted.is_student(name) != true.is_student(name)
    ]
    left_out = {*fitted.held, *(f"{name}_{term}" for name in unlike for term in ("additive", "proportional"))}
    return {name: value for name, value in scenario.pkpd.population_values.items() if name not in left_out}


def _fixed_values(protocol: Protocol, scenario: Scenario) -> dict[str, dict[str, float | None]]:
    """The values that the fit holds, each beside the true one where the scenario has it. They have no coverage."""
    fitted, true = protocol.pkpd.model, scenario.pkpd.population_values
    held = (name for name in fitted.value_names if name in fitted.held)
    return {name: {"value": fitted.held[name], "truth": true.get(name)} for name in held}


def possible_arms(protocol: Protocol) -> tuple[str, ...]:
    """The regimens that can ever be an arm."""
    may_add = protocol.enrolment.max_added_arms
    return tuple(name for name in protocol.regimens if may_add or name in protocol.starting_regimens)


def _decisions(result: TrialResult, protocol: Protocol, targets: Targets) -> Iterator[tuple[_Path, float]]:
    """PSES: exactly the target arms got the decision. PCS: all of them did. PIS: any other arm did."""
    arms = possible_arms(protocol)
    for decision in (*TARGETED_DECISIONS, Decision.INCONCLUSIVE):
        got, place = result.arms_with(decision), ("decisions", decision.value)
        yield from (((*place, arm), 100 * (arm in got)) for arm in arms)
        if decision in TARGETED_DECISIONS:
            if wanted := set(getattr(targets, decision.value)):
                yield (*place, "pses"), 100 * (got == wanted)
                yield (*place, "pcs"), 100 * (got >= wanted)
            yield (*place, "pis"), 100 * bool(got - wanted)
    graduated = result.arms_with(Decision.GRADUATE)
    yield ("any_graduation",), 100 * bool(graduated)
    if targets.graduate:
        yield ("any_correct_graduation",), 100 * bool(graduated.intersection(targets.graduate))
    yield ("any_addition",), 100 * bool(result.added)
    if targets.added:
        yield ("correct_addition",), 100 * set(result.added).issuperset(targets.added)
    if result.added:
        candidates = (arm for arm in arms if arm not in protocol.starting_regimens)
        yield from ((("decisions", "added", arm), 100 * (arm in result.added)) for arm in candidates)


def _conduct(result: TrialResult, protocol: Protocol, truth: Truth) -> Iterator[tuple[_Path, float]]:
    yield ("sample_size",), result.enrolled
    yield ("duration_days",), result.duration_days
    yield ("analyses",), result.analyses
    yield ("patients_on_unsafe_arms",), sum(arm.n for name, arm in result.arms.items() if name in truth.unsafe)
    for name in (CONTROL, *possible_arms(protocol)):
        yield ("patients", name), result.arms[name].n if name in result.arms else 0
    if result.safety_checks is not None:
        yield ("safety_checks",), result.safety_checks
        for name in possible_arms(protocol):
            stopped = name in result.arms and result.arms[name].stopped_by_monitoring
            yield ("stopped_by_monitoring", name), 100 * bool(stopped)
    if result.pd_model_weight is not None:
        yield ("pd_model_preferred",), 100 * (result.pd_model_weight > 0.5)
        yield ("pd_model_weight",), 100 * result.pd_model_weight


def _estimates(result: TrialResult, truth: Truth) -> Iterator[tuple[_Path, float]]:
    for name, arm in result.arms.items():
        for quantity, estimate in arm.estimates.items():
            yield from _against_truth(("estimates", name, quantity), estimate, truth.probabilities[name][quantity])


def _toxicity_by_interval(result: TrialResult, truth: Truth) -> Iterator[tuple[_Path, float]]:
    for name, arm in result.arms.items():
        for index, estimate in enumerate(arm.toxicity_by_interval or ()):
            true = truth.toxicity_by_interval[name][index]
            yield from _against_truth(("toxicity_by_interval", name, str(index)), estimate, true)


def _against_truth(place: _Path, estimate: Summary, true: float) -> Iterator[tuple[_Path, float]]:
    yield (*place, "mean"), 100 * estimate.mean
    yield (*place, "bias"), 100 * (estimate.mean - true)
    yield (*place, "coverage"), 100 * (estimate.lower <= true <= estimate.upper)


def _pkpd(result: TrialResult, true_values: Mapping[str, float]) -> Iterator[tuple[_Path, float]]:
    """Bias is in the parameter's own unit. A fit that gives no interval has not covered the truth."""
    for name, fitted in result.pkpd.items():
        if (true := true_values.get(name)) is None:
            continue
        place, lower, upper = ("pkpd", name), fitted.lower, fitted.upper
        yield (*place, "estimate"), fitted.estimate
        yield (*place, "bias"), fitted.estimate - true
        if true:
            yield (*place, "relative_bias"), 100 * (fitted.estimate - true) / abs(true)
        yield (*place, "coverage"), 100 * (lower is not None and upper is not None and lower <= true <= upper)
        yield (*place, "no_interval"), 100 * (lower is None)
        if fitted.se is not None and fitted.estimate:
            yield (*place, "se"), fitted.se
            yield (*place, "rse"), 100 * fitted.se / abs(fitted.estimate)


def _tree(leaves: Mapping[_Path, float | None]) -> dict[str, Any]:
    outcomes = (*(decision.value for decision in (*TARGETED_DECISIONS, Decision.INCONCLUSIVE)), "added")
    tree: dict[str, Any] = {"decisions": {outcome: {} for outcome in outcomes}, **dict.fromkeys(_ALWAYS)}
    tree |= {"patients": {}, "estimates": {}, "pkpd": {}}
    tree |= {"toxicity_by_interval": {}, "stopped_by_monitoring": {}, "alerts": {}}
    for (*branches, leaf), value in leaves.items():
        node = tree
        for branch in branches:
            node = node.setdefault(branch, {})
        node[leaf] = _rounded(value)
    return tree


def _rounded(value: float | None) -> float | None:
    return float(f"{value:.6g}") if value is not None and math.isfinite(value) else None


def _percentiles(counts: Counter[float]) -> dict[str, float]:
    found: dict[str, float] = {}
    passed, total = 0, counts.total()
    for value in sorted(counts):
        passed += counts[value]
        found |= {f"{p:g}": value for p in _PERCENTILES[len(found) :] if 100 * passed >= p * total}
    return found
