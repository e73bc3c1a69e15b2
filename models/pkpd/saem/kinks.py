"""A lag that is the same in every patient is estimated by profile likelihood, since SAEM's steps need a smooth one.

The likelihood has a kink wherever the lag passes a sample's time. On one side that sample says nothing of the lag, and
on the other it says a great deal, so a Newton step can overshoot by any amount. Variability in the lag averages the
kinks away. Without it, the lag is held while SAEM fits everything else: first on a grid, and then at points that close
in on the zero of the profile's slope.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from models.arrays import Array
from models.pkpd.saem.algorithm import Saem
from models.pkpd.saem.runs import PILOT, Candidate, Runner, attempt, deviance
from models.pkpd.saem.starting import with_default_spread

# An ω that is fixed below this is too small to smooth the likelihood.
_SMOOTHING_OMEGA = 0.02
# The grid doubles the lag this many times each way, and goes on while its end is the best point.
_GRID_STEP, _GRID_STEPS, _MOST_GRID_STEPS = math.log(2), 3, 10
_HALVINGS_OF_THE_GRID, _MOST_REFINEMENTS, _SCORE_DRAWS = 2, 10, 3
# These are in -2 log-likelihood: the Monte Carlo noise of a pilot run, and a gain too small to pursue.
_NOISE, _NEGLIGIBLE_GAIN = 1.5, 0.02


def constant_lags(runner: Runner) -> list[str]:
    """Return the estimated lags that have too little variability to smooth their kinks."""
    model = runner.layout.model
    return [
        name
        for name in model.structure.lags
        if runner.is_free(name)
        and (name not in model.varying or model.held.get(f"omega_{name}", math.inf) < _SMOOTHING_OMEGA)
    ]


def profiled(runner: Runner, lags: Sequence[str], values: Mapping[str, float]) -> Candidate:
    """Return a pilot run that holds the lags at their best values. Several lags are profiled in turn, twice over."""
    runner = runner.holding(lags)
    for name in [*lags] * min(len(lags), 2):
        best = _along(runner, runner.layout.names.index(name), values)
        values = {**values, **best.typical_values}
    return best


def _along(runner: Runner, row: int, values: Mapping[str, float]) -> Candidate:
    """Maximise the profile likelihood along one entry of θ. Places on the grid count its steps from `values`."""
    layout = runner.layout
    theta, step = layout.encode(with_default_spread(layout.model, values, runner.data)), _GRID_STEP * layout.unit[row]
    tried: dict[float, Candidate | None] = {}

    def fit_at(place: float, others: Mapping[str, float]) -> None:
        moved = theta.copy()
        moved[row] += place * step
        held = {**others, layout.names[row]: layout.reported(moved)[row]}
        tried[place] = attempt(lambda: runner.assessed(runner.run(runner.start(held))))

    def best() -> tuple[float, Candidate]:
        place = min(tried, key=lambda place: deviance(tried[place]))
        if not (found := tried[place]):
            raise FloatingPointError("no value of the lag could be fitted")
        return place, found

    for place in range(-_GRID_STEPS, _GRID_STEPS + 1):
        fit_at(place, values)
    while 0 < abs(end := best()[0]) < _MOST_GRID_STEPS and (beyond := end + math.copysign(1, end)) not in tried:
        if deviance(tried[2 * end - beyond]) < deviance(tried[end]) + _NOISE:
            break
        fit_at(beyond, values)
    for halving in range(1, _HALVINGS_OF_THE_GRID + 1):
        centre, found = best()
        for side in (-1, 1):
            fit_at(centre + side * 0.5**halving, {**values, **found.typical_values})
    return _refined(runner, row, best()[1], step * 0.5**_HALVINGS_OF_THE_GRID)


def _refined(runner: Runner, row: int, best: Candidate, reach: float) -> Candidate:
    """Close in on the maximum by Newton's method within a bracket, and by bisection where that would leave it.

    The slope guides it, since the slope has far less Monte Carlo noise than the likelihood itself.
    """
    low, high = best.run.theta[row] - reach, best.run.theta[row] + reach
    lowest, (slope, curvature) = best.minus_2_log_likelihood, _profile_slope(best.run, row)
    for _ in range(_MOST_REFINEMENTS):
        theta = best.run.theta.copy()
        low, high = (theta[row], high) if slope > 0 else (low, theta[row])
        if abs(slope) * min(abs(slope) / curvature, 2 * (high - low)) < _NEGLIGIBLE_GAIN:
            break
        newton = theta[row] + slope / curvature
        theta[row] = newton if low < newton < high else (low + high) / 2
        found = _beside(runner, best.run, theta)
        if found and found.minus_2_log_likelihood < lowest + _NOISE:
            best, lowest = found, min(lowest, found.minus_2_log_likelihood)
            slope, curvature = _profile_slope(best.run, row)
        else:
            low, high = (low, theta[row]) if slope > 0 else (theta[row], high)
    return best


def _beside(runner: Runner, run: Saem, theta: Array) -> Candidate | None:
    return attempt(lambda: runner.assessed(runner.run(runner.start_beside(run, theta))))


def _profile_slope(run: Saem, row: int) -> tuple[float, float]:
    """Return the slope and the curvature of the log-likelihood along a held entry of θ, as the free ones follow it."""
    score = np.mean([run.chains.simulate(PILOT.moves, memory=0.6) for _ in range(_SCORE_DRAWS)], axis=0)
    layout, information = run.layout, run.information + np.diag(1 / run.layout.unit**2)
    # A value at its bound cannot follow, and its score is not zero.
    follows = layout.free & (run.theta > layout.lower + 1e-4) & (run.theta < layout.upper - 1e-4)
    shared = np.linalg.solve(information[np.ix_(follows, follows)], information[follows, row])
    curvature = information[row, row] - shared @ information[follows, row]
    return float(score[row] - shared @ score[follows]), max(float(curvature), 1e-12)
