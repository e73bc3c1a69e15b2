"""This module solves the structural models for one patient, under sixteen sets of parameters at once (SIMD).

The biomarker follows an indirect response (turnover) model, after Dayneka et al. (1993).

    d depot/dt      = -ka·depot
    dC/dt           = ka·depot + infusion - k·C - k12·C + k21·peripheral       k = CL/V, or Vmax/V / (Km + C)
    d peripheral/dt = k12·C - k21·peripheral                                   k12 = Q/V, k21 = Q/V2
    dr/dt           = kout·(production(C) - loss(C)·r)                         r = y / (kin/kout)

Amounts are divided by V, and doses are multiplied by the bioavailability F, if the model has one.
Linear PK is in closed form. Michaelis-Menten elimination is the closed form at the step's
first k, corrected by Lawson's fourth-order Runge-Kutta rule, and so exact once C is far below Km. The biomarker takes
Hermite-Simpson steps, which are implicit and cannot overflow. Steps start short after each dose and lengthen. Their
lengths are continuous in the parameters, so the solution can be differentiated numerically.

The fit sees only `solve`, which hands a model that is written as equations to `integrator`.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from models.arrays import Array, Indices
from models.effort import Effort
from models.pkpd.simd.compiling import inline, kernel, routine
from models.pkpd.simd.functions import aligned_empty, exp, log
from models.pkpd.simd.vector import WIDTH, Vector, absolute, any_lane, full, load, maximum, minimum, sqrt, store, where
from models.pkpd.specification import StructuralModel, System, Turnover
from models.pkpd.structural.dose_events import DoseEvents, rate_after
from models.pkpd.structural.integrator import Program, integrate, program_of

CONCENTRATION, BIOMARKER, AUC = range(3)
_ABSENT = -1
# A step is at most the first share of the time since the dose, and the third share of elimination's time constant.
# However fast elimination is, it is at least the second share of that time plus an hour, which bounds the work.
_STEP_LIMITS = {Effort.FULL: (0.3, 0.002, 0.15), Effort.QUICK: (1.0, 0.03, 0.6)}


class Equations(NamedTuple):
    """This is a structural model as compiled code reads it. It has `columns` results at each time.

    Each parameter's field is its row, or -1 where there is none. A `System` has only the last two fields.
    """

    ka: int
    cl: int
    vmax: int
    km: int
    v: int
    q: int
    v2: int
    tlag: int
    f: int
    kin: int
    kout: int
    ic50: int
    imax: int
    hill: int
    held_imax: float
    held_hill: float
    inhibits: bool
    acts_on_loss: bool
    longest_step: float
    shortest_step: float
    step_time_constants: float
    columns: int
    program: Program


@cache
def equations_of(structure: StructuralModel, effort: Effort, with_auc: bool = False) -> Equations:
    """The results are the outputs in order. The last is the AUC, which a `System` has only if it is asked for."""
    if isinstance(structure, System):
        rows, turnover = {}, Turnover()
        columns, program = len(structure.outputs) + with_auc, program_of(structure, effort, with_auc)
    else:
        rows, turnover = {name: row for row, name in enumerate(structure.parameters)}, structure.turnover or Turnover()
        columns, program = AUC + 1, Program()
    return Equations._make(
        [
            *(rows.get(name, _ABSENT) for name in Equations._fields[: Equations._fields.index("held_imax")]),
            float(turnover.imax or 1),
            float(turnover.hill or 1),
            turnover.inhibits,
            turnover.action.endswith("loss"),
            *_STEP_LIMITS[effort],
            columns,
            program,
        ]
    )


class _Drug(NamedTuple):
    depot: Vector
    central: Vector
    peripheral: Vector


class _Rates(NamedTuple):
    ka: Vector
    k12: Vector
    k21: Vector
    infusion: Vector


@inline
def _convolved(decay_a: Vector, decay_b: Vector, gap: Vector, h: Vector) -> Vector:
    """∫ exp(-a·(h - s))·exp(-b·s) ds from 0 to h, given exp(-a·h), exp(-b·h) and gap = b - a."""
    return where(absolute(gap * h) < 1e-5, 0.5 * h * (decay_a + decay_b), (decay_a - decay_b) / gap)


@inline
def _exponential_term(
    model: Equations, rates: _Rates, rate: Vector, depot_decay: Vector, h: Vector
) -> tuple[Vector, Vector]:
    """For one exponential of the disposition: its decay over h, and what it gains from a unit depot or infusion."""
    decay = exp(-rate * h)
    if model.ka != _ABSENT:
        return decay, rates.ka * _convolved(decay, depot_decay, rates.ka - rate, h)
    return decay, _convolved(decay, full(1.0), -rate, h)


@inline
def _linear_flow(model: Equations, rates: _Rates, k: Vector, h: Vector) -> tuple[Vector, ...]:
    """The exact map over h hours at elimination rate k: the depot's decay, then a 2 × 3 matrix by rows."""
    zero = full(0.0)
    depot_decay = exp(-rates.ka * h) if model.ka != _ABSENT else zero
    if model.q == _ABSENT:
        decay, gain = _exponential_term(model, rates, k, depot_decay, h)
        return depot_decay, gain, decay, zero, zero, zero, zero
    k12, k21 = rates.k12, rates.k21
    gap = sqrt((k + k12 - k21) * (k + k12 - k21) + 4.0 * k12 * k21)
    fast_rate = 0.5 * (k + k12 + k21 + gap)
    fast, fast_gain = _exponential_term(model, rates, fast_rate, depot_decay, h)
    slow, slow_gain = _exponential_term(model, rates, k * k21 / fast_rate, depot_decay, h)
    slow_share = (fast_rate - k - k12) / gap
    exchange, gain_exchange = (slow - fast) / gap, (slow_gain - fast_gain) / gap
    return (
        depot_decay,
        fast_gain + slow_share * (slow_gain - fast_gain),
        fast + slow_share * (slow - fast),
        k21 * exchange,
        k12 * gain_exchange,
        k12 * exchange,
        slow - slow_share * (slow - fast),
    )


@inline
def _after_flow(model: Equations, rates: _Rates, flow: tuple[Vector, ...], drug: _Drug, added: Vector) -> _Drug:
    """The drug after `flow`, with `added` first put into the central compartment."""
    source = drug.depot if model.ka != _ABSENT else rates.infusion
    central = drug.central + added
    return _Drug(
        flow[0] * drug.depot,
        flow[1] * source + flow[2] * central + flow[3] * drug.peripheral,
        flow[4] * source + flow[5] * central + flow[6] * drug.peripheral,
    )


@inline
def _excess(k: Vector, vmax: Vector, km: Vector, concentration: Vector) -> Vector:
    """How much faster linear elimination at rate k is than the saturable one."""
    concentration = maximum(concentration, 0.0)
    return concentration * (k - vmax / (km + concentration))


@inline
def _in_body(drug: _Drug) -> Vector:
    return drug.depot + drug.central + drug.peripheral


@inline
def _drug_step(
    model: Equations, rates: _Rates, k: Vector, vmax: Vector, km: Vector, drug: _Drug, h: Vector
) -> tuple[Vector, _Drug, Vector]:
    """The concentration after h/2, the drug after h, and the step's AUC."""
    zero = full(0.0)
    flow = _linear_flow(model, rates, k, 0.5 * h)
    half = _after_flow(model, rates, flow, drug, zero)
    available = _in_body(drug) + rates.infusion * h
    if model.km == _ABSENT:
        end = _after_flow(model, rates, flow, half, zero)
        return half.central, end, maximum(available - _in_body(end), 0.0) / k
    second = _excess(k, vmax, km, half.central)
    third = _excess(k, vmax, km, half.central + 0.5 * h * second)
    fourth = _excess(k, vmax, km, _after_flow(model, rates, flow, half, h * third).central)
    end = _after_flow(model, rates, flow, half, h * (1 / 3) * (second + third))
    # The bounds act only under absurd parameters, which they keep from overflowing.
    middle = minimum(maximum(half.central + h * (1 / 24) * (4.0 * (second + third) - fourth), 0.0), available)
    central = minimum(maximum(end.central + h * (1 / 6) * fourth, 0.0), available)
    peripheral = minimum(maximum(end.peripheral, 0.0), available)
    return middle, _Drug(end.depot, central, peripheral), h * (1 / 6) * (drug.central + 4.0 * middle + central)


@inline
def _effect(model: Equations, concentration: Vector, ic50: Vector, imax: Vector, hill: Vector) -> Vector:
    """The factor 1 ∓ imax·C^hill / (ic50^hill + C^hill)."""
    if model.hill == _ABSENT and model.held_hill == 1:
        unoccupied = ic50 / (ic50 + concentration)
    else:
        unoccupied = 1.0 / (1.0 + exp(hill * log(concentration / ic50)))
    return (1.0 - imax) + imax * unoccupied if model.inhibits else 1.0 + imax * (1.0 - unoccupied)


@inline
def _turnover_step(model: Equations, r: Vector, x: Vector, first: Vector, middle: Vector, last: Vector) -> Vector:
    """r after x = kout·h, given the effect at the step's start, middle and end. The implicit rule is linear in it."""
    one = full(1.0)
    production, loss = (first, middle, last), (one, one, one)
    if model.acts_on_loss:
        production, loss = loss, production
    slope = production[0] - loss[0] * r
    # At the middle, r is intercept + share·(r at the end).
    intercept, share = 0.5 * r + 0.125 * x * (slope - production[2]), 0.5 + 0.125 * x * loss[2]
    known = r + x * (1 / 6) * (slope + 4.0 * (production[1] - loss[1] * intercept) + production[2])
    return maximum(known / (1.0 + x * (1 / 6) * (4.0 * loss[1] * share + loss[2])), 1e-12)


@inline
def _row(parameters: Array, row: int, otherwise: float) -> Vector:
    return full(otherwise) if row == _ABSENT else load(parameters, row)


@routine
def _solve_built_in(
    model: Equations, parameters: Array, dose_events: DoseEvents, patient: int, time_h: Array, out: Array
) -> None:
    """Fill out[j, CONCENTRATION | BIOMARKER | AUC, lane] at the increasing times, from parameters[row, lane]."""
    saturable, has_biomarker = model.km != _ABSENT, model.kin != _ABSENT
    zero = full(0.0)
    per_volume = 1.0 / load(parameters, model.v)
    ka, q, lag = _row(parameters, model.ka, 0.0), _row(parameters, model.q, 0.0), _row(parameters, model.tlag, 0.0)
    available_per_volume = _row(parameters, model.f, 1.0) * per_volume
    k12, k21 = q * per_volume, q / _row(parameters, model.v2, 1.0)
    k = _row(parameters, model.cl, 0.0) * per_volume
    vmax, km = _row(parameters, model.vmax, 0.0) * per_volume, _row(parameters, model.km, 1e300)
    kout, ic50 = _row(parameters, model.kout, 1e-300), _row(parameters, model.ic50, 1e300)
    imax, hill = _row(parameters, model.imax, model.held_imax), _row(parameters, model.hill, model.held_hill)
    baseline = _row(parameters, model.kin, 0.0) / kout
    # The concentration around which the equations bend, and how sharply.
    bend, steepness = minimum(km, ic50), maximum(hill, 1.0)
    fastest_turnover = kout * (1.0 + imax) if model.acts_on_loss and not model.inhibits else kout

    for j in range(len(time_h)):
        store(out, (j, CONCENTRATION), zero)
        store(out, (j, BIOMARKER), baseline)
        store(out, (j, AUC), zero)

    drug, auc, relative, rate_mg_h = _Drug(zero, zero, zero), zero, full(1.0), 0.0
    unfinished = 0
    last_input = dose_events.start[patient + 1] - 1
    for i in range(dose_events.start[patient], last_input + 1):
        rate_mg_h = rate_after(rate_mg_h, dose_events.rate_change_mg_h[i])
        rates = _Rates(ka, k12, k21, rate_mg_h * available_per_volume)
        dose = dose_events.amount_mg[i] * available_per_volume
        if model.ka != _ABSENT:
            drug = _Drug(drug.depot + dose, drug.central, drug.peripheral)
        else:
            drug = _Drug(drug.depot, drug.central + dose, drug.peripheral)
        if saturable:
            k = vmax / (km + drug.central)
        effect = _effect(model, drug.central, ic50, imax, hill)
        rise = steepness * (ka * drug.depot + rates.infusion) / (bend + drug.central)
        shortest_time_scale_h = maximum(1.0 / (0.5 * (ka + rise) + k + k12 + k21 + fastest_turnover), 1e-6)
        longest_h = model.step_time_constants / (k * steepness)

        # A lag delays the whole solution, so each lane reads it that much earlier. `age_h` counts from this input.
        age_h, j = zero, unfinished
        next_input_h = dose_events.time_h[i + 1] if i < last_input else np.inf
        span_h = next_input_h - dose_events.time_h[i]
        while unfinished < len(time_h):
            due_h = time_h[min(j, len(time_h) - 1)] - lag
            later = due_h > next_input_h
            sampling = j < len(time_h) and any_lane(where(later, 0.0, 1.0) > 0.0)
            target_h = minimum(due_h - dose_events.time_h[i], span_h) if sampling else full(span_h)
            while any_lane(age_h < target_h):
                until_h = maximum(target_h, age_h)
                if saturable:
                    k = vmax / (km + drug.central)
                    bending = sqrt((drug.central + drug.depot) / (bend + drug.central + drug.depot))
                    # The drug can run out abruptly, and the biomarker's rebound needs short steps too.
                    longest_h = model.step_time_constants / maximum(k * steepness * bending, 0.2 * kout)
                if saturable or has_biomarker:
                    scale_h = age_h + shortest_time_scale_h
                    step_h = maximum(longest_h, model.shortest_step * (scale_h + 1.0))
                    step_h = minimum(step_h, model.longest_step * scale_h)
                    until_h = minimum(age_h + step_h, until_h)
                h, age_h = until_h - age_h, until_h
                middle, drug, area = _drug_step(model, rates, k, vmax, km, drug, h)
                auc += area
                if has_biomarker:
                    first, effect = effect, _effect(model, drug.central, ic50, imax, hill)
                    midway = _effect(model, middle, ic50, imax, hill)
                    relative = _turnover_step(model, relative, kout * h, first, midway, effect)
            if not sampling:
                break
            # Lanes whose time lies beyond the next input are written again after it.
            for output, value in ((CONCENTRATION, drug.central), (BIOMARKER, baseline * relative), (AUC, auc)):
                store(out, (j, output), where(due_h > dose_events.time_h[i], value, load(out, (j, output))))
            j += 1
            if not any_lane(later):
                unfinished = j


@inline
def solve(
    model: Equations, parameters: Array, dose_events: DoseEvents, patient: int, time_h: Array, out: Array
) -> None:
    """Fill out[j, column, lane] at the increasing times, from parameters[row, lane]."""
    if model.program.start:
        integrate(model.program, parameters, dose_events, patient, time_h, out)
    else:
        _solve_built_in(model, parameters, dose_events, patient, time_h, out)


@kernel
def solve_rows(
    model: Equations, parameters: Array, dose_events: DoseEvents, first_row: Indices, time_h: Array
) -> Array:
    """Solve [column, n, t] for parameters [n, p]. Rows first_row[g]:first_row[g + 1] share dosing g and time_h[g]."""
    outputs = np.empty((model.columns, len(parameters), time_h.shape[1]))
    block, solved = aligned_empty((parameters.shape[1], WIDTH)), aligned_empty((time_h.shape[1], model.columns, WIDTH))
    for group in range(len(first_row) - 1):
        for first in range(first_row[group], first_row[group + 1], WIDTH):
            rows = min(WIDTH, first_row[group + 1] - first)
            for lane in range(WIDTH):
                for column in range(len(block)):
                    block[column, lane] = parameters[first + min(lane, rows - 1), column]
            solve(model, block, dose_events, group, time_h[group], solved)
            for output in range(model.columns):
                for lane in range(rows):
                    for j in range(len(solved)):
                        outputs[output, first + lane, j] = solved[j, output, lane]
    return outputs
