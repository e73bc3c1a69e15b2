"""SAEM is run from more than one start, since a run that has settled has only found a local maximum.

After an oral dose, swapping the rates of absorption and elimination gives the same curve (flip-flop). The two fits
differ only in which random effects they take to be independent, which is weak evidence: on the theophylline data the
swapped fit, with a volume of 1.7 L, has the higher likelihood. So absorption is taken to be the faster, unless the
swapped fit is better by a margin.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from models.effort import Effort
from models.pkpd.saem.algorithm import Saem, Schedule
from models.pkpd.saem.chains import Start
from models.pkpd.saem.fit_data import FitData
from models.pkpd.saem.parameter_vector import ParameterLayout
from models.pkpd.saem.starting import absorption_is_slowest, flip_flop_alternatives, guess, rough_fit
from models.pkpd.saem.uncertainty import Uncertainty

# The wider proposals reach the tails, which an exact normal approximation would visit too seldom.
_INDEPENDENT, _WIDE, _WIDEST, _NEARBY, _WALK = (0.0, 1.05), (0.0, 1.3), (0.0, 1.7), (0.8, 0.85), (1.0, 0.4)
SCHEDULES = {
    Effort.QUICK: Schedule(
        least_exploring=2,
        most_exploring=25,
        least_smoothing=4,
        most_smoothing=30,
        precision=0.12,
        tolerance=0.7,
        moves=(_WIDE, _NEARBY, _INDEPENDENT),
    ),
    Effort.FULL: Schedule(
        least_exploring=5,
        most_exploring=40,
        least_smoothing=24,
        most_smoothing=200,
        precision=0.05,
        tolerance=0.05,
        moves=(_WIDEST, _WALK, _WIDE, _NEARBY, _INDEPENDENT),
        seeks_other_modes=True,
    ),
}
_PILOT = replace(SCHEDULES[Effort.QUICK], most_smoothing=4)
_PILOT_DRAWS = 128
# Two rough fits are one start if their mean φ, and each patient's own, lie this close.
_SAME_START, _SAME_PATIENT = 0.3, 1.0
_FAR_FROM_START, _MOST_RUNS_FROM_A_START = 2.0, 3
# The margins, in -2 log-likelihood. The second is added where the initial values do not say that absorption is the
# slower. It is what a correlation of 0.93 between two random effects could gain.
_FLIP_FLOP_MARGIN, _UNEXPECTED_FLIP_FLOP_MARGIN_PER_PATIENT = 10.0, 2.0


class _PilotRun(NamedTuple):
    run: Saem
    minus_2_log_likelihood: float
    flip_flopped: bool


def maximise(
    layout: ParameterLayout, data: FitData, initial: Mapping[str, float], effort: Effort, rng: np.random.Generator
) -> tuple[Saem, list[str]]:
    """Return the best run, with warnings. Quick effort tries more starts only if the first run is unsettled, shows
    flip-flop, or leaves a structural parameter unidentified.
    """
    model, schedule, pilot = layout.model, SCHEDULES[effort], _PILOT
    if model.structure.lag:
        schedule, pilot = replace(schedule, seeks_other_modes=True), replace(pilot, seeks_other_modes=True)
    if model.structure.curved_ridge and effort is Effort.QUICK:
        schedule = replace(schedule, moves=2 * schedule.moves)
    values = {**initial, **model.held}
    if not values.keys() >= set(model.structure.parameters):
        values = guess(model, data) | values

    def flip_flopped(run: Saem) -> bool:
        return absorption_is_slowest(layout.decode(run.theta), data)

    def assessed(run: Saem) -> _PilotRun:
        return _PilotRun(run, run.chains.minus_2_log_likelihood(_PILOT_DRAWS, rng), flip_flopped(run))

    start = rough_fit(layout, data, values)
    first = _run_from(start, layout, data, schedule if effort is Effort.QUICK else pilot, rng)
    if effort is Effort.QUICK and first.settled and not flip_flopped(first) and not _on_a_plateau(first):
        return first, []
    runs = [assessed(first)]

    def try_start(start: Start) -> None:
        # An unsettled run has not shown what its start leads to. Under a lag, that also turns on the error terms,
        # which decide whether a low early sample can pass for no drug yet.
        if model.structure.lag or not any(one.run.settled and _alike(start, one.run.start) for one in runs):
            runs.append(assessed(_run_from(start, layout, data, pilot, rng)))

    margin = _FLIP_FLOP_MARGIN
    if not (initial and absorption_is_slowest(values, data)):
        margin += _UNEXPECTED_FLIP_FLOP_MARGIN_PER_PATIENT * len(data.subjects)

    def best() -> _PilotRun:
        return min(runs, key=lambda one: one.minus_2_log_likelihood + margin * one.flip_flopped)

    if initial:
        try_start(rough_fit(layout, data, guess(model, data)))
    fitted = layout.decode(best().run.theta)
    typical = {name: fitted[name] for name in layout.names[: layout.betas.stop]}
    for swapped in flip_flop_alternatives(model, typical, data):
        try_start(rough_fit(layout, data, swapped))
    if best().run is not first and not pilot.seeks_other_modes:
        # One patient stuck in a lesser mode can cost a run more than its rival gains.
        first.run(replace(pilot, seeks_other_modes=True))
        runs[0] = assessed(first)
    winner = best().run
    if effort is Effort.FULL or winner is not first:
        winner.run(schedule)
    return winner, list(_flip_flop_warnings(assessed(winner), runs))


def _alike(start: Start, other: Start) -> bool:
    difference = start.phi - other.phi
    return np.abs(difference.mean(axis=0)).max() < _SAME_START and np.abs(difference).max() < _SAME_PATIENT


def _run_from(
    start: Start, layout: ParameterLayout, data: FitData, schedule: Schedule, rng: np.random.Generator
) -> Saem:
    """Run SAEM from a start. A run that ends far away is repeated from its end, since its running averages still hold
    terms from the poor start.
    """
    for _ in range(_MOST_RUNS_FROM_A_START):
        run = Saem(data.study, layout, start, rng)
        run.run(schedule)
        if np.abs((run.theta - start.theta) / layout.unit)[layout.location].max() < _FAR_FROM_START:
            break
        start = rough_fit(layout, data, layout.decode(run.theta))
    return run


def _on_a_plateau(run: Saem) -> bool:
    unidentified = Uncertainty(run.layout, run.theta, run.information).unidentified
    return not set(unidentified).isdisjoint(run.layout.model.structure.parameters)


def _flip_flop_warnings(winner: _PilotRun, runs: list[_PilotRun]) -> Iterator[str]:
    swapped = min((one.minus_2_log_likelihood for one in runs if one.flip_flopped), default=np.inf)
    if winner.flip_flopped:
        yield "In this fit absorption is slower than elimination (flip-flop). If that is wrong for this drug, fix ka."
    elif (gain := winner.minus_2_log_likelihood - swapped) > _FLIP_FLOP_MARGIN:
        yield (
            f"A fit in which absorption is slower than elimination (flip-flop) has a -2 log-likelihood lower by "
            f"{gain:.0f}. If that is right for this drug, give initial values that say so. If not, try correlated "
            "random effects or a covariate."
        )
