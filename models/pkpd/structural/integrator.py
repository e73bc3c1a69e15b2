"""This module solves a model that is written as equations, for one patient under sixteen sets of parameters at once.

Each model is compiled to four short routines, which a loop that all models share calls by address. So a new model does
not recompile the fit. Every lane has its own clock and its own step, and no lane affects another.

The clock `t` starts at a dosing's `origin_h`. States hold their initial values until then, or until an earlier dose.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from models.arrays import Array
from models.effort import Effort
from models.pkpd.simd.compiling import allocating, inline
from models.pkpd.simd.functions import aligned_empty
from models.pkpd.simd.vector import WIDTH, Vector, any_lane, call, full, load, minimum, store, where
from models.pkpd.specification import System
from models.pkpd.structural import rosenbrock
from models.pkpd.structural.dose_events import DoseEvents, rate_after
from models.pkpd.structural.expressions import ONE, ZERO, differentiate, if_less, maximum, substitute, symbol
from models.pkpd.structural.language import TIME, Formulas, parse
from models.pkpd.structural.machine_code import compile_routines
from models.pkpd.structural.rosenbrock import FAILED, FIRST_STEP, STEP, UNTIL, Ode, peak_of

_TOLERANCE = {Effort.FULL: 1e-4, Effort.QUICK: 1.5e-3}
# A state is followed accurately down to this share of its peak. The second is for one that no output reads and that
# enters every derivative linearly, such as a depot: where its tail matters, it shows in the error of what it feeds.
_FLOOR, _HIDDEN_FLOOR = 1e-10, 0.1
_MOST_STEPS = 10_000
_AUC = "#auc"

# The first rows of `work`. The parameters follow them, and then the outputs.
_VARIABLES = (TIME, UNTIL, FAILED, "#rate", "#amount", "#lag", "#sampled at", "#tolerance", STEP, FIRST_STEP)
_TIME, _UNTIL, _FAILED, _RATE, _AMOUNT, _LAG, _SAMPLED_AT, _RELATIVE_TOLERANCE = range(8)
_PARAMETERS = len(_VARIABLES)


class Program(NamedTuple):
    """This holds the addresses of a model's routines. They are 0 for a built-in model, and so is `step` for one with
    no state.
    """

    start: int = 0
    dose: int = 0
    step: int = 0
    observe: int = 0
    rows: int = 0
    tolerance: float = 0.0


def program_of(system: System, effort: Effort, with_auc: bool) -> Program:
    """Compile the model, once in each process. It gives the outputs in order, and then the exposure's AUC if asked."""
    exposure = system.exposure if with_auc else None
    program = _compiled(system.equations, system.parameters, system.outputs, system.doses_into, exposure)
    return program._replace(tolerance=_TOLERANCE[effort])


def _ode(formulas: Formulas, outputs: tuple[str, ...], exposure: str | None) -> Ode:
    derivatives = {state: line.term for state, line in formulas.derivatives.items()}
    if exposure:
        derivatives[_AUC] = formulas.value_of(exposure)
    observed = {name for output in outputs for name in formulas.value_of(output).symbols}
    floors = {}
    for state in derivatives:
        slopes = differentiate(derivatives.values(), state)
        linear = all(slope.symbols.isdisjoint([TIME, *derivatives]) for slope in slopes)
        floors[state] = _HIDDEN_FLOOR if linear and state not in observed else _FLOOR
    return Ode(derivatives, floors)


@cache
def _compiled(
    equations: str, parameters: tuple[str, ...], outputs: tuple[str, ...], doses_into: str | None, exposure: str | None
) -> Program:
    formulas = parse(equations)
    ode = _ode(formulas, outputs, exposure)
    rate, amount, sampled_at, tolerance = (
        symbol(_VARIABLES[row]) for row in (_RATE, _AMOUNT, _SAMPLED_AT, _RELATIVE_TOLERANCE)
    )
    start = {name: ZERO for state in ode.derivatives for name in (state, peak_of(state))}
    start |= {state: line.term for state, line in formulas.initial_states.items()}
    start |= {FAILED: ZERO, _VARIABLES[_LAG]: ZERO}
    dosed = {}
    if doses_into:
        available = formulas.bioavailability[doses_into].term if formulas.bioavailability else ONE
        dosed[doses_into] = symbol(doses_into) + available * amount
        ode = Ode({**ode.derivatives, doses_into: ode.derivatives[doses_into] + available * rate}, ode.floors)
        if formulas.lag:
            start[_VARIABLES[_LAG]] = maximum(formulas.lag[doses_into].term, 0)
    values = substitute(map(formulas.value_of, (*outputs, _AUC) if exposure else outputs), {TIME: sampled_at})
    observe = {f"#output {k}": if_less(0, symbol(FAILED), math.nan, value) for k, value in enumerate(values)}

    names = dict.fromkeys((*_VARIABLES, *parameters, *observe, *start))
    (start_at, dose_at, step_at, observe_at), rows = compile_routines(
        start,
        [rosenbrock.restart(ode, dosed), rosenbrock.step(ode, tolerance), observe],
        {name: row for row, name in enumerate(names)},
        frozenset((*parameters, tolerance.name)),
    )
    return Program(start_at, dose_at, step_at if ode.derivatives else 0, observe_at, rows)


@inline
def _advance(program: Program, work: Array, until_h: Vector) -> None:
    if not program.step:
        return
    store(work, _UNTIL, until_h)
    for _ in range(_MOST_STEPS):
        if not any_lane(load(work, _TIME) < until_h):
            return
        call(program.step, work)
    behind = load(work, _TIME) < until_h
    store(work, _FAILED, where(behind, 1.0, load(work, _FAILED)))
    store(work, _TIME, where(behind, np.inf, load(work, _TIME)))


@allocating
def integrate(program: Program, parameters: Array, events: DoseEvents, patient: int, time_h: Array, out: Array) -> None:
    """Fill out[j, output, lane] at the increasing times. It is NaN from where the equations cannot be solved."""
    first, last, origin_h = events.start[patient], events.start[patient + 1], events.origin_h[patient]
    work = aligned_empty((program.rows, WIDTH))
    for row in range(len(parameters)):
        store(work, _PARAMETERS + row, load(parameters, row))
    store(work, _RELATIVE_TOLERANCE, full(program.tolerance))
    store(work, _TIME, full(min(events.time_h[first] - origin_h, 0.0) if first < last else 0.0))
    call(program.start, work)

    rate_mg_h, amount_mg, unfinished, begin_h = 0.0, 0.0, 0, full(-np.inf)
    for event in range(first, last + 1):
        store(work, _RATE, full(rate_mg_h))
        store(work, _AMOUNT, full(amount_mg))
        call(program.dose, work)
        # Each lane has its own lag, so a sample can lie before this event in one lane, and after it in another.
        end_h = load(work, _LAG) + (events.time_h[event] - origin_h if event < last else np.inf)
        for j in range(unfinished, len(time_h)):
            due_h = full(time_h[j] - origin_h)
            if not any_lane(where(due_h > end_h, 0.0, 1.0) > 0.0):
                break
            _advance(program, work, minimum(due_h, end_h))
            store(work, _SAMPLED_AT, due_h)
            call(program.observe, work)
            for output in range(out.shape[1]):
                value = load(work, _PARAMETERS + len(parameters) + output)
                store(out, (j, output), where(due_h > begin_h, value, load(out, (j, output))))
            if not any_lane(due_h > end_h):
                unfinished = j + 1
        if unfinished == len(time_h):
            return
        _advance(program, work, end_h)
        begin_h, amount_mg = end_h, events.amount_mg[event]
        rate_mg_h = rate_after(rate_mg_h, events.rate_change_mg_h[event])
