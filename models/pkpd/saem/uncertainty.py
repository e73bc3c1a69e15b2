"""Standard errors, 95% intervals and random draws of the population values, from the information about θ."""

import numpy as np
from scipy.special import chdtri, ndtr, ndtri, stdtrit

from models.arrays import Array
from models.pkpd.results import Estimate
from models.pkpd.saem.parameter_vector import SMALLEST_OMEGA, Coordinates

# Beyond this standard error on the log scale, a 95% interval spans a factor of over 350.
_LARGEST_USEFUL_SE = 1.5
_LARGEST_USEFUL_CORRELATION_SE = 1.0


class Uncertainty:
    """Intervals allow for a small number of patients, n.

    A typical value or a β has Student's t with n - 1 degrees of freedom, on the log scale. A correlation has the same
    on Fisher's scale. An estimate of ω² is skewed: it behaves as a sample variance of n noisy values of η, less the
    noise. So ω² + noise has a χ² interval, which stays valid when ω is estimated at zero.
    """

    def __init__(self, coordinates: Coordinates, theta: Array, information: Array) -> None:
        self._coordinates, self._theta = coordinates, theta
        self._patients = len(coordinates.multiplier)
        self._degrees = max(self._patients - 1, 1)
        free = np.flatnonzero(coordinates.free)
        block = information[free][:, free] + np.diag(1e-6 / coordinates.unit[free] ** 2)
        scale = 1 / np.sqrt(block.diagonal())
        self._covariance = np.zeros_like(information)
        self._covariance[np.ix_(free, free)] = np.linalg.inv(block * np.outer(scale, scale)) * np.outer(scale, scale)
        self._se = np.sqrt(np.abs(self._covariance.diagonal()))
        limit = _LARGEST_USEFUL_SE * coordinates.unit
        limit[coordinates.correlations] = _LARGEST_USEFUL_CORRELATION_SE
        self._identified = coordinates.free & (self._se < limit)

    @property
    def unidentified(self) -> list[str]:
        return [self._coordinates.names[k] for k in np.flatnonzero(self._coordinates.free & ~self._identified)]

    @property
    def at_zero(self) -> list[str]:
        """The ωs that are at their floor, or within a tenth of a standard error of zero."""
        variances = self._coordinates.variances
        small = self._theta < np.maximum(1.5 * SMALLEST_OMEGA**2, 0.1 * self._se)
        return [self._coordinates.names[variances][k] for k in np.flatnonzero((small & self._identified)[variances])]

    def _at(self, probability: Array) -> Array:
        """Each entry of θ at a quantile [..., size] of its uncertainty. Those not identified stay as they are."""
        coordinates, theta, degrees = self._coordinates, self._theta, self._degrees
        se = np.where(self._identified, self._se, 0.0)
        deviation = se * np.sqrt((degrees + 1) / degrees) * stdtrit(degrees, probability)
        result = theta + deviation
        part = coordinates.errors
        result[..., part] = theta[part] + se[part] * ndtri(probability[..., part])
        part = coordinates.variances
        with_noise = se[part] * np.sqrt((degrees + 1) / 2)
        result[..., part] = theta[part] + with_noise * ((degrees + 1) / chdtri(degrees, probability[..., part]) - 1)
        result[..., part] = np.maximum(result[..., part], 0)
        part = coordinates.correlations
        result[..., part] = np.tanh(np.arctanh(theta[part]) + deviation[..., part] / (1 - theta[part] ** 2))
        return result

    def estimates(self) -> dict[str, Estimate]:
        coordinates, theta = self._coordinates, self._theta
        ends = self._at(np.repeat([[0.025], [0.975]], len(theta), axis=1))
        lower, upper = coordinates.reported(ends)
        # The delta method, which for an ω near zero would run to infinity.
        nudge = 1e-7 * np.where(self._identified, self._se, 0.0)
        se = (coordinates.reported(theta + nudge) - coordinates.reported(theta)) / 1e-7
        se[coordinates.variances] = np.minimum(se, upper / 1.96)[coordinates.variances]
        rows = np.column_stack([se, lower, upper]).tolist()
        found = {name: row for name, row, known in zip(coordinates.names, rows, self._identified, strict=True) if known}
        return {name: Estimate(value, *found.get(name, ())) for name, value in coordinates.decode(theta).items()}

    def draw(self, n: int, rng: np.random.Generator) -> list[Array]:
        """Values of θ with the intervals' margins, and the estimates' correlations."""
        coordinates, known = self._coordinates, np.flatnonzero(self._identified)
        correlation = self._covariance[np.ix_(known, known)] / np.outer(self._se[known], self._se[known])
        values, axes = np.linalg.eigh(correlation)
        z = np.zeros((n, len(self._theta)))
        z[:, known] = rng.standard_normal((n, len(known))) @ (axes * np.sqrt(np.maximum(values, 0))).T
        draws = np.clip(self._at(ndtr(np.clip(z, -5, 5))), coordinates.lower, coordinates.upper)
        return [coordinates.towards(self._theta, np.where(self._identified, draw, self._theta)) for draw in draws]
