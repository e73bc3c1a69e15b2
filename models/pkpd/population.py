"""A `Population` says how parameters vary between patients, and how measurements scatter around their predictions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from models.arrays import Array
from models.pkpd.specification import PHI_LIMIT, STUDENT_DEGREES, Analyte, PopulationModel

Covariates = Mapping[str, float]

_TINY = 1e-100


def columns_of(model: PopulationModel, names: Sequence[str]) -> list[int]:
    return [column for column, name in enumerate(model.structure.parameters) if name in names]


def to_phi(model: PopulationModel, parameters: Array) -> Array:
    """Transform parameters [..., p] to φ, the scale on which they are normal: the log, the logit, or their own."""
    odds, normal = np.array(parameters, dtype=float), columns_of(model, model.structure.normal)
    for column in columns_of(model, model.structure.logit):
        odds[..., column] /= np.maximum(1 - odds[..., column], math.exp(-PHI_LIMIT))
    odds[..., normal] = 1.0
    phi = np.log(odds)
    phi[..., normal] = parameters[..., normal]
    return phi


def from_phi(model: PopulationModel, phi: Array) -> Array:
    parameters = np.exp(np.clip(phi, -PHI_LIMIT, PHI_LIMIT))
    for column in columns_of(model, model.structure.logit):
        parameters[..., column] /= 1 + parameters[..., column]
    for column in columns_of(model, model.structure.normal):
        parameters[..., column] = phi[..., column]
    return parameters


def covariate_terms(model: PopulationModel, covariates: Sequence[Covariates]) -> Array:
    """Return the term that each covariate effect's β multiplies, as [patients, effects]."""
    terms = [[effect.term(patient.get(effect.covariate)) for effect in model.covariates] for patient in covariates]
    return np.array(terms).reshape(len(covariates), len(model.covariates))


@dataclass(frozen=True)
class Population:
    """φ = φ(typical) + Σ β·term(covariate) + η, with η ~ N(0, Ω).

    `values` has the population values by their reported names. The model's fixed values take precedence. An ω, a
    correlation, a β or an error term that is in neither is zero. A value that the model does not have is ignored.
    """

    model: PopulationModel
    values: Mapping[str, float]

    def _value(self, name: str) -> float:
        return self.model.held.get(name, self.values.get(name, 0.0))

    @cached_property
    def _typical_phi(self) -> Array:
        names = self.model.structure.parameters
        if missing := [name for name in names if not (self._value(name) > 0 or name in self.model.structure.normal)]:
            raise ValueError(f"a population needs a positive value for {', '.join(missing)}")
        return to_phi(self.model, np.array([self._value(name) for name in names]))

    @cached_property
    def _root_covariance(self) -> Array:
        names = self.model.structure.parameters
        omega = np.array([self._value(f"omega_{name}") if name in self.model.varying else 0.0 for name in names])
        correlation = np.eye(len(names))
        for name, (row, column) in self.model.correlations.items():
            correlation[row, column] = correlation[column, row] = self._value(name)
        return omega[:, None] * np.linalg.cholesky(correlation)

    def _mean_phi(self, covariates: Sequence[Covariates]) -> Array:
        phi = np.tile(self._typical_phi, (len(covariates), 1))
        if self.model.covariates:
            for effect, term in zip(self.model.covariates, covariate_terms(self.model, covariates).T, strict=True):
                phi[:, self.model.structure.parameters.index(effect.parameter)] += self._value(effect.name) * term
        return phi

    def typical(self, covariates: Covariates | None = None) -> Array:
        """The parameters at η = 0. A covariate that is not given is at its reference."""
        return from_phi(self.model, self._mean_phi([covariates or {}])[0])

    def from_normals(self, z: Array, covariates: Sequence[Covariates] = ()) -> Array:
        """Parameters [n, p] from independent standard normals [n, p], and each row's covariates if there are any."""
        return from_phi(self.model, self._mean_phi(covariates or [{}]) + z @ self._root_covariance.T)

    def draw(self, covariates: Sequence[Covariates], rng: np.random.Generator) -> Array:
        """One random patient for each entry."""
        return self.from_normals(rng.standard_normal((len(covariates), len(self._typical_phi))), covariates)

    def representatives(self, n: int, covariates: Sequence[Covariates] = ()) -> Array:
        """Return `n` equally weighted quasi-Monte Carlo patients, for averaging over the population. A power of two
        works best.

        They take the given patients' covariates in equal shares, whatever the order of those patients.
        """
        z, quantile = _nodes(n, len(self._typical_phi))
        if not (self.model.covariates and covariates):
            return self.from_normals(z)
        means = self._mean_phi(covariates)
        means = means[np.lexsort(means.T[::-1])]
        return from_phi(self.model, means[(quantile * len(means)).astype(int)] + z @ self._root_covariance.T)

    def representatives_among(self, n: int, covariates: Sequence[Covariates]) -> tuple[Array, list[Covariates]]:
        """Return `n` such patients with the covariates that each took, also those that this model does not use."""
        z, quantile = _nodes(n, len(self._typical_phi))
        ordered = sorted(covariates, key=lambda own: sorted(own.items()))
        taken = [ordered[row] for row in (quantile * len(ordered)).astype(int).tolist()]
        return self.from_normals(z, taken), taken

    def residual_sd(self, analyte: Analyte, prediction: Array) -> Array:
        """The residual's size in the measurement's own unit: to first order under log-normal error."""
        scale = self._scale(analyte, prediction)
        return scale * prediction if self.model.errors[analyte] == "lognormal" else scale

    def _scale(self, analyte: Analyte, prediction: Array) -> Array:
        """The residual's scale, which is its SD if it is normal. Under log-normal error it is that of the logarithm."""
        names = f"{analyte}_additive", f"{analyte}_proportional"
        additive, proportional = (self._value(name) if name in self.model.error_terms else 0.0 for name in names)
        if self.model.errors[analyte] == "combined2":
            return np.hypot(additive, proportional * prediction)
        return additive + proportional * np.abs(prediction)

    def with_error(self, analyte: Analyte, prediction: Array, z: Array) -> Array:
        """Return the measurement that lies at the same quantile of the residual error as the standard normal z."""
        if self.model.is_student(analyte):
            z = -np.sign(z) * stdtrit(STUDENT_DEGREES, ndtr(-np.abs(z)))
        error = self._scale(analyte, prediction) * z
        if self.model.errors[analyte] == "lognormal":
            return prediction * np.exp(np.minimum(error, PHI_LIMIT))
        return prediction + error

    def normal_score(self, analyte: Analyte, prediction: Array, value: Array) -> Array:
        """Invert `with_error`, to give a weighted residual that is standard normal under any error model."""
        scale = np.maximum(self._scale(analyte, prediction), _TINY)
        if self.model.errors[analyte] == "lognormal":
            value, prediction = np.log(np.maximum(value, _TINY)), np.log(np.maximum(prediction, _TINY))
        z = (value - prediction) / scale
        if self.model.is_student(analyte):
            return -np.sign(z) * ndtri(np.maximum(stdtr(STUDENT_DEGREES, -np.abs(z)), _TINY))
        return z

    def measure(self, analyte: Analyte, prediction: Array, rng: np.random.Generator) -> Array:
        """The prediction with residual error added."""
        return self.with_error(analyte, prediction, rng.standard_normal(np.shape(prediction)))


@lru_cache(maxsize=32)
def _nodes(n: int, dimensions: int) -> tuple[Array, Array]:
    """Standard normal nodes [n, dimensions], and for each a quantile that picks its covariates.

    They are Sobol points and their mirror images, rescaled to unit covariance, so that the mean of any cubic is exact.
    """
    from scipy.stats import qmc  # slow to import, and a fit does not need it

    pairs = n // 2
    if not pairs:
        return np.zeros((n, dimensions)), np.full(n, 0.5)
    points = qmc.Sobol(dimensions + 1, rng=0).random_base2(math.ceil(math.log2(pairs)))[:pairs]
    rank = np.argsort(np.argsort(points, axis=0), axis=0)
    z = ndtri((rank[:, :-1] + 0.5) / pairs)
    z = np.vstack([z, -z, np.zeros((n % 2, dimensions))])
    if pairs > 2 * dimensions:
        variance, axes = np.linalg.eigh(z.T @ z / n)
        z = z @ (axes / np.sqrt(variance)) @ axes.T
    return z, np.concatenate([rank[:, -1] + 0.25, rank[:, -1] + 0.75, np.full(n % 2, pairs / 2)]) / pairs
