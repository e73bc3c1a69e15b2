"""The expected Fisher information of a sampling schedule says how precisely a fit will estimate the population values.

The model is linearised around the typical patient (first order, FO). One patient's samples are then normal, with mean
f and covariance V = J·Ω·Jᵀ + diag(σ²), where J = ∂f/∂φ. The information is block diagonal:

    typical values and βs:           (∂f/∂a)ᵀ · V⁻¹ · ∂f/∂b
    ωs, correlations, error terms:   ½·tr(V⁻¹ · ∂V/∂a · V⁻¹ · ∂V/∂b)

Each sample is divided by its σ, so that here V = Z·Ω·Zᵀ + I. A sample that has Student residuals, or that may fall
below a limit of quantification, counts as a normal one that holds as much information about its own mean and scale.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtr, stdtrit

from models.arrays import Array, Indices
from models.pkpd.data import Dosing
from models.pkpd.population import Covariates, Population, covariate_terms, from_phi, to_phi
from models.pkpd.saem.starting import normal_units
from models.pkpd.specification import STUDENT_DEGREES
from models.pkpd.structural.profiles import predict_outputs

# A central difference divides the solver's error by its step. So the solver is held far tighter than in a fit, or its
# error would pass for information about a parameter that has none.
_STEP, _TOLERANCE = 1e-3, 1e-8
_ROUNDING = 1e-12
# An eigenvalue of the information, scaled to a unit diagonal, is zero below this. A value is not identified if more
# than the second share of it lies along such directions, or if its standard error is over the third, in its own unit.
_SINGULAR, _SINGULAR_SHARE, LARGEST_SE = 1e-8, 1e-6, 10.0
# With this unit, a correlation is not identified once its standard error is over 1, as in a fit.
_CORRELATION_UNIT = 0.1


@dataclass(frozen=True)
class Group:
    """These patients have the same doses and covariates, and are sampled for the same `outputs`.

    `patients` need not be whole. `parameters` are those of one of them, and only decide which of the group's samples
    fall below a limit of quantification.
    """

    patients: float
    dosing: Dosing
    covariates: Covariates
    outputs: Collection[str]
    parameters: Array


@dataclass(frozen=True)
class Series:
    """One output's sampling times. A sample is left out where its typical level is not above `floor`."""

    time_h: Array
    lloq: float | None = None
    floor: float = -np.inf


class Linearisation:
    """The linearised model at every sample of `series`. Samples are numbered in that order, output by output.

    The information is about the values in `names`, each in a unit of its own: most are on the log scale. A standard
    error in that unit, times `scales`, is that of the value as a fit reports it.
    """

    def __init__(self, population: Population, groups: Sequence[Group], series: Mapping[str, Series]) -> None:
        model = population.model
        self._patients = np.array([group.patients for group in groups])
        means, self._mean_slopes = _mean_slopes(population, groups)
        spreads, self._omega, omega_slopes = _omega_slopes(population)
        errors = {name: population.values[name] for name in model.error_terms if name not in model.held}
        self.names = (*means, *spreads, *errors)
        self.scales = np.array([*means.values(), *spreads.values(), *errors.values()])
        # Each variance parameter moves V through Ω or through the diagonal, and has zeros for the other.
        self._omega_slopes = np.concatenate([omega_slopes, np.zeros((len(errors), *self._omega.shape))])
        self._z, error_slopes = _standardised(population, groups, series, list(errors))
        self._error_slopes = np.pad(error_slopes, ((0, 0), (len(spreads), 0), (0, 0)))

    def information(self, samples: Indices | None = None) -> Array:
        """Return the information in those samples, by default all, summed over the patients."""
        chosen = slice(None) if samples is None else samples
        z, count = self._z[:, chosen], self._mean_slopes.shape[-1]
        identity, total = np.eye(z.shape[1]), np.zeros((len(self.names),) * 2)
        for patients, own, mean_slopes, error_slopes in zip(
            self._patients, z, self._mean_slopes, self._error_slopes[..., chosen], strict=True
        ):
            precision = np.linalg.inv(own @ self._omega @ own.T + identity)
            x = own @ mean_slopes
            slopes = precision @ (own @ self._omega_slopes @ own.T + error_slopes[..., None] * identity)
            total[:count, :count] += patients * x.T @ precision @ x
            total[count:, count:] += patients * 0.5 * np.einsum("aij,bji->ab", slopes, slopes)
        return total

    def gains(self, samples: Indices, candidates: Indices) -> Array:
        """Return what each candidate would add to `information(samples)`, as [candidates, values, values].

        One more sample adds q·qᵀ to V⁻¹, where qᵀ·y is that sample's standardised error of prediction from the others.
        This needs no new inverse, so a search can try every time on its grid.
        """
        count, gained = self._mean_slopes.shape[-1], np.zeros((len(candidates), len(self.names), len(self.names)))
        for patients, own, mean_slopes, error_slopes in zip(
            self._patients, self._z, self._mean_slopes, self._error_slopes, strict=True
        ):
            z, new, old_slopes = own[samples], own[candidates], error_slopes[:, samples]
            precision = np.linalg.inv(z @ self._omega @ z.T + np.eye(len(z)))
            q = -new @ self._omega @ z.T @ precision
            u = new + q @ z
            q_new = 1 / np.sqrt(1 + np.maximum(np.vecdot(new @ self._omega, u), 0))[:, None]
            q, u = q * q_new, u * q_new
            x, moved = u @ mean_slopes, (u @ self._omega_slopes).transpose(1, 0, 2)
            # For each variance parameter, these are ∂V·q at the other samples, and qᵀ·∂V·q.
            across = moved @ z.T + old_slopes * q[:, None]
            along = np.matvec(moved, u) + q**2 @ old_slopes.T + q_new**2 * error_slopes[:, candidates].T
            gained[:, :count, :count] += patients * x[:, :, None] * x[:, None]
            spread = across @ precision @ across.mT + 0.5 * along[:, :, None] * along[:, None]
            gained[:, count:, count:] += patients * spread
        return gained


def covariance_of(information: Array) -> Array:
    """Invert the information. The rows and columns of the values that it does not identify are NaN."""
    informed = information.diagonal() > 0
    scale = np.where(informed, 1 / np.sqrt(np.where(informed, information.diagonal(), 1)), 0)
    values, axes = np.linalg.eigh(information * scale * scale[:, None])
    kept = values > _SINGULAR
    covariance = (axes[:, kept] / values[kept]) @ axes[:, kept].T * scale * scale[:, None]
    unknown = ((axes[:, ~kept] ** 2).sum(axis=1) > _SINGULAR_SHARE) | (covariance.diagonal() > LARGEST_SE**2)
    covariance[unknown] = covariance[:, unknown] = np.nan
    return covariance


def _mean_slopes(population: Population, groups: Sequence[Group]) -> tuple[dict[str, float], Array]:
    """Return the scale of each estimated typical value and β, and ∂φ by each, as [groups, parameters, values]."""
    model, values = population.model, population.values
    units, rows = normal_units(model, values), np.eye(len(model.parameters))
    patients = np.array([group.patients for group in groups])
    scales, slopes = {}, []
    for row, name in zip(rows, model.parameters, strict=True):
        if name not in model.held:
            scales[name] = units.get(name) or values[name] * (1 - values[name] * (name in model.structure.logit))
            slopes.append(np.tile(row * units.get(name, 1.0), (len(groups), 1)))
    terms = covariate_terms(model, [group.covariates for group in groups])
    for effect, term in zip(model.covariates, terms.T, strict=True):
        if effect.name not in model.held:
            size = np.sqrt(np.average(term**2, weights=patients)) or 1.0
            scales[effect.name] = units.get(effect.parameter, 1.0) / size
            slopes.append(np.outer(term * scales[effect.name], rows[model.parameters.index(effect.parameter)]))
    return scales, np.reshape(slopes, (len(scales), len(groups), len(rows))).transpose(1, 2, 0)


def _omega_slopes(population: Population) -> tuple[dict[str, float], Array, Array]:
    """Return the scale of each estimated ω and correlation, Ω, and ∂Ω by each, as [values, parameters, parameters]."""
    model, values = population.model, {**population.values, **population.model.held}
    sd = np.array([values[f"omega_{name}"] if name in model.varying else 0.0 for name in model.parameters])
    rows, scales, slopes = np.eye(len(sd)), {}, []
    by_correlation = {
        name: sd[a] * sd[b] * (np.outer(rows[a], rows[b]) + np.outer(rows[b], rows[a]))
        for name, (a, b) in model.correlations.items()
    }
    omega = np.diag(sd**2) + sum(values[name] * slope for name, slope in by_correlation.items())
    for row, name in zip(rows, model.parameters, strict=True):
        if name in model.varying and f"omega_{name}" not in model.held:
            scales[f"omega_{name}"] = values[f"omega_{name}"]
            slopes.append(omega * (row + row[:, None]))
    for name in (name for name in by_correlation if name not in model.held):
        scales[name] = _CORRELATION_UNIT
        slopes.append(_CORRELATION_UNIT * by_correlation[name])
    return scales, omega, np.reshape(slopes, (len(scales), *omega.shape))


def _standardised(
    population: Population, groups: Sequence[Group], series: Mapping[str, Series], error_terms: Sequence[str]
) -> tuple[Array, Array]:
    """Return Z as [groups, samples, parameters], and ∂ log σ² by each log error term, as [groups, terms, samples]."""
    model = population.model
    time_h = np.unique(np.concatenate([each.time_h for each in series.values()]))
    solved = [_sensitivities(population, group, time_h) for group in groups]
    z, error_slopes = [], []
    for output, each in series.items():
        at = np.searchsorted(time_h, each.time_h)
        f, own, jacobian = (np.array([group[output][part][at] for group in solved]) for part in range(3))
        used = np.array([[output in group.outputs] for group in groups]) & (f > each.floor)
        used &= population.residual_sd(output, f) > 0
        f = np.where(used, f, 1.0)
        limit = np.full(f.shape, -np.inf)
        if each.lloq:
            limit = population.normal_score(output, own, np.full(f.shape, each.lloq))
        mean_share, scale_share = (used * share for share in information_shares(limit, model.is_student(output)))
        z.append(jacobian * (np.sqrt(mean_share) / population.residual_sd(output, f))[..., None])
        slopes = [2 * np.sqrt(scale_share) * _log_sd_slope(population, output, f, name) for name in error_terms]
        error_slopes.append(np.reshape(slopes, (len(error_terms), *f.shape)).transpose(1, 0, 2))
    return np.concatenate(z, axis=1), np.concatenate(error_slopes, axis=2)


def _sensitivities(population: Population, group: Group, time_h: Array) -> dict[str, tuple[Array, Array, Array]]:
    """Return each output's typical prediction, that of the group's own patient, and J as [times, parameters]."""
    model = population.model
    units, typical = normal_units(model, population.values), population.typical(group.covariates)
    steps = np.array([_STEP * units.get(name, 1.0) for name in model.parameters])
    moves = np.eye(len(steps), len(typical)) * steps[:, None]
    moved = from_phi(model, to_phi(model, typical) + np.vstack([moves, -moves]))
    rows, found = np.vstack([typical, group.parameters, moved]), {}
    for output, f in predict_outputs(model.structure, rows, group.dosing, time_h, tolerance=_TOLERANCE).items():
        change = np.subtract(*np.split(f[2:], 2))
        change[np.abs(change) < _ROUNDING * np.abs(f[0])] = 0.0
        found[output] = f[0], f[1], change.T / (2 * steps)
    return found


def _log_sd_slope(population: Population, output: str, f: Array, term: str) -> Array:
    """∂ log σ / ∂ log of one error term."""
    up, down = (
        Population(population.model, {**population.values, term: population.values[term] * np.exp(step)})
        for step in (_STEP, -_STEP)
    )
    return np.log(up.residual_sd(output, f) / down.residual_sd(output, f)) / (2 * _STEP)


def information_shares(limit: Array, student: bool) -> tuple[Array, Array]:
    """Return a sample's information about its mean and its log scale, as shares of an uncensored normal sample's.

    A value below `limit`, which is a normal score, is known only to be below it.
    """
    scores, mean_share, scale_share = _share_table(student)
    return np.interp(limit, scores, mean_share, right=0.0), np.interp(limit, scores, scale_share, right=0.0)


@cache
def _share_table(student: bool) -> tuple[Array, Array, Array]:
    """Information is the mean square of the score. A censored value's score is the mean of those that it stands for."""
    edges = np.linspace(-7, 7, 2801)
    middle, mass = (edges[1:] + edges[:-1]) / 2, np.diff(ndtr(edges))
    z = stdtrit(STUDENT_DEGREES, ndtr(middle)) if student else middle
    by_mean = z * (STUDENT_DEGREES + 1) / (STUDENT_DEGREES + z**2) if student else z

    def information(score: Array) -> Array:
        first, second = (np.cumsum((mass * score**power)[::-1])[::-1] for power in (1, 2))
        # The score's mean is zero, so its integral below the limit is minus that above.
        return second + first**2 / ndtr(edges[:-1]).clip(1e-6)

    return edges[:-1], information(by_mean), information(z * by_mean - 1) / 2
