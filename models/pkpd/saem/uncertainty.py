"""Standard errors, 95% confidence intervals and random draws of the population values come from the observed
information.
"""

import copy

import numpy as np
from scipy.special import chdtri, ndtr, ndtri, stdtrit

from models.arrays import Array
from models.pkpd.results import Estimate
from models.pkpd.saem.parameter_vector import ParameterLayout

# Beyond this standard error on the log scale, a 95% interval spans a factor of over 350.
_LARGEST_USEFUL_SE = 1.5
_LARGEST_USEFUL_CORRELATION_SE = 1.0


class Uncertainty:
    """This gives the uncertainty of the estimates. Its intervals allow for a small number of patients, n.

    A typical value or a β has Student's t with n - 1 degrees of freedom, on the log scale. A correlation has the same
    on Fisher's scale. An estimate of ω² is skewed: it behaves as a sample variance of n noisy values of η, less the
    noise. So ω² + noise has a χ² interval, which stays valid when ω is estimated at zero.
    """

    def __init__(self, layout: ParameterLayout, theta: Array, information: Array) -> None:
        self._layout, self._theta = layout, theta
        self._patients = len(layout.multiplier)
        self._degrees = max(self._patients - 1, 1)
        free = np.flatnonzero(layout.free)
        block = information[free][:, free] + np.diag(1e-6 / layout.unit[free] ** 2)
        scale = 1 / np.sqrt(block.diagonal())
        self._covariance = np.zeros_like(information)
        self._covariance[np.ix_(free, free)] = np.linalg.inv(block * np.outer(scale, scale)) * np.outer(scale, scale)
        self._se = np.sqrt(np.abs(self._covariance.diagonal()))
        limit = _LARGEST_USEFUL_SE * layout.unit
        limit[layout.correlations] = _LARGEST_USEFUL_CORRELATION_SE
        self._identified = layout.free & (self._se < limit)

    @property
    def unidentified(self) -> list[str]:
        return [self._layout.names[k] for k in np.flatnonzero(self._layout.free & ~self._identified)]

    @property
    def at_zero(self) -> list[str]:
        """The ωs that are at their floor, or within a tenth of a standard error of zero."""
        variances = self._layout.variances
        small = self._theta < np.maximum(1.5 * self._layout.lower, 0.1 * self._se)
        return [self._layout.names[variances][k] for k in np.flatnonzero((small & self._identified)[variances])]

    def _at(self, probability: Array) -> Array:
        """Each entry of θ at a quantile [..., size] of its uncertainty. Those not identified stay as they are."""
        layout, theta, degrees = self._layout, self._theta, self._degrees
        se = np.where(self._identified, self._se, 0.0)
        deviation = se * np.sqrt((degrees + 1) / degrees) * stdtrit(degrees, probability)
        result = theta + deviation
        part = layout.errors
        result[..., part] = theta[part] + se[part] * ndtri(probability[..., part])
        part = layout.variances
        with_noise = se[part] * np.sqrt((degrees + 1) / 2)
        result[..., part] = theta[part] + with_noise * ((degrees + 1) / chdtri(degrees, probability[..., part]) - 1)
        result[..., part] = np.maximum(result[..., part], 0)
        part = layout.correlations
        result[..., part] = np.tanh(np.arctanh(theta[part]) + deviation[..., part] / (1 - theta[part] ** 2))
        return result

    def estimates(self) -> dict[str, Estimate]:
        """Return each value with its interval. Typical values are those at the covariates' references."""
        moved, layout = copy.copy(self), self._layout
        moved._theta = layout.at_references(self._theta)
        moved._se = np.sqrt(np.abs(layout.at_references(layout.at_references(self._covariance).T).diagonal()))
        return moved._as_they_stand()

    def _as_they_stand(self) -> dict[str, Estimate]:
        layout, theta = self._layout, self._theta
        ends = self._at(np.repeat([[0.025], [0.975]], len(theta), axis=1))
        lower, upper = layout.reported(ends)
        # The delta method, which for an ω near zero would run to infinity.
        nudge = 1e-7 * np.where(self._identified, self._se, 0.0)
        se = (layout.reported(theta + nudge) - layout.reported(theta)) / 1e-7
        se[layout.variances] = np.minimum(se, upper / 1.96)[layout.variances]
        rows = np.column_stack([se, lower, upper]).tolist()
        found = {name: row for name, row, known in zip(layout.names, rows, self._identified, strict=True) if known}
        return {name: Estimate(value, *found.get(name, ())) for name, value in layout.decode(theta).items()}

    def draw(self, n: int, rng: np.random.Generator) -> list[Array]:
        """Draw values of θ whose marginal distributions match the intervals, and whose correlations match the
        estimates'.
        """
        layout, known = self._layout, np.flatnonzero(self._identified)
        correlation = self._covariance[np.ix_(known, known)] / np.outer(self._se[known], self._se[known])
        values, axes = np.linalg.eigh(correlation)
        z = np.zeros((n, len(self._theta)))
        z[:, known] = rng.standard_normal((n, len(known))) @ (axes * np.sqrt(np.maximum(values, 0))).T
        draws = np.clip(self._at(ndtr(np.clip(z, -5, 5))), layout.lower, layout.upper)
        return [layout.towards(self._theta, np.where(self._identified, draw, self._theta)) for draw in draws]
