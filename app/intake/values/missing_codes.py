"""Finds numbers, such as -99, that stand for no value."""

from collections.abc import Iterable

_CODES = frozenset(sign * size for sign in (-1, 1) for size in (9, 99, 999, 9999, 99999, 99.9, 999.9, 88, 888, 77, 777))
# These are suspect even with no other values to compare them with.
PLAIN_CODES = (-99, -999, -9999, 999, 9999, 99999)
# A code lies further from the real values than this many times their range.
_RANGES_AWAY = 5
_SMALLEST_CODE_AMONG_MEASUREMENTS, _FEW_VALUES = 888, 6


def missing_codes(values: Iterable[float]) -> set[float]:
    """Return the values that look like such a code, and lie far from all the others.

    A weight of 99 is therefore a weight, but a sex of 9 among 0 and 1 is a code.
    """
    distinct = set(values)
    others = distinct - _CODES
    if not others:
        return {code for code in distinct if code <= -99}
    low, high = min(others), max(others)
    classes = len(others) <= _FEW_VALUES and low >= 0 and high < _FEW_VALUES and all(x == int(x) for x in others)

    def is_code(value: float) -> bool:
        far = max(low - value, value - high) > _RANGES_AWAY * (high - low)
        if value < 0:
            return low >= 0 or far
        return far and (classes or value >= _SMALLEST_CODE_AMONG_MEASUREMENTS)

    return set(filter(is_code, distinct & _CODES))
