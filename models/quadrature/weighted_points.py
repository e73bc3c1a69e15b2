"""This module represents a posterior as weighted points, from which come its means, credible intervals and tail
probabilities.

A sum of an indicator over a rectangular grid is jagged, because whole rows cross the threshold together. The points
here are a rank-1 lattice, in which no two share a coordinate, carried through the grid's conditional quantiles.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from models.arrays import Array, Mask
from models.compiling import compiled
from models.distributions import Normal, Summary
from models.effort import Effort
from models.quadrature.grid import Axis, Grid, place_grid

# Points, the lattice's generator, and how much wider than the posterior each coordinate is spread to reach its tails.
_LATTICES = {
    Effort.QUICK: (2048, (1, 825, 533), (1.4, 1.2, 1.2)),
    Effort.FULL: (32768, (1, 11061, 2239), (1.5, 1.3, 1.3)),
}
_BINS = 1024


@dataclass(frozen=True)
class WeightedPoints:
    """A distribution is represented by points[d, N], with weights[N] that add up to 1."""

    points: Array
    weights: Array

    @classmethod
    def of_draws(cls, points: Array) -> "WeightedPoints":
        return cls(points, np.full(points.shape[1], 1 / points.shape[1]))

    def thinned(self, most: int) -> "WeightedPoints":
        """Keep at most `most` points, at even steps. A thinned lattice is again a lattice."""
        step = -(-len(self.weights) // most)
        weights = self.weights[step // 2 :: step]
        return WeightedPoints(self.points[:, step // 2 :: step], weights / weights.sum())

    def probability(self, holds: Mask) -> list[float]:
        """Return the probability of each row of holds[Q, N]. It is exactly 1 for a row that holds at every point."""
        return np.where(holds.all(axis=1), 1.0, np.minimum(holds @ self.weights, 1.0)).tolist()

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Random points [d, n]."""
        return self.points[:, rng.choice(len(self.weights), n, p=self.weights)]


@cache
def _lattice(effort: Effort, dimensions: int) -> WeightedPoints:
    """Return the standard normal distribution as a weighted lattice. The first coordinate rises from point to point."""
    count, generator, widening = _LATTICES[effort]
    # The shift keeps the first point out of the corner.
    steps = (
        np.outer(generator[:dimensions], np.arange(count)) + np.array([0, count // 3, count // 5])[:dimensions, None]
    )
    plain = ndtri((steps % count + 0.5) / count)
    scores = plain * np.array(widening[:dimensions])[:, None]
    weights = np.exp((plain**2 - scores**2).sum(axis=0) / 2)
    return WeightedPoints(scores, weights / weights.sum())


def to_weighted_points(grids: Sequence[Grid], effort: Effort, *, exact_sign: bool = False) -> WeightedPoints:
    """Return the joint posterior of independent grids, which have at most three parameters in all.

    With `exact_sign`, the points whose first parameter is negative weigh what the grid gives, however little.
    """
    ends = np.cumsum([grid.dimensions for grid in grids])
    lattice = _lattice(effort, int(ends[-1]))
    points = np.concatenate(
        [grid.transport(lattice.points[end - grid.dimensions : end]) for grid, end in zip(grids, ends, strict=True)]
    )
    weights = lattice.weights.copy()
    if exact_sign:
        score = grids[0].score_of(0.0)
        negative = min(max(int(np.searchsorted(points[0], 0.0)), 1), len(weights) - 1)
        points[0, 0], points[0, -1] = min(points[0, 0], -1e-9), max(points[0, -1], 1e-9)
        weights[:negative] *= ndtr(score) / weights[:negative].sum()
        weights[negative:] *= ndtr(-score) / weights[negative:].sum()
    return WeightedPoints(points, weights)


def integrate(
    log_density: Callable[..., Array], guesses: Sequence[Normal], effort: Effort
) -> tuple[WeightedPoints, float]:
    """Integrate a log density of up to three parameters. Return the posterior and the log of the integral.

    `log_density` takes one array for each parameter; they broadcast as [A, 1, 1], [A, B, 1] and [A, B, C]. `guesses`
    say roughly where each parameter lies, as its prior does.
    """

    def axis(earlier: tuple[Array, ...]) -> Axis:
        def given(nodes: Array) -> Array | Axis:
            values = (*(value[..., None] for value in earlier), nodes)
            return log_density(*values) if len(values) == len(guesses) else axis(values)

        return Axis(guesses[len(earlier)].mean, guesses[len(earlier)].sd, given)

    grid = place_grid(axis(()), effort)
    return to_weighted_points([grid], effort), grid.log_evidence


def summarise(values: Array, weights: Array) -> list[Summary]:
    """Return the posterior mean and equal-tailed 95% credible interval of each row of values[Q, N]."""
    values = np.ascontiguousarray(values)
    ends = _weighted_quantiles(values, np.ascontiguousarray(weights), np.array([0.025, 0.5, 0.975]))
    # Measured from the median, the mean of a constant is that constant, and a probability cannot round above 1.
    means = ends[:, 1] + (values - ends[:, 1:2]) @ weights
    return [Summary(mean, lower, upper) for mean, (lower, _, upper) in zip(means.tolist(), ends.tolist(), strict=True)]


def summarise_exp(log_values: Array, weights: Array) -> Summary:
    """Return the posterior mean and 95% credible interval of a positive parameter, from its logarithm [N]."""
    values = np.exp(np.minimum(log_values, 700.0))
    on_log_scale = summarise(log_values[None], weights)[0]
    lower, upper = np.exp(np.minimum([on_log_scale.lower, on_log_scale.upper], 700.0)).tolist()
    return Summary(float(values @ weights), lower, upper)


@compiled()
def _weighted_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """Find weighted quantiles [Q, levels] without sorting, by narrowing a histogram until a bin holds a single value.

    NumPy's weighted `quantile` sorts, and was measured to take 9 to 19 times as long on the lattices' sizes.
    """
    quantiles = np.empty((len(values), len(levels)))
    mass, first_mass = np.empty((2, _BINS + 1))
    bins, first_bins = np.empty((2, len(weights)), np.uint32)
    kept, kept_weights = np.empty((2, len(weights)))
    for row in range(len(values)):
        _histogram(values[row], weights, first_bins, first_mass)
        for level in range(len(levels)):
            x, w, in_bin, bin_mass = values[row], weights, first_bins, first_mass
            wanted = levels[level]
            while True:
                chosen = 0
                for b in range(_BINS + 1):
                    if bin_mass[b] > 0:
                        chosen = b
                        if bin_mass[b] >= wanted:
                            break
                        wanted -= bin_mass[b]
                count = 0
                for i in range(len(x)):
                    if in_bin[i] == chosen:
                        kept[count], kept_weights[count] = x[i], w[i]
                        count += 1
                if count == 1 or count == len(x):
                    break
                x, w, in_bin, bin_mass = kept[:count], kept_weights[:count], bins, mass
                _histogram(x, w, in_bin, bin_mass)
            quantiles[row, level] = kept[0]
    return quantiles


@compiled(fastmath={"nnan", "nsz", "reassoc"})
def _histogram(x: Array, weights: Array, bins: NDArray[np.uint32], mass: Array) -> None:
    low = high = x[0]
    for i in range(len(x)):
        low, high = min(low, x[i]), max(high, x[i])
    scale = _BINS / max(high - low, 1e-300)
    mass[:] = 0.0
    for i in range(len(x)):
        bins[i] = min(int((x[i] - low) * scale), _BINS)
    for i in range(len(x)):
        mass[bins[i]] += weights[i]
