"""A time grid cuts follow-up into cells, through each of which a covariate is held at its mid-cell value."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from models.arrays import Array
from models.effort import Effort

PIECES = 48
# A cell's usual width in hours, the share of the elapsed time to which that grows, and how often the first is halved.
_CELLS = {Effort.QUICK: (3.0, 1 / 60, 2), Effort.FULL: (1.5, 1 / 120, 4)}


@dataclass(frozen=True)
class TimeGrid:
    """The grid has T cells, from 0 to the end of follow-up. Covariates are given at `nodes_h`, the cells' middles."""

    edges_h: Array
    nodes_h: Array

    @property
    def follow_up_h(self) -> float:
        return float(self.edges_h[-1])

    def until(self, time_h: float) -> "TimeGrid":
        """The cells that start before `time_h`, with the last cut short there."""
        cells = int(np.searchsorted(self.edges_h, time_h))
        return TimeGrid(np.append(self.edges_h[:cells], time_h), self.nodes_h[:cells])


@lru_cache(maxsize=32)
def time_grid(follow_up_h: float, effort: Effort = Effort.FULL) -> TimeGrid:
    """Return the grid on which the Weibull cumulative hazard is integrated.

    Cells are narrow at first, where the covariate rises fastest and a shape below 1 puts most weight.
    """
    if not 0 < follow_up_h < np.inf:
        raise ValueError(f"follow_up_h is {follow_up_h}, and should be above 0")
    width, growth, halvings = _CELLS[effort]
    width *= min(follow_up_h / 96, 1.0)
    edges = [0.0, *(width / 2**k for k in range(halvings, -1, -1)), 1.5 * width, 2 * width]
    while edges[-1] + 1.25 * (step := max(width, growth * edges[-1])) < follow_up_h:
        edges.append(edges[-1] + step)
    edges_h = np.array([*edges, follow_up_h])
    nodes_h = (edges_h[:-1] + edges_h[1:]) / 2
    edges_h.flags.writeable = nodes_h.flags.writeable = False
    return TimeGrid(edges_h, nodes_h)


def equal_pieces(follow_up_h: float) -> TimeGrid:
    """Return the pieces of the competing-risks model. They are part of that model, so effort does not change them."""
    edges_h = np.linspace(0, follow_up_h, PIECES + 1)
    return TimeGrid(edges_h, (edges_h[:-1] + edges_h[1:]) / 2)
