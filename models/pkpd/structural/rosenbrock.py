"""This module writes one step of a stiff ODE solver as formulas in a model's own terms, ready to be compiled.

The method is RODAS, a Rosenbrock method of order 4 that is L-stable, with an error estimate and an interpolant of
order 3. Each of its six stages solves one linear system in the exact Jacobian, with no iteration. The elimination is
written out here, so the Jacobian's zeros cost nothing.

The fit differentiates the solution numerically, so it must be continuous in the parameters. The usual choice between
accepting and rejecting a step would make it jump. So a step whose error is a little too large is accepted in part, by
the interpolant, and the part falls to nothing as the error grows.

Hairer and Wanner (1996), Solving Ordinary Differential Equations II, sections IV.7 and VI.4.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from models.pkpd.structural.expressions import (
    ONE,
    ZERO,
    Term,
    differentiate,
    if_less,
    maximum,
    minimum,
    sqrt,
    substitute,
    symbol,
)
from models.pkpd.structural.language import TIME

_GAMMA = 0.25
_FIFTH_STAGE = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_TIME_SHARES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_TIME_SLOPE_WEIGHTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_STATE_WEIGHTS = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH_STAGE,
    (*_FIFTH_STAGE, 1.0),
)
_SLOPE_WEIGHTS = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)
_INTERPOLANT_WEIGHTS = (
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872),
)

# A step is accepted whole up to the first of these multiples of the tolerance, and not at all from the second.
_ACCEPTED, _REJECTED = 2.0, 4.0
_SHRINK, _GROW = 0.2, 5.0
_SHORTEST_STEP_H = 1e-25
_ABSOLUTE_TOLERANCE = 1e-18
# The first step after a dose is this share of the fastest time constant, and short too if a state is still empty.
_FIRST_STEP_SHARE, _FIRST_STEP_FROM_EMPTY_H = 0.2, 0.01
_EMPTY = 1e-30

# The solver's own variables. No name in an equation can start with #.
UNTIL, STEP, FIRST_STEP, FAILED = "#until", "#step", "#first step", "#failed"


def peak_of(state: str) -> str:
    """Name the variable that holds the largest size that a state has had."""
    return f"#peak {state}"


class Ode(NamedTuple):
    """d state/dt = derivatives[state]. A state's error is relative to its size, plus `floors[state]` of its peak."""

    derivatives: Mapping[str, Term]
    floors: Mapping[str, float]


def _weighted(weights: Iterable[float], terms: Iterable[Term]) -> Term:
    return sum((term * weight for weight, term in zip(weights, terms, strict=False)), ZERO)


def _slopes(ode: Ode, name: str) -> list[Term]:
    # A slope such as that of sqrt(x) at 0 is infinite. The error estimate covers the cost of leaving it out.
    return [if_less(abs(slope), 1e100, slope, 0) for slope in differentiate(ode.derivatives.values(), name)]


def _factorised(matrix: list[list[Term]]) -> list[list[Term]]:
    """Factorise as L·U in place, with the reciprocal of each pivot on the diagonal.

    There is no pivoting. A short step makes the diagonal dominant, and a small pivot only gets a step rejected.
    """
    for k, pivot_row in enumerate(matrix):
        pivot_row[k] = ONE / pivot_row[k]
        for row in matrix[k + 1 :]:
            row[k] *= pivot_row[k]
            for column in range(k + 1, len(matrix)):
                row[column] -= row[k] * pivot_row[column]
    return matrix


def _solved(factors: list[list[Term]], right: Sequence[Term]) -> list[Term]:
    x = list(right)
    for i, row in enumerate(factors):
        for j in range(i):
            x[i] -= row[j] * x[j]
    for i, row in reversed(list(enumerate(factors))):
        for j in range(i + 1, len(x)):
            x[i] -= row[j] * x[j]
        x[i] *= row[i]
    return x


def _stages(ode: Ode, h: Term) -> list[list[Term]]:
    """Return the six increments k of each state, from (1/(γ·h) - J)·k = f(stage) + Σ c·k/h + d·h·∂f/∂t."""
    states, per_h = list(ode.derivatives), ONE / h
    columns = [_slopes(ode, state) for state in states]
    diagonal, size = per_h * (1 / _GAMMA), range(len(states))
    factors = _factorised([[(diagonal if i == j else ZERO) - columns[j][i] for j in size] for i in size])
    by_time = [slope * h for slope in _slopes(ode, TIME)]
    increments: list[list[Term]] = [[] for _ in states]
    for share, a, c, d in zip(_TIME_SHARES, _STATE_WEIGHTS, _SLOPE_WEIGHTS, _TIME_SLOPE_WEIGHTS, strict=True):
        stage = {state: symbol(state) + _weighted(a, k) for state, k in zip(states, increments, strict=True)}
        f = substitute(ode.derivatives.values(), stage | {TIME: symbol(TIME) + h * share})
        right = [f[i] + _weighted(c, increments[i]) * per_h + by_time[i] * d for i in size]
        for k, increment in zip(increments, _solved(factors, right), strict=True):
            k.append(increment)
    return increments


def step(ode: Ode, tolerance: Term) -> dict[str, Term]:
    """Return each variable's value after one step towards `UNTIL`. A lane that is already there does not change."""
    t, until, proposed_h = symbol(TIME), symbol(UNTIL), symbol(STEP)
    left_h = until - t
    h = if_less(0, left_h, minimum(proposed_h, left_h), 1)
    increments = dict(zip(ode.derivatives, _stages(ode, h), strict=True))
    # The change of order 3, which the last increment raises to order 4.
    embedded = {state: _weighted(_STATE_WEIGHTS[-1], k) for state, k in increments.items()}

    squared_error = ZERO
    for state, k in increments.items():
        y, peak = symbol(state), symbol(peak_of(state))
        size = maximum(abs(y), abs(y + embedded[state])) + peak * ode.floors[state]
        # Down a chain of empty states the first values go as high powers of t, whose relative error no step can lower.
        exempt = if_less(peak, _EMPTY, symbol(FIRST_STEP) * 1e100, 0)
        # The weight does not depend on the last stage, so its slow division need not wait for it.
        weight = ONE / (size * tolerance + _ABSOLUTE_TOLERANCE + exempt)
        squared_error += (k[-1] * weight) ** 2
    error = sqrt(minimum(squared_error, 1e100))
    share = minimum(maximum((error - _REJECTED) * (1 / (_ACCEPTED - _REJECTED)), 0), 1)
    share = if_less(0, left_h, share, 0)

    best_h = h * minimum(maximum(ONE / sqrt(sqrt(error)), _SHRINK), _GROW)
    # A step that was cut short to land on `UNTIL` says that much less about the next.
    next_h = if_less(0, left_h, best_h + share * (ONE - h / proposed_h) * (proposed_h - best_h), proposed_h)
    failed = if_less(_SHORTEST_STEP_H, next_h, symbol(FAILED), 1)
    moved = if_less(share * h, left_h, t + share * h, maximum(until, t))
    after = {TIME: if_less(0, failed, math.inf, moved), STEP: next_h, FAILED: failed}
    after[FIRST_STEP] = symbol(FIRST_STEP) * (ONE - share)
    for state, k in increments.items():
        square, cube = (_weighted(weights, k) for weights in _INTERPOLANT_WEIGHTS)
        y = symbol(state) + share * (embedded[state] + k[-1] + (ONE - share) * (square + share * cube))
        after[state] = if_less(0, share, y, symbol(state))
        after[peak_of(state)] = maximum(abs(after[state]), symbol(peak_of(state)))
    return after


def restart(ode: Ode, states: Mapping[str, Term]) -> dict[str, Term]:
    """Return each variable's value once these states have jumped, as they do at a dose."""
    names = list(ode.derivatives)
    rate = sum((abs(_slopes(ode, state)[i]) for i, state in enumerate(names)), ZERO)
    first_h = minimum((ONE * _FIRST_STEP_SHARE) / substitute([rate], states)[0], 1.0)
    after = {**states, FIRST_STEP: ONE}
    for state in names:
        peak = after[peak_of(state)] = maximum(abs(states.get(state, symbol(state))), symbol(peak_of(state)))
        first_h = if_less(peak, _EMPTY, minimum(first_h, _FIRST_STEP_FROM_EMPTY_H), first_h)
    return after | {STEP: first_h}
