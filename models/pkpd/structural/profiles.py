"""This module predicts a model's outputs and exposure over time, for patients whose parameters are given."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from models.arrays import Array, Indices
from models.effort import Effort
from models.pkpd.data import Dosing
from models.pkpd.specification import LOG_OF_BASE, StructuralModel, System, UnsolvableError
from models.pkpd.structural.dose_events import dose_events_of
from models.pkpd.structural.solver import AUC, BIOMARKER, CONCENTRATION, Equations, equations_of, solve_rows

Dosings = Dosing | Sequence[Dosing]

# A biomarker is taken not to fall below this share of its first value, beyond which the solver does not follow it.
_LOWEST_SHARE = 1e-12


@dataclass(frozen=True)
class Profiles:
    """These predictions drive the outcome models. Each is [patients, times].

    `auc` accumulates from the occasion's first dose. `relative_biomarker` is y(t) / y0(t), where y0 is the same
    patient's course under no doses. It and `biomarker` are None if the model has no biomarker.
    """

    concentration: Array
    auc: Array
    biomarker: Array | None
    relative_biomarker: Array | None


def predict_outputs(
    structure: StructuralModel,
    parameters: Array,
    dosing: Dosings,
    time_h: Array,
    effort: Effort = Effort.FULL,
    *,
    tolerance: float | None = None,
) -> dict[str, Array]:
    """Return each output as [rows, times], for each row of `parameters`, whose columns are `structure.parameters`.

    `dosing` and `time_h` are shared, or one per row. Times may come in any order. At the instant of a dose, the value
    is that just before it. Rows that share their times and one `Dosing` object are solved together, which is about
    ten times as fast. For a model in equations, `tolerance` replaces the effort's relative error.
    """
    equations = equations_of(structure, effort)
    if tolerance:
        equations = equations._replace(program=equations.program._replace(tolerance=tolerance))
    solved = _solved(structure, equations, parameters, dosing, time_h)
    return dict(zip(structure.outputs, solved, strict=False))


def predict(
    structure: StructuralModel, parameters: Array, dosing: Dosings, time_h: Array, effort: Effort = Effort.FULL
) -> Profiles:
    """Return the exposure and the biomarker. The arguments are those of `predict_outputs`."""
    equations = equations_of(structure, effort, with_auc=True)
    solved = _solved(structure, equations, parameters, dosing, time_h)
    if isinstance(structure, System):
        concentration = solved[structure.outputs.index(structure.exposure)]
        if not structure.biomarker:
            return Profiles(concentration, solved[-1], None, None)
        y = solved[structure.outputs.index(structure.biomarker)]
        return Profiles(concentration, solved[-1], y, _relative(structure, y, parameters, dosing, time_h, effort))
    if not structure.turnover:
        return Profiles(solved[CONCENTRATION], solved[AUC], None, None)
    parameters = np.asarray(parameters, dtype=float)
    baseline = parameters[:, equations.kin] / parameters[:, equations.kout]
    return Profiles(solved[CONCENTRATION], solved[AUC], solved[BIOMARKER], solved[BIOMARKER] / baseline[:, None])


def predict_auc(
    structure: StructuralModel, parameters: Array, dosing: Dosings, time_h: Array, effort: Effort = Effort.FULL
) -> Array:
    """Return the `auc` of `predict` alone, which spares solving the biomarker's course under no doses."""
    return _solved(structure, equations_of(structure, effort, with_auc=True), parameters, dosing, time_h)[-1]


def _relative(system: System, y: Array, parameters: Array, dosing: Dosings, time_h: Array, effort: Effort) -> Array:
    def undosed(model_time_h: Array) -> Array:
        return predict_outputs(system, parameters, Dosing(), model_time_h, effort)[system.biomarker or ""]

    first = y0 = undosed(np.zeros(1))
    if system.biomarker in system.with_own_course:
        origins_h = [each.origin_h for each in ([dosing] if isinstance(dosing, Dosing) else dosing)]
        # Rows that share their times are solved together.
        y0 = undosed(
            np.asarray(time_h) - (origins_h[0] if len(set(origins_h)) == 1 else np.reshape(origins_h, (-1, 1)))
        )
    if system.biomarker_scale == "linear":
        lowest = np.maximum(_LOWEST_SHARE * first, 1e-100)
        return np.clip(np.maximum(y, lowest) / np.maximum(y0, lowest), _LOWEST_SHARE, 1 / _LOWEST_SHARE)
    log_ratio = (y - y0) * LOG_OF_BASE[system.biomarker_scale]
    return np.exp(np.clip(log_ratio, math.log(_LOWEST_SHARE), -math.log(_LOWEST_SHARE)))


def _solved(
    structure: StructuralModel, equations: Equations, parameters: Array, dosing: Dosings, time_h: Array
) -> Array:
    """Check the arguments, and return the solver's results as [column, rows, times]."""
    names = structure.parameters
    parameters, time_h = np.array(parameters, dtype=float, order="C"), np.asarray(time_h, dtype=float)
    rows, lowest = len(parameters), [-np.inf if name in structure.normal else 0.0 for name in names]
    if parameters.shape != (rows, len(names)) or not ((parameters > lowest) & (parameters < np.inf)).all():
        raise ValueError(f"each row of parameters must hold positive, finite values of {', '.join(names)}")
    if time_h.shape[:-1] not in ((), (rows,)) or not np.isfinite(time_h).all():
        raise ValueError(f"times must be finite, and either shared or given for each of the {rows} rows")
    if not isinstance(dosing, Dosing) and len(dosing) != rows:
        raise ValueError(f"there are {len(dosing)} dosings for {rows} rows of parameters")

    dosings, group = _groups(dosing, rows, share_times=time_h.ndim == 1)
    if any(each.resets for each in dosings):
        return _across_occasions(structure, equations, parameters, dosing, time_h)

    order = np.argsort(group, kind="stable")
    first_rows = np.searchsorted(group[order], np.arange(len(dosings) + 1))
    in_order = (time_h[..., 1:] >= time_h[..., :-1]).all()
    increasing_h = np.empty((len(dosings), time_h.shape[-1]))
    increasing_h[:] = time_h if in_order else np.sort(time_h)
    outputs = solve_rows(equations, parameters[order], dose_events_of(structure, dosings), first_rows, increasing_h)
    if (group[1:] < group[:-1]).any():
        outputs = outputs.take(np.argsort(order), axis=1)
    if not in_order:
        rank = np.argsort(np.argsort(time_h))
        outputs = outputs[..., rank] if rank.ndim == 1 else np.take_along_axis(outputs, rank[None], axis=-1)
    if isinstance(structure, System) and not np.isfinite(outputs).all():
        raise UnsolvableError(
            "The model's equations give no number for some patients. Look for a division by zero, or for a state "
            "that grows without bound."
        )
    return outputs


def _groups(dosing: Dosings, rows: int, share_times: bool) -> tuple[Sequence[Dosing], Indices]:
    """Group the rows that can be solved together. Return each group's dosing, and each row's group."""
    if not share_times:
        return [dosing] * rows if isinstance(dosing, Dosing) else dosing, np.arange(rows)
    if isinstance(dosing, Dosing):
        return [dosing], np.zeros(rows, np.int64)
    keys = list(map(id, dosing))
    distinct = dict(zip(keys, dosing, strict=True))
    places = {key: place for place, key in enumerate(distinct)}
    return list(distinct.values()), np.fromiter(map(places.get, keys), np.int64)


def _across_occasions(
    structure: StructuralModel, equations: Equations, parameters: Array, dosing: Dosings, time_h: Array
) -> Array:
    """Solve each occasion apart, and take each time's prediction from its own occasion."""
    dosings = [dosing] if isinstance(dosing, Dosing) else dosing
    occasions = [each.by_occasion() for each in dosings]
    times_h = [time_h] if isinstance(dosing, Dosing) else np.broadcast_to(time_h, (len(dosings), time_h.shape[-1]))
    placed = [each.occasion_at(own_h) for each, own_h in zip(dosings, times_h, strict=True)]
    occasion, own_h = placed[0] if isinstance(dosing, Dosing) else map(np.array, zip(*placed, strict=True))
    joined = np.zeros(1)
    for number in range(max(map(len, occasions))):
        doses = [each[min(number, len(each) - 1)] for each in occasions]
        now_h = np.where(occasion == number, own_h, 0.0)
        part = _solved(structure, equations, parameters, doses[0] if isinstance(dosing, Dosing) else doses, now_h)
        joined = np.where(occasion == number, part, joined)
    return joined
