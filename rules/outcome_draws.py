"""These functions draw event times by inverting cumulative hazards, for simulated trials and for forecasts."""

import numpy as np

from models.arrays import Array, Indices


def onset_h(edges_h: Array, hazard_per_day: Array, exponentials: Array, survived_h: Array | None = None) -> Array:
    """Toxicity onsets under hazards [patients, intervals] that are constant between `edges_h`. See `event_h`."""
    cumulative = np.zeros((len(hazard_per_day), len(edges_h)))
    np.cumsum(hazard_per_day * np.diff(edges_h) / 24, axis=1, out=cumulative[:, 1:])
    return event_h(edges_h, cumulative, exponentials, survived_h)


def event_h(
    edges_h: Array,
    cumulative_hazard: Array,
    exponentials: Array,
    survived_h: Array | None = None,
    shape: float | Array = 1.0,
) -> Array:
    """Solve H(t) = H(survived_h) + E for each patient's unit exponential E. No event by the last edge gives infinity.

    H is [patients, edges], starts at 0, and between edges is linear in t^shape, as a Weibull hazard with a stepwise
    covariate is. `shape` is one number or one per patient.
    """
    rows, last = np.arange(len(exponentials)), len(edges_h) - 2
    scaled_edges = edges_h / edges_h[-1]

    def cell_bounds(cell: Indices) -> tuple[Array, Array, Array, Array]:
        below, above = cumulative_hazard[rows, cell], cumulative_hazard[rows, cell + 1]
        return scaled_edges[cell] ** shape, scaled_edges[cell + 1] ** shape, below, above

    target = exponentials
    with np.errstate(divide="ignore", invalid="ignore"):
        if survived_h is not None:
            start, end, below, above = cell_bounds(np.clip(np.searchsorted(edges_h, survived_h) - 1, 0, last))
            passed = np.clip(np.nan_to_num(((survived_h / edges_h[-1]) ** shape - start) / (end - start)), 0, 1)
            target = exponentials + below + passed * (above - below)
        cell = (cumulative_hazard[:, 1:] < target[:, None]).sum(axis=1)
        start, end, below, above = cell_bounds(np.minimum(cell, last))
        passed = np.clip(np.nan_to_num((target - below) / (above - below)), 0, 1)
    return np.where(cell > last, np.inf, edges_h[-1] * (start + passed * (end - start)) ** (1 / shape))
