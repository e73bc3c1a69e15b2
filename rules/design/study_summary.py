"""These summaries of a design study go beyond means: rates by sample size, stopping by interim, and spreads.

Rates are in percent, and among the trials that did not fail.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np

from rules.arms import Decision
from rules.design.study_trial import DesignTrial
from rules.protocol import Protocol
from rules.schedule import Kind
from rules.simulation.exact_rates import exact_bounds
from rules.simulation.operating_characteristics import TARGETED_DECISIONS, possible_arms
from rules.simulation.trial_result import TrialResult
from rules.simulation.truth import Truth

_PERCENTILES = (0, 5, 25, 50, 75, 95, 100)
_EVENTS = ("reached", *(decision.value for decision in TARGETED_DECISIONS), "stopped_by_monitoring", "added", "last")


def good_regimens(protocol: Protocol, truth: Truth) -> list[str]:
    """The regimens that can be an arm and deserve to graduate: they beat control by the margin, and are safe."""
    return [name for name in possible_arms(protocol) if name in truth.effective and name not in truth.unsafe]


def summarise_design(
    trials: Sequence[DesignTrial], sizes: Sequence[int], good: Collection[str], unsafe: Collection[str]
) -> dict[str, Any]:
    """`trials` are those that finished, and `sizes` are in the order in which they were swept."""
    results = [trial.outcome for trial in trials]
    by_size = [_at_size(trials, place, good) | {"maximum": size} for place, size in enumerate(sizes)]

    def rate_of(holds: Callable[[TrialResult], object]) -> dict[str, Any]:
        return rate([bool(holds(result)) for result in results])

    def unsafe_arms(result: TrialResult) -> set[str]:
        return result.arms.keys() & set(unsafe)

    return {
        "false_graduation": by_size[0]["false_graduation"],
        "power": by_size[0]["power"],
        "by_sample_size": sorted(by_size, key=lambda row: row["maximum"]),
        "unsafe_graduation": rate_of(lambda r: unsafe_arms(r) & r.arms_with(Decision.GRADUATE)),
        "unsafe_arms_stopped": rate(
            [unsafe_arms(r) <= r.arms_with(Decision.STOP_SAFETY) for r in results if unsafe_arms(r)]
        ),
        "safe_arm_stopped": rate_of(lambda r: r.arms_with(Decision.STOP_SAFETY) - unsafe_arms(r)),
        "stopping": _stopping(trials),
        "spread": {
            "sample_size": _spread([result.enrolled for result in results]),
            "duration_days": _spread([result.duration_days for result in results]),
            "patients_on_unsafe_arms": _spread([sum(r.arms[name].n for name in unsafe_arms(r)) for r in results]),
        },
    }


def unconverged_percent(trials: Sequence[DesignTrial]) -> float:
    """The share of the analyses, at the protocol's own size, whose PK/PD fit did not converge."""
    results = [trial.outcome for trial in trials]
    return round(100 * sum(r.unconverged_fits for r in results) / sum(r.analyses for r in results), 3)


def rate(outcomes: Sequence[bool]) -> dict[str, Any]:
    """The share that is true, with its exact 95% bounds. With no outcomes, only the counts."""
    count, trials = sum(outcomes), len(outcomes)
    if not trials:
        return {"count": 0, "trials": 0}
    values = zip(("percent", "lower", "upper"), (count / trials, *exact_bounds(count, trials)), strict=True)
    return {"count": count, "trials": trials} | {key: round(100 * value, 3) for key, value in values}


def _at_size(trials: Sequence[DesignTrial], place: int, good: Collection[str]) -> dict[str, Any]:
    endings = [trial.endings[trial.ending_of[place]] for trial in trials]
    return {
        "false_graduation": rate([any(arm not in good for arm in ending.graduated) for ending in endings]),
        "power": rate([any(arm in good for arm in ending.graduated) for ending in endings]) if good else None,
        "sample_size": round(float(np.mean([ending.enrolled for ending in endings])), 1),
    }


def _stopping(trials: Sequence[DesignTrial]) -> list[dict[str, Any]]:
    """For each interim and then the final analysis (`interim` None), the share of all trials with each event there.

    A stop by a safety check counts at the analysis that follows it.
    """
    counts: Counter[tuple[int | None, str]] = Counter()
    enrolled: dict[int | None, list[int]] = {}
    for trial in trials:
        for number, step in enumerate(trial.analyses, 1):
            interim = number if step.kind is Kind.INTERIM else None
            enrolled.setdefault(interim, []).append(step.enrolled)
            counts.update((interim, event) for event in set(_events(trial, number)))
    return [
        {
            "interim": interim,
            "patients": round(float(np.mean(enrolled[interim])), 1),
            **{event: round(100 * counts[interim, event] / len(trials), 3) for event in _EVENTS},
        }
        for interim in (*sorted(filter(None, enrolled)), None)
    ]


def _events(trial: DesignTrial, number: int) -> Iterator[str]:
    """What happened at analysis `number`, from 1. An interim is the `last` if enrolment ended with it."""
    step = trial.analyses[number - 1]
    since = trial.analyses[number - 2].day if number > 1 else -1
    yield "reached"
    yield from (arm.decision.value for arm in step.arms.values() if arm.decision and arm.reason)
    if any(since < stop.day <= step.day for stop in trial.monitoring_stops):
        yield "stopped_by_monitoring"
    if step.add_arm:
        yield "added"
    if step.kind is Kind.INTERIM and not step.allocation:
        yield "last"


def _spread(values: Sequence[float]) -> dict[str, Any]:
    """Each percentile is a value that some trial had."""
    found = np.percentile(values, _PERCENTILES, method="inverted_cdf")
    return {
        "mean": round(float(np.mean(values)), 2),
        "percentiles": {str(level): round(float(value), 1) for level, value in zip(_PERCENTILES, found, strict=True)},
    }


def example_trial(trials: Sequence[DesignTrial], graduates: bool, good: Collection[str]) -> dict[str, Any]:
    """Take the first trial in which a good regimen `graduates`, or else the first in which no regimen does.

    If no trial ended as asked it is simply the first. `alike` is the share of trials that ended as it did.
    """

    def ending(trial: DesignTrial) -> str:
        graduated = trial.outcome.arms_with(Decision.GRADUATE)
        return "correct_graduation" if graduated & set(good) else "false_graduation" if graduated else "no_graduation"

    wanted = "correct_graduation" if graduates else "no_graduation"
    chosen = next((trial for trial in trials if ending(trial) == wanted), trials[0])
    return chosen.model_dump(mode="json", include={"trial", "analyses", "monitoring_stops"}) | {
        "ending": ending(chosen),
        "alike": rate([ending(trial) == ending(chosen) for trial in trials]),
    }
