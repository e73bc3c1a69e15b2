"""These checks say whether a scenario can measure type I error, and whether fresh trials confirm a calibration."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum

from rules.protocol import Protocol
from rules.schedule import interim_sizes
from rules.simulation.calibration import Rates
from rules.simulation.exact_rates import trials_for_error_rate, trials_for_power
from rules.simulation.operating_characteristics import possible_arms
from rules.simulation.scenario import Targets
from rules.simulation.truth import Truth

# A null scenario tests the efficacy thresholds only if they decide on some inert arm in this share of its trials.
_LEAST_JUDGED = 0.5
_LOW_POWER = 0.5


def null_fault(protocol: Protocol, truth: Truth, targets: Targets) -> str | None:
    """Say why no arm could graduate falsely under this truth, or return None if one could."""
    working = {*targets.graduate, *truth.effective}
    arms = protocol.starting_regimens
    if any(arm in truth.unsafe or arm not in working for arm in arms):
        arms = possible_arms(protocol)  # an arm is added only when one has stopped
    if any(arm not in working and arm not in truth.unsafe for arm in arms):
        return None
    unsafe = [arm for arm in arms if arm in truth.unsafe]
    if not unsafe:
        return "is no null scenario, since every arm should graduate in it"
    least = min(unsafe, key=lambda arm: truth.probabilities[arm]["cumulative_toxicity"])
    found, limits = truth.probabilities[least], protocol.toxicity
    which = "every arm is" if len(unsafe) == len(arms) else "every arm works or is"
    return (
        f"cannot measure false graduation, since no arm could graduate falsely: {which} truly unsafe. "
        f"{least} has {found['acute_toxicity']:.0%} acute and {found['cumulative_toxicity']:.0%} cumulative toxicity, "
        f"against limits of {limits.acute_limit:.0%} and {limits.cumulative_limit:.0%}. "
        "Lower the scenario's toxicity, or give --null icu"
    )


def most_patients_on_an_arm(protocol: Protocol, maximum: int) -> float:
    """Return an arm's expected size at best: every other arm closes at the first interim, and the trial runs on."""
    plan, arms = protocol.enrolment, len(protocol.starting_regimens)
    first = next(iter(interim_sizes(protocol, maximum)), maximum)
    rest = maximum - first + (first < maximum) * plan.max_added_arms * plan.extra_per_added_arm
    return first * (1 - (plan.control_share or 1 / (arms + 1))) / arms + rest * (1 - (plan.control_share or 0.5))


def is_untested(null: Rates) -> bool:
    """Say whether these trials show, beyond Monte Carlo error, that the efficacy thresholds seldom decide anything."""
    return null.bounds(null.judged)[1] < _LEAST_JUDGED


def untested_text(null: Rates) -> str:
    return (
        f"in {1 - null.judged:.0%} of {null.trials} trials, every arm that should not graduate stopped for safety or "
        "ended below enrolment.minimum_per_arm"
    )


class Verdict(StrEnum):
    CONFIRMED = "confirmed"
    TOO_FEW_TRIALS = "too_few_trials"
    NOT_CONFIRMED = "not_confirmed"
    NO_CANDIDATE = "no_candidate"


@dataclass(frozen=True)
class Confirmation:
    """The chosen candidate's fresh trials by scenario, with the targets that they must meet.

    `lowest_threshold` is the chosen graduation threshold if the search tried none lower.
    """

    null: Mapping[str, Rates]
    alternative: Mapping[str, Rates]
    false_graduation: float
    power: float | None
    search_trials: int
    searched_thresholds: bool
    lowest_threshold: float | None = None

    @property
    def verdict(self) -> Verdict:
        if any(self._misses()):
            return Verdict.NOT_CONFIRMED
        return Verdict.TOO_FEW_TRIALS if any(self._shortfalls()) else Verdict.CONFIRMED

    @property
    def reasons(self) -> list[str]:
        """Every reason why the calibration is not confirmed."""
        return [*self._misses(), *self._shortfalls()]

    def cautions(self) -> Iterator[str]:
        """Yield what a reader should know even of a confirmed calibration."""
        if not self._tests_nothing:
            for name, found in self.null.items():
                if found.judged < _LEAST_JUDGED:
                    yield f"Scenario {name} says little about the thresholds: {untested_text(found)}."
        if self._power_bounds[1] < _LOW_POWER and not self.power:
            yield f"Power is only {mean_power(self.alternative):.0%}. To see larger trials, add --vary both."

    @property
    def _tests_nothing(self) -> bool:
        return all(found.judged < _LEAST_JUDGED for found in self.null.values())

    @property
    def _power_bounds(self) -> tuple[float, float]:
        """Several alternatives share their patients, so the bounds on their mean are the means of their bounds."""
        bounds = [each.bounds(each.correct) for each in self.alternative.values()]
        return _mean([lower for lower, _ in bounds]), _mean([upper for _, upper in bounds])

    def _misses(self) -> Iterator[str]:
        target, worst = self.false_graduation, worst_null(self.null)
        if self._tests_nothing:
            yield f"The null scenarios do not test the thresholds: {untested_text(worst)}."
        if self.lowest_threshold is not None:
            yield (
                f"The chosen graduation threshold, {self.lowest_threshold:g}, is the lowest that the search tries. "
                "Either it had too few trials, or arms fail to graduate for a reason that a real trial may lack."
            )
        for name, found in self.null.items():
            lower, upper = found.bounds(found.false)
            if lower > target:
                yield (
                    f"Fresh trials of {name} gave {found.false:.2%} false graduation (95% bounds {lower:.2%} to "
                    f"{upper:.2%}), above the target. Search with more --null-trials."
                )
            if found.failed_trials > target * (found.trials + found.failed_trials):
                yield f"{found.failed_trials} fresh trials of {name} failed, and any might have graduated an arm."
        error = 2 * math.sqrt(target * (1 - target) * (1 / worst.trials + 1 / self.search_trials))
        if worst.false < target - error and self.searched_thresholds and self.lowest_threshold is None:
            yield f"Fresh trials gave {worst.false:.2%} false graduation, so the thresholds are needlessly strict."
        power, upper = mean_power(self.alternative), self._power_bounds[1]
        if self.power and upper < self.power:
            yield f"Fresh trials gave {power:.1%} power, below the target by more than Monte Carlo error."
        elif upper < target:
            yield f"Fresh trials gave {power:.1%} power, so under these rules a drug that works cannot graduate either."

    def _shortfalls(self) -> Iterator[str]:
        if (trials := _attempts(self.null)) < (needed := trials_for_error_rate(self.false_graduation)):
            upper = max(each.bounds(each.false)[1] for each in self.null.values())
            yield (
                f"Too few trials: after {trials} fresh ones of each null, false graduation could be {upper:.1%}. "
                f"To confirm {100 * self.false_graduation:g}%, give --confirm-trials {needed} or more."
            )
        if self.power and (trials := _attempts(self.alternative)) < (needed := trials_for_power(self.power)):
            lower = self._power_bounds[0]
            yield (
                f"Too few trials: after {trials} fresh ones of each alternative, power could be {lower:.0%}. "
                f"To confirm {100 * self.power:g}%, give --alternative-trials {needed} or more."
            )


def worst_null(by_scenario: Mapping[str, Rates]) -> Rates:
    return max(by_scenario.values(), key=lambda found: found.false)


def mean_power(by_scenario: Mapping[str, Rates]) -> float:
    return _mean([found.correct for found in by_scenario.values()])


def _attempts(by_scenario: Mapping[str, Rates]) -> int:
    return min(found.trials + found.failed_trials for found in by_scenario.values())


def _mean(values: Sequence[float]) -> float:
    return sum(values) / len(values)
