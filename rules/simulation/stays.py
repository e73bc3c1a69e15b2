"""A stay in the ICU ends in discharge or in death. This module gives the true hazards of both."""

import math
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np
from scipy.optimize import brentq

from models.arrays import Array, Mask
from models.efficacy import TimeGrid, cumulative_hazard, time_grid
from models.effort import Effort
from models.hazards import bounded_exp
from rules.roots import nearest
from rules.simulation.case_mix import CaseMix, SimulatedPatients
from rules.simulation.icu import hazard_by_cell
from rules.simulation.remembered import remembered
from rules.simulation.scenario import Scenario

_LARGEST_LOG_SCALE = 30.0
_FEW_PATIENTS, _NEAR = 256, 0.05
_NO_PART_IN_MORTALITY = {"name", "description", "toxicity", "recovery", "conduct", "targets"}


class UnreachableMortalityError(ValueError):
    """No scale of the hazard of death gives the ICU mortality that a scenario states."""


def daily_grid(follow_up_h: float, end_h: float) -> TimeGrid:
    """The efficacy model's grid, carried on to `end_h` and with an edge at each midnight of the stay."""
    edges_h = np.unique(np.r_[time_grid(follow_up_h, Effort.FULL).edges_h, np.arange(0, end_h, 24), end_h])
    return TimeGrid(edges_h, (edges_h[:-1] + edges_h[1:]) / 2)


def discharge_hazard(scenario: Scenario, grid: TimeGrid, patients: SimulatedPatients, z: Array | float) -> Array:
    """The cumulative hazard of discharge as [patients, edges], from the drug's covariate z at the grid's nodes."""
    true = scenario.efficacy
    log_ratio = (true.beta or 0.0) * z + scenario.worsening.discharge * _has_worsened(grid, patients)
    if true.scale_h and true.shape:
        cumulative = cumulative_hazard(grid, log_ratio, true.scale_h, true.shape, 1.0)
    else:
        cumulative = _accumulated(true.discharge_per_day or (0.0,), grid, log_ratio)
    return bounded_exp(patients.prognosis)[:, None] * cumulative


def death_hazard(scenario: Scenario, grid: TimeGrid, patients: SimulatedPatients) -> Array:
    """The cumulative hazard of death in the ICU, as [patients, edges]."""
    if not (deaths := scenario.deaths.in_icu):
        return np.zeros((len(patients.frailty), len(grid.edges_h)))
    return _unscaled_death_hazard(scenario, grid, patients) * (death_scale(scenario) if deaths.probability else 1)


def endings(discharge: Array, death: Array) -> tuple[Array, Array]:
    """From the two cumulative hazards, find the chances [patients, cells] of discharge and of death in each cell."""
    ended, within = -np.diff(np.exp(-discharge - death)), np.diff(discharge + death)
    died = ended * np.divide(np.diff(death), within, out=np.zeros_like(within), where=within > 0)
    return ended - died, died


def death_scale(scenario: Scenario) -> float:
    """The factor on the hazard of death that gives the stated mortality, on control and before any drift."""
    key = "death_scale", scenario.model_dump_json(exclude=_NO_PART_IN_MORTALITY)
    return remembered(key, lambda: death_scale_among(scenario, CaseMix(scenario).representatives(enrolment_h=0)))


def death_scale_among(scenario: Scenario, batches: Iterable[SimulatedPatients]) -> float:
    """The factor on the hazard of death that gives the stated mortality among these patients."""
    deaths = scenario.deaths.in_icu
    if not (deaths and deaths.probability and deaths.within_h):
        return 1.0
    grid, stated = daily_grid(deaths.within_h, deaths.within_h), deaths.probability
    hazards = [
        (discharge_hazard(scenario, grid, patients, 0.0), _unscaled_death_hazard(scenario, grid, patients))
        for patients in batches
    ]

    def excess(log_scale: float, among: Sequence[tuple[Array, Array]]) -> float:
        died = [endings(discharge, math.exp(log_scale) * death)[1].sum(axis=1) for discharge, death in among]
        return float(np.mean(died)) - stated

    limits = -_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE
    try:
        # A few patients find the root nearly, at a small part of the cost.
        few = [(discharge[:_FEW_PATIENTS], death[:_FEW_PATIENTS]) for discharge, death in hazards[:1]]
        near = nearest(lambda log_scale: excess(log_scale, few), 0.0, 0.0, limits)
        among_all = cache(lambda log_scale: excess(log_scale, hazards))
        if among_all(near - _NEAR) * among_all(near + _NEAR) <= 0:
            limits = near - _NEAR, near + _NEAR
        return math.exp(brentq(among_all, *limits, xtol=1e-6))
    except ValueError:
        cause = f"{stated:g} cannot be reached: too few patients are in the ICU on the days that have a hazard of death"
        raise UnreachableMortalityError(cause) from None


def _unscaled_death_hazard(scenario: Scenario, grid: TimeGrid, patients: SimulatedPatients) -> Array:
    deaths = scenario.deaths.in_icu
    log_ratio = patients.frailty[:, None] + scenario.worsening.death * _has_worsened(grid, patients)
    return _accumulated((deaths and deaths.hazard_per_day) or (1.0,), grid, log_ratio)


def _has_worsened(grid: TimeGrid, patients: SimulatedPatients) -> Mask:
    """As [patients, cells], or as one row for all if nobody worsens."""
    if np.isinf(patients.worsening_h).all():
        return np.zeros((1, len(grid.nodes_h)), dtype=bool)
    return grid.nodes_h > patients.worsening_h[:, None]


def _accumulated(per_day: tuple[float, ...], grid: TimeGrid, log_ratio: Array) -> Array:
    within = np.cumsum(hazard_by_cell(per_day, grid.edges_h) * bounded_exp(log_ratio), axis=1)
    return np.pad(within, ((0, 0), (1, 0)))
