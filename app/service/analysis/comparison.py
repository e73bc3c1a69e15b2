"""Compares a stored result with a recomputed one: its numbers and decisions, and never its wording."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

from rules.analysis.cross_check import MONTE_CARLO_ERRORS

# A report prints three significant digits, and probabilities to 0.001. Another processor moves about the eighth digit.
RELATIVE_TOLERANCE = 1e-4
ABSOLUTE_TOLERANCE = 1e-6
# Another processor or library gives NUTS other draws. Two samples, each with this effective size, then differ.
_EFFECTIVE_DRAWS = 1000
_SAMPLED_TOLERANCE = MONTE_CARLO_ERRORS * math.sqrt(2 / _EFFECTIVE_DRAWS)  # in standard deviations of the posterior
_QUANTILE_ERROR = 2.7  # the Monte Carlo error of a normal 2.5% quantile, in those of the mean
# Advice that a later release may add to, and how well one particular sample mixed.
_NOT_COMPARED = {"warnings", "notes", "data_gaps", "failures", "samplers", "mcse", "agrees"}
# Under `engine: nuts`, these are still computed without it.
_NEVER_SAMPLED = {"pkpd", "quadrature", "tolerance"}
# The keys that identify an entry of a list, whose order may change.
_IDENTITY = ("name", "code", "arm", "quantity", "order")


@dataclass(frozen=True)
class Comparer:
    """`names` are the protocol's regimens, which may have spaces. `sampled` says that the numbers come from NUTS."""

    names: Collection[str]
    sampled: bool

    def differences(self, then: Any, now: Any, key: str = "result") -> Iterator[str]:
        """List where two results differ. Whatever only the later one has is ignored."""
        if isinstance(then, dict) and isinstance(now, dict):
            yield from self._of_mappings(then, now, key)
        elif isinstance(then, list) and isinstance(now, list):
            yield from self._of_lists(then, now, key)
        elif isinstance(then, float) and isinstance(now, int | float):
            # A probability's standard deviation is at most a half.
            yield from _of_numbers(then, now, key, _SAMPLED_TOLERANCE / 2 if self.sampled else 0)
        elif then != now and not self._is_wording(then):
            yield f"{key}: {then!r:.200} then, {now!r:.200} now"

    def _of_mappings(self, then: dict[str, Any], now: dict[str, Any], key: str) -> Iterator[str]:
        for name, value in then.items():
            place, other = f"{key}.{name}", now.get(name)
            if name in _NOT_COMPARED and name not in self.names:
                continue
            if (allowed := self._monte_carlo_allowance(name, then)) and isinstance(other, int | float):
                yield from _of_numbers(value, other, place, allowed)
            elif name in _NEVER_SAMPLED or name.startswith("observed_"):
                yield from Comparer(self.names, sampled=False).differences(value, other, place)
            elif name == "forecast" and value and other:
                yield from _of_forecasts(value, other, place)
            else:
                yield from self.differences(value, other, place)

    def _monte_carlo_allowance(self, name: str, then: dict[str, Any]) -> float | None:
        """How far two samples may disagree on a cross-check's estimate, or on a sampled mean or interval."""
        if name == "nuts" and "mcse" in then:
            return float(max(then["tolerance"], MONTE_CARLO_ERRORS * math.sqrt(2) * then["mcse"]))
        if self.sampled and then.keys() == {"mean", "lower", "upper"}:
            deviation = (then["upper"] - then["lower"]) / 3.92
            # A skewed posterior's longer tail is the less certain one.
            tail = max(deviation, 2 * abs(then[name] - then["mean"]) / 1.96)
            return float(_SAMPLED_TOLERANCE * (deviation if name == "mean" else _QUANTILE_ERROR * tail))
        return None

    def _of_lists(self, then: list[Any], now: list[Any], key: str) -> Iterator[str]:
        if then and all(map(_identity, then)):
            for index, entry in enumerate(then):
                place, twins = f"{key}.{index}", [each for each in now if _identity(each) == _identity(entry)]
                twins = twins or ([entry | {"probability": 0.0}] if "order" in entry else [None])
                yield from min((list(self.differences(entry, twin, place)) for twin in twins), key=len)
        elif len(then) == len(now):
            for index, pair in enumerate(zip(then, now, strict=True)):
                yield from self.differences(*pair, f"{key}.{index}")
        elif then and not all(map(self._is_wording, then)):
            yield f"{key}: {len(then)} entries then, {len(now)} now"

    def _is_wording(self, value: Any) -> bool:
        return isinstance(value, str) and " " in value and value not in self.names


def _identity(entry: Any) -> list[Any]:
    if not isinstance(entry, dict):
        return []
    return [entry[name] for name in _IDENTITY if name in entry]


def _of_forecasts(then: dict[str, Any], now: dict[str, Any], key: str) -> Iterator[str]:
    """Compare the shares of simulated continuations, within the Monte Carlo error of two such shares."""
    allowed = MONTE_CARLO_ERRORS * math.sqrt(2 * 0.25 / max(then["trials"], 1))
    for arm, shares in then["arms"].items():
        for decision, share in shares.items():
            yield from _of_numbers(
                share, now["arms"].get(arm, {}).get(decision, 0.0), f"{key}.arms.{arm}.{decision}", allowed
            )


def _of_numbers(then: float, now: float, key: str, allowed: float) -> Iterator[str]:
    if not math.isclose(then, now, rel_tol=RELATIVE_TOLERANCE, abs_tol=max(allowed, ABSOLUTE_TOLERANCE)):
        yield f"{key}: {then!r} then, {now!r} now"
