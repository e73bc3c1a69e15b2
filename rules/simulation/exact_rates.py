"""This module gives exact (Clopper-Pearson) bounds for a simulated rate, and the trials that a rate needs."""

import math

from scipy.special import betaincinv

# With enough trials, a type I error that is found at its target has an upper bound within this factor of it.
UPPER_BOUND_FACTOR = 1.5
# With enough trials, a power that is found at its target has a lower bound within this of it.
POWER_REACH = 0.05


def exact_bounds(count: float, trials: int) -> tuple[float, float]:
    """Return the two-sided 95% Clopper-Pearson interval for `count` events in `trials`, from 0 to 1."""
    lower = float(betaincinv(count, trials - count + 1, 0.025)) if count > 0 else 0.0
    upper = float(betaincinv(count + 1, trials - count, 0.975)) if count < trials else 1.0
    return lower, upper


def trials_for_error_rate(rate: float) -> int:
    """Return how many trials bound a type I error of `rate` from above, to within half as much again."""
    trials = 10
    while exact_bounds(rate * trials, trials)[1] > UPPER_BOUND_FACTOR * rate:
        trials = _next_round_number(trials)
    return trials


def trials_for_power(power: float) -> int:
    """Return how many trials bound a `power` from below, to within five points."""
    trials = 10
    while exact_bounds(power * trials, trials)[0] < power - POWER_REACH:
        trials = _next_round_number(trials)
    return trials


def _next_round_number(trials: int) -> int:
    """The next number with two significant digits."""
    return trials + 10 ** (math.floor(math.log10(trials)) - 1)
