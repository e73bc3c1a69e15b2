"""Louis's formula gives the observed information about θ. The notation is that of `scoring`.

Linearising the model gives W for a patient's mean, ½·tr(W·∂Ω·W·∂Ω) for Ω, and nothing between the two. Where a
posterior lies along a curved ridge, as for Vmax and Km, that overstates what is known, in two ways:

- Cov(a, Ω⁻¹·η) is lost from W, because the patient's place on the ridge is uncertain.
- The posterior is skewed, so a change in Ω can pass for a change in the mean. That cross term is
  W̃·∂Ω·E[a] - ½·κ₃(a, Ω⁻¹·η, Ω⁻¹·η):∂Ω, where W̃ is what is left of W and κ₃ is the third cumulant.

Both are estimated from the chains. Their noise grows as an ω shrinks, so each fades to a form that has none: the first
to Var(a), which equals it on average over patients, and the second to zero.

Louis (1982), Journal of the Royal Statistical Society B 44, 226-233.
"""

import math

import numpy as np

from models.arrays import Array
from models.pkpd.saem.parameter_vector import ParameterLayout
from models.pkpd.saem.scoring import Draws, IndividualPrior, Linearisation, cholesky_factor
from models.pkpd.simd.vector import WIDTH

# Louis's formula is a difference, which noise can turn negative. It keeps at least this share of the linearised one.
_LEAST_SHARE = 0.15
# Where ω²·W·√patients is this small, noise would swamp each term, and it has half faded.
_HALF_FADED_LOSS, _HALF_FADED_SKEW = 0.1, 0.25


def variance_z_scores(prior: IndividualPrior, linear: Linearisation) -> Array:
    """Return about how many standard errors each parameter's ω² is from zero: ω²·W·√patients."""
    p = len(prior.covariance)
    return prior.covariance.diagonal() * linear.information.sum(axis=0).diagonal()[:p] / math.sqrt(len(prior.mean))


def lost_information(prior: IndividualPrior, linear: Linearisation, draws: Draws) -> Array:
    """Return the amount [patients, d, d] by which the linearised W overstates each patient's information."""
    p, d = len(prior.covariance), draws.mean.shape[1]
    weight = np.zeros(d)
    weight[:p] = np.maximum(variance_z_scores(prior, linear), 0) / _HALF_FADED_LOSS
    # Entry (j, k) has three estimates: Cov(aₖ, (Ω⁻¹·η)ⱼ), its mirror image, and Cov(aⱼ, aₖ).
    weighted = 0.5 * draws.variance
    weighted[:, :p] += weight[:p, None] * draws.with_pull
    return (weighted + weighted.mT) / (1 + weight + weight[:, None])


def skew_information(
    layout: ParameterLayout, prior: IndividualPrior, slopes: Array, linear: Linearisation, draws: Draws, lost: Array
) -> Array:
    """Return the cross term that skewed posteriors add, as [typical values and βs, variances and correlations]."""
    p, (rows, columns) = len(prior.covariance), layout.covariance_entries
    pull, mean = draws.centred_pull, draws.mean[:, :p] - draws.mean[:, :p].mean(axis=0)
    products = np.ascontiguousarray((pull[:, rows] * pull[:, columns]).mT)
    cumulant = draws.centred[:, :p] @ products * (WIDTH / ((WIDTH - 1) * (WIDTH - 2)))
    left = (linear.information - lost)[:, :p]
    by_entry = 0.5 * (left[:, :, rows] * mean[:, None, columns] + left[:, :, columns] * mean[:, None, rows] - cumulant)

    seen = variance_z_scores(prior, linear)
    squared = np.maximum(seen[rows] * seen[columns], 0)
    weight = np.where(rows == columns, 1, 2) * squared / (squared + _HALF_FADED_SKEW**2)
    effects = slice(layout.betas.stop)
    summed = np.einsum("ia,iae->ae", layout.multiplier[:, effects], by_entry[:, layout.row[effects]])
    return (summed * weight) @ slopes[:, rows * p + columns].T


def assemble(
    layout: ParameterLayout,
    prior: IndividualPrior,
    slopes: Array,
    linear: Linearisation,
    by_error_term: Array,
    lost: Array,
    skew: Array,
) -> Array:
    """Assemble the observed information matrix [θ, θ]. `by_error_term` is H, split among the error terms."""
    p, size, spread = layout.typical.stop, len(layout.names), layout.spread

    def diagonal_blocks(by_patient: Array) -> Array:
        matrix = np.zeros((size, size))
        matrix[layout.location, layout.location] = layout.location_information(by_patient)
        flat = by_patient[:, :p, :p].reshape(-1, p * p)
        products = (flat.T @ flat).reshape(p, p, p, p).transpose(0, 2, 1, 3).reshape(p * p, p * p)
        matrix[spread, spread] = 0.5 * slopes @ products @ slopes.T
        return matrix

    matrix = diagonal_blocks(linear.information - lost)
    matrix[: layout.betas.stop, spread] = skew
    # A larger error and a larger Ω both scatter the data, so each takes information from the other.
    shrinkage = (prior.precision @ linear.covariance)[:, None]
    shared = shrinkage @ by_error_term[:, :, :p, :p] @ np.ascontiguousarray(shrinkage.mT)
    matrix[layout.errors, spread] = shared.sum(axis=0).reshape(-1, p * p) @ slopes.T
    matrix[spread, layout.location] = matrix[layout.location, spread].T
    floor = _LEAST_SHARE * diagonal_blocks(linear.information)
    floor += np.diag(1e-9 * np.abs(floor.diagonal()) + 1e-6 / layout.unit**2)
    # A fixed value can duplicate a free one, as a covariate in equations does. The floor is then nearly zero along
    # their difference, and raising the noise there to it would add information that the free values do not have.
    held = np.array([name in layout.model.held for name in layout.names])
    together = held == held[:, None]
    return _at_least(matrix * together, floor * together)


def _at_least(matrix: Array, floor: Array) -> Array:
    """`matrix`, raised to `floor` in each direction in which it lies below it."""
    try:
        np.linalg.cholesky(matrix - floor)
    except np.linalg.LinAlgError:
        root = cholesky_factor(floor)
        values, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, matrix).T))
        axes = root @ axes
        return (axes * np.maximum(values, 1)) @ axes.T
    return matrix
