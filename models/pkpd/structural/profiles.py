"""This module predicts concentration, exposure and biomarker over time, for patients whose parameters are given."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from models.arrays import Array
from models.effort import Effort
from models.pkpd.data import Dosing
from models.pkpd.specification import Structure
from models.pkpd.structural.solver import AUC, BIOMARKER, CONCENTRATION, dose_events_of, equations_of, solve_rows


@dataclass(frozen=True)
class Profiles:
    """Each prediction is [patients, times]. `auc` accumulates from the occasion's first dose. The last two are None
    without a turnover model.
    """

    concentration: Array
    auc: Array
    biomarker: Array | None
    relative_biomarker: Array | None


def predict(
    structure: Structure,
    parameters: Array,
    dosing: Dosing | Sequence[Dosing],
    time_h: Array,
    effort: Effort = Effort.FULL,
) -> Profiles:
    """Solve the model for each row of `parameters`, whose columns are `structure.parameters`.

    `dosing` and `time_h` are shared, or one per row. Times may come in any order. At the instant of a dose, the value
    is that just before it. Neighbouring rows that share their times and one `Dosing` object are solved together,
    which is about ten times as fast.
    """
    names = structure.parameters
    parameters, time_h = np.array(parameters, dtype=float, order="C"), np.asarray(time_h, dtype=float)
    rows = len(parameters)
    if parameters.shape != (rows, len(names)) or not ((parameters > 0) & (parameters < np.inf)).all():
        raise ValueError(f"each row of parameters must hold positive, finite values of {', '.join(names)}")
    if time_h.shape[:-1] not in ((), (rows,)) or not np.isfinite(time_h).all():
        raise ValueError(f"times must be finite, and either shared or given for each of the {rows} rows")
    if not isinstance(dosing, Dosing) and len(dosing) != rows:
        raise ValueError(f"there are {len(dosing)} dosings for {rows} rows of parameters")

    if dosing.resets if isinstance(dosing, Dosing) else any(each.resets for each in dosing):
        return _across_occasions(structure, parameters, dosing, time_h, effort)

    if time_h.ndim == 2:
        first_rows = list(range(rows))
    elif isinstance(dosing, Dosing):
        first_rows = [0]
    else:
        first_rows = [row for row in range(rows) if row == 0 or dosing[row] is not dosing[row - 1]]
    dose_events = dose_events_of(
        structure, [dosing if isinstance(dosing, Dosing) else dosing[row] for row in first_rows]
    )
    in_order = (time_h[..., 1:] >= time_h[..., :-1]).all()
    increasing_h = np.empty((len(first_rows), time_h.shape[-1]))
    increasing_h[:] = time_h if in_order else np.sort(time_h)
    equations = equations_of(structure, effort)
    outputs = solve_rows(equations, parameters, dose_events, np.array([*first_rows, rows]), increasing_h)
    if not in_order:
        rank = np.argsort(np.argsort(time_h))
        outputs = outputs[..., rank] if rank.ndim == 1 else np.take_along_axis(outputs, rank[None], axis=-1)

    if not structure.turnover:
        return Profiles(outputs[CONCENTRATION], outputs[AUC], None, None)
    baseline = parameters[:, equations.kin] / parameters[:, equations.kout]
    return Profiles(outputs[CONCENTRATION], outputs[AUC], outputs[BIOMARKER], outputs[BIOMARKER] / baseline[:, None])


def _across_occasions(
    structure: Structure, parameters: Array, dosing: Dosing | Sequence[Dosing], time_h: Array, effort: Effort
) -> Profiles:
    """Solve each occasion apart, and take each time's prediction from its own occasion."""
    dosings = [dosing] if isinstance(dosing, Dosing) else dosing
    occasions = [each.by_occasion() for each in dosings]
    times_h = [time_h] if isinstance(dosing, Dosing) else np.broadcast_to(time_h, (len(dosings), time_h.shape[-1]))
    placed = [each.occasion_at(own_h) for each, own_h in zip(dosings, times_h, strict=True)]
    occasion, own_h = placed[0] if isinstance(dosing, Dosing) else map(np.array, zip(*placed, strict=True))
    joined: dict[str, Any] = {}
    for number in range(max(map(len, occasions))):
        doses = [each[min(number, len(each) - 1)] for each in occasions]
        now_h = np.where(occasion == number, own_h, 0.0)
        part = predict(structure, parameters, doses[0] if isinstance(dosing, Dosing) else doses, now_h, effort)
        for name, value in vars(part).items():
            joined[name] = value if value is None else np.where(occasion == number, value, joined.get(name, 0.0))
    return Profiles(**joined)
