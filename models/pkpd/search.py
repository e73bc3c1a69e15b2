"""Run SAEM from more than one start, since a run that has settled has only found a local maximum."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from models.effort import Effort
from models.pkpd.cohort import Cohort
from models.pkpd.coordinates import Coordinates
from models.pkpd.individuals import minus_2_log_likelihood
from models.pkpd.saem import Saem, Schedule, Start
from models.pkpd.starting import absorption_is_slowest, flip_flop_twins, guess, rough_fit

_INDEPENDENT, _NEARBY, _WIDE, _WALK = (0.0, 1.0), (0.8, 0.6), (0.0, 1.6), (1.0, 0.4)
SCHEDULES = {
    Effort.QUICK: Schedule(3, 25, 9, 45, 1.0, (_INDEPENDENT, _NEARBY, _INDEPENDENT)),
    Effort.FULL: Schedule(5, 60, 60, 300, 0.1, (_INDEPENDENT, _NEARBY, _WIDE, _WALK, _INDEPENDENT, _NEARBY)),
}
_SCOUTING = replace(SCHEDULES[Effort.QUICK], least_smoothing=6, most_smoothing=12)
_SCOUTING_DRAWS = 128
# Rough fits whose typical values all lie this close, on the log scale, are one start.
_SAME_START = 0.3
# The data can say little about which of two rates is absorption. To overturn the initial values' choice, a fit must
# be better by this much in -2 log-likelihood.
_FLIP_FLOP_MARGIN = 2.0


def maximise(
    coordinates: Coordinates, cohort: Cohort, initial: Mapping[str, float], effort: Effort, rng: np.random.Generator
) -> Saem:
    """The best run. Quick effort looks beyond the first start only if that run is unsettled or has flip-flopped."""
    model, schedule = coordinates.model, SCHEDULES[effort]
    guessed = guess(model, cohort) if not set(model.structure.parameters) <= {*initial, *model.held} else None
    values = {**(guessed or {}), **initial, **model.held}
    starts = [rough_fit(coordinates, cohort, values)]
    first = Saem(cohort.study, coordinates, starts[0], rng)
    first.run(schedule if effort is Effort.QUICK else _SCOUTING)
    if effort is Effort.QUICK and first.settled and not absorption_is_slowest(coordinates.decode(first.theta), cohort):
        return first

    expects_slow_absorption = absorption_is_slowest(values, cohort)

    def loss(run: Saem) -> float:
        error = coordinates.error(run.theta)
        fitted = minus_2_log_likelihood(cohort.study, error, run.prior, run.posterior(), _SCOUTING_DRAWS, rng)
        overturns = absorption_is_slowest(coordinates.decode(run.theta), cohort) != expects_slow_absorption
        return fitted + _FLIP_FLOP_MARGIN * overturns

    runs = [(loss(first), first)]

    def scout(start: Start) -> None:
        typical = coordinates.typical
        if all(np.abs(start.theta - tried.theta)[typical].max() > _SAME_START for tried in starts):
            starts.append(start)
            run = Saem(cohort.study, coordinates, start, rng)
            run.run(_SCOUTING)
            runs.append((loss(run), run))

    def best() -> Saem:
        return min(runs, key=lambda run: run[0])[1]

    if initial:
        scout(rough_fit(coordinates, cohort, guessed or guess(model, cohort)))
    fitted = coordinates.decode(best().theta)
    typical_values = {name: fitted[name] for name in coordinates.names[: coordinates.betas.stop]}
    for twin in flip_flop_twins(model, typical_values, cohort):
        scout(rough_fit(coordinates, cohort, twin))
    winner = best()
    if effort is Effort.FULL or winner is not first:
        winner.run(schedule)
    return winner
