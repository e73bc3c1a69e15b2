"""Adaptive quadrature places a nested grid of nodes where the posterior has its mass.

The first parameter has one line of nodes. Each of its nodes has its own line for the second parameter, and each of
those its own line for the third, so the grid follows ridges, bends and funnels. Every line is moved, widened and
refined until its ends carry no mass and its estimated error is small.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from models.arrays import Array
from models.effort import Effort
from models.quadrature.cubic import resample_rows, tricubic
from models.quadrature.errors import QuadratureError
from models.quadrature.lines import integrate_lines, move_nodes

_TOO_IRREGULAR = (
    "A posterior is too irregular to integrate accurately. "
    "Look for a prior that is extremely wide, or far from what the data say."
)
_MOST_PASSES = 80
_MOST_NODES_ON_A_LINE = 600
_MOST_NODES = 4_000_000
# Accepted once more nodes have stopped helping, as when a marginal carries its conditionals' own small errors.
_ROUGH_TOLERANCE = 1.5e-3


@dataclass(frozen=True)
class Axis:
    """An axis describes one parameter of a posterior, given the nodes of the parameters before it.

    `centre` and `spread` are a first guess at its conditional mean and SD, one for all lines or one for each. A poor
    guess only costs time. `given` takes nodes [..., K], with one leading dimension for each earlier parameter, and
    returns the next parameter's axis or, if this is the last, the joint log density.
    """

    centre: Array | float
    spread: Array | float
    given: Callable[[Array], "Array | Axis"]


@dataclass(frozen=True)
class _Precision:
    """Nodes are laid out to `reach` normal SDs each way, and quantiles are kept at `quantiles` scores in that range."""

    nodes: int
    quantiles: int
    reach: float
    tail_limit: float
    cell_limit: float
    tolerance: float

    def finer(self) -> "_Precision":
        return replace(self, nodes=int(1.7 * self.nodes), quantiles=int(1.7 * self.quantiles))

    @cached_property
    def scores(self) -> Array:
        return np.linspace(-self.reach, self.reach, self.quantiles)

    @cached_property
    def levels(self) -> Array:
        return ndtr(self.scores)

    @cached_property
    def first_nodes(self) -> Array:
        return np.linspace(-1.15 * self.reach, 1.15 * self.reach, self.nodes)


# For the first parameter, whose far tails decide rare rankings, and for the others.
_PRECISION = {
    Effort.QUICK: (_Precision(19, 281, 6.8, 1e-9, 0.42, 3e-3), _Precision(14, 13, 4.8, 3e-5, 0.5, 5e-3)),
    Effort.FULL: (_Precision(41, 1401, 7.0, 1e-10, 0.2, 2e-4), _Precision(29, 37, 6.0, 1e-7, 0.28, 4e-4)),
}


_Precisions = tuple[_Precision, _Precision]
# The mean gap, in conditional SDs, between cubic and quadratic interpolation of the quantiles from line to line.
_INTERPOLATION_LIMIT = {Effort.QUICK: 0.02, Effort.FULL: 0.004}
_PROBES = ndtri(np.outer([0.8191725134, 0.6710436067, 0.5497004779], np.arange(1, 65)) % 1)


@dataclass(frozen=True)
class Grid:
    """A grid stores a posterior as its conditional quantiles, by normal score. `log_evidence` is the log of its
    integral.
    """

    log_evidence: float
    _first_nodes: Array
    _quantiles: tuple[Array, ...]
    _precisions: _Precisions

    @property
    def dimensions(self) -> int:
        return len(self._quantiles)

    def transport(self, scores: Array) -> Array:
        """Turn independent standard normal scores [d, N] into points [d, N] that follow the posterior."""
        first = np.interp(scores[0], self._precisions[0].scores, self._quantiles[0])
        return np.array([first, *(self._later(k, first, scores) for k in range(1, self.dimensions))])

    def interpolation_error(self) -> float:
        """Estimate the error of interpolating the conditional quantiles from line to line, in conditional SDs."""
        first = np.interp(_PROBES[0], self._precisions[0].scores, self._quantiles[0])
        worst = 0.0
        for k in range(1, self.dimensions):
            smooth = self._later(k, first, _PROBES)
            spread = 2 * np.abs(self._later(k, first, _PROBES + 0.5 * (np.arange(3) == k)[:, None]) - smooth) + 1e-300
            for axis in range(2 - k, 2):
                gap = np.minimum(np.abs(self._later(k, first, _PROBES, axis) - smooth), spread)
                worst = max(worst, (gap / spread).mean())
        return worst

    def _later(self, k: int, first: Array, scores: Array, rough_axis: int = -1) -> Array:
        """Parameter k, from the first parameter's value and the others' scores."""
        known = self._precisions[1].scores
        if k == 1:
            table, at = self._quantiles[1][None, :, :, None], np.array([first, first, scores[1]])
            return tricubic(table, np.zeros(1), self._first_nodes, known, at, rough_axis)[0]
        table, at = self._quantiles[2][..., None], np.array([first, scores[1], scores[2]])
        return tricubic(table, self._first_nodes, known, known, at, rough_axis)[0]

    def score_of(self, value: float) -> float:
        """The normal score of a value of the first parameter. Past the grid, the tail is continued as a normal one."""
        scores, quantiles = self._precisions[0].scores, self._quantiles[0]
        # The outermost quantiles are squeezed by the mass that lies beyond the nodes.
        trusted = np.abs(scores) <= 5.5
        scores, quantiles = scores[trusted], quantiles[trusted]
        if quantiles[0] <= value <= quantiles[-1]:
            return float(np.interp(value, quantiles, scores))
        end, inner = (0, len(scores) // 20) if value < quantiles[0] else (-1, -1 - len(scores) // 20)
        slope = (scores[end] - scores[inner]) / (quantiles[end] - quantiles[inner])
        return float(scores[end] + slope * (value - quantiles[end]))


def place_grid(axis: Axis, effort: Effort) -> Grid:
    """Integrate a posterior of one to three parameters, or raise `QuadratureError`."""
    precisions = _PRECISION[effort]
    while True:
        log_mass, nodes, quantiles = _integrate_axis(axis, np.zeros(()), precisions)
        if not abs(log_mass) < 1e10:
            raise QuadratureError("The data are impossible under every parameter value that the priors allow.")
        grid = Grid(float(log_mass), nodes, quantiles, precisions)
        last_try = precisions[0].nodes > 100
        if grid.interpolation_error() <= _INTERPOLATION_LIMIT[Effort.QUICK if last_try else effort]:
            return grid
        if last_try:
            raise QuadratureError(_TOO_IRREGULAR)
        precisions = precisions[0].finer(), precisions[1].finer()


def _integrate_axis(axis: Axis, log_volume: Array, precisions: _Precisions) -> tuple[Array, Array, tuple[Array, ...]]:
    """The log integral along each line, the lines' nodes, and the quantiles of this parameter and the later ones.

    `log_volume` is the size of the cell that each line stands for.
    """
    shape = log_volume.shape
    precision = precisions[bool(shape)]
    nodes = np.empty((*shape, precision.nodes))
    nodes[:] = np.asarray(axis.centre)[..., None] + np.asarray(axis.spread)[..., None] * precision.first_nodes
    refinements = 0
    for passes in range(_MOST_PASSES):
        count = nodes.shape[-1]
        log_density, later = _evaluate(axis, nodes, log_volume, precisions)
        lines, heights = nodes.reshape(-1, count), log_density.reshape(-1, count)
        log_mass, quantiles, error, heaviest, tails, lost = integrate_lines(lines, heights, precision.levels)
        if not lost.any():
            share = log_mass + log_volume.ravel()
            share = np.exp(share - share.max())
            tolerance = precision.tolerance if refinements < 5 else max(precision.tolerance, _ROUGH_TOLERANCE)
            excess = error / tolerance + 10 * (heaviest > precision.cell_limit)
            excess += (tails[:, 0] + tails[:, 1]) / (2 * precision.tail_limit)
            if share @ excess <= share.sum():
                if shape and later:
                    later = (resample_rows(later[0], lines, quantiles),)
                return log_mass.reshape(shape), nodes, (quantiles.reshape(*shape, -1), *later)
            refinements += 1
            if refinements > 1 or share @ error > 3 * tolerance * share.sum():
                count = int(1.4 * count)
        if count > _MOST_NODES_ON_A_LINE or count * len(lines) > _MOST_NODES:
            break
        moved = move_nodes(lines, heights, quantiles, tails, lost, precision.tail_limit, count)
        if passes > 2 and lost.any():
            # Otherwise lines could take turns at being lost.
            moved[~lost] = lines[~lost]
        nodes = moved.reshape(*shape, count)
    raise QuadratureError(_TOO_IRREGULAR)


def _evaluate(axis: Axis, nodes: Array, log_volume: Array, precisions: _Precisions) -> tuple[Array, tuple[Array, ...]]:
    """The log density at the nodes, with later parameters integrated out, and those parameters' quantiles."""
    found = axis.given(nodes)
    if isinstance(found, Axis):
        widths = np.empty_like(nodes)
        widths[..., 1:-1] = nodes[..., 2:] - nodes[..., :-2]
        widths[..., 0], widths[..., -1] = widths[..., 1], widths[..., -2]
        log_mass, _, quantiles = _integrate_axis(found, log_volume[..., None] + np.log(widths), precisions)
        return log_mass, quantiles
    if not found.max() < np.inf:
        raise QuadratureError("A log posterior density is not a finite number.")
    return np.maximum(found, -1e300, out=np.empty_like(nodes)), ()
