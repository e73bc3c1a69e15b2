"""The population values form one vector θ, on the scales on which they are estimated.

θ = (typical φ, covariate effects β, log error terms | variances ω², correlations). The part before the bar is the
*location*: a patient's mean φ and the log error terms are linear in it. The rest makes up Ω.

A normal parameter is divided by its own size, so that a step of 1 is large in every entry of φ.

Where a covariate is centred, θ holds the typical values at the patients' mean and not at its reference. Starting
values, step limits and the test of whether a value is identified then mean the same whatever the reference.
"""

import math
from collections.abc import Mapping

import numpy as np

from models.arrays import Array
from models.pkpd.population import covariate_terms, from_phi, to_phi
from models.pkpd.saem.fit_data import FitData
from models.pkpd.specification import LARGEST_CORRELATION, LARGEST_OMEGA, PopulationModel

_SMALLEST_OMEGA = 0.01
# A normal parameter, such as a temperature, can vary very little for its size.
_SMALLEST_NORMAL_OMEGA = 0.001
# A parameter with no variability keeps this much, far too little to matter, and then needs no special case.
_NEGLIGIBLE_OMEGA = 1e-5
_LARGEST_LOG = 30.0
_ROUNDING = 1e-12
_SMALLEST_RELATIVE_ERROR = 1e-4


class ParameterLayout:
    """The layout gives each population value's place, scale and bounds in θ, and converts to and from θ."""

    def __init__(self, model: PopulationModel, data: FitData, always_centre: bool = False) -> None:
        parameters, effects, errors = model.structure.parameters, model.covariates, model.error_terms
        self.model, structure = model, model.structure
        self.names = (
            *parameters,
            *(effect.name for effect in effects),
            *errors,
            *(f"omega_{name}" for name in model.varying),
            *model.correlations,
        )
        p, size = len(parameters), len(self.names)
        self.typical = slice(0, p)
        self.betas = slice(p, p + len(effects))
        self.errors = slice(self.betas.stop, self.betas.stop + len(errors))
        self.location = slice(0, self.errors.stop)
        self.variances = slice(self.errors.stop, self.errors.stop + len(model.varying))
        self.correlations = slice(self.variances.stop, size)
        self.spread = slice(self.errors.stop, size)
        self.free = np.array([name not in model.held for name in self.names])
        self.varying_rows = np.array([parameters.index(name) for name in model.varying], dtype=np.int64)
        # The rows and columns of the entries of Ω that θ sets, each pair once.
        entries = [*((row, row) for row in self.varying_rows), *model.correlations.values()]
        self.covariance_entries = np.array(entries, dtype=np.int64).reshape(-1, 2).T
        self._error_term = data.study.error_term

        # Location k adds multiplier[patient, k]·θ[k] to entry row[k] of (φ, log error terms).
        affected = (parameters.index(effect.parameter) for effect in effects)
        self.row = np.array([*range(p), *affected, *range(p, p + len(errors))])
        self.multiplier = np.ones((len(data.subjects), self.location.stop))
        self.multiplier[:, self.betas] = covariate_terms(model, [subject.covariates for subject in data.subjects])
        terms = self.multiplier[:, self.betas]
        self._to_references = np.eye(size)
        for k, own in enumerate(terms.T if data.subjects else (), p):
            # A typical value that is fixed is a statement about the reference.
            if self.free[self.row[k]] and (always_centre or not own.min() <= 0 <= own.max()):
                self._to_references[self.row[k], k] = -own.mean()
                own -= own.mean()
        self._placement = np.eye(p + len(errors))[self.row, :p]

        # What each entry is multiplied by when it is reported. That is 1, except for a normal parameter's.
        normal = data.study.normal_unit > 0
        self.size_of_phi = np.where(normal, data.study.normal_unit, 1.0)
        self._size = np.ones(size)
        self._size[: self.betas.stop] = self.size_of_phi[self.row[: self.betas.stop]]
        self._size[self.variances] = self.size_of_phi[self.varying_rows] ** 2

        # A change of one `unit` moves a patient's φ by about 1.
        self.unit = np.ones(size)
        if effects and data.subjects:
            typical_term = np.sqrt(np.mean(self.multiplier[:, self.betas] ** 2, axis=0))
            self.unit[self.betas] = 1 / np.where(typical_term > _ROUNDING, typical_term, 1)
        self.lower, self.upper = -_LARGEST_LOG * self.unit, _LARGEST_LOG * self.unit
        self.lower[self.variances] = np.where(normal[self.varying_rows], _SMALLEST_NORMAL_OMEGA, _SMALLEST_OMEGA) ** 2
        self.upper[self.variances] = LARGEST_OMEGA**2
        self.lower[self.correlations], self.upper[self.correlations] = -LARGEST_CORRELATION, LARGEST_CORRELATION
        for k, name in enumerate(errors, self.errors.start):
            analyte = structure.outputs.index(name.rpartition("_")[0])
            level = data.level(analyte) if name.endswith("additive") and not data.study.log_scale[analyte] else 1.0
            self.lower[k] = math.log(_SMALLEST_RELATIVE_ERROR * level)

    def encode(self, values: Mapping[str, float]) -> Array:
        """θ from reported values. The model's fixed values take precedence, and a β or correlation defaults to 0."""
        values = {**values, **self.model.held}
        theta = np.array([values.get(name, 0.0) for name in self.names], dtype=float)
        theta[self.typical] = to_phi(self.model, theta[self.typical])
        theta[self.errors] = np.log(theta[self.errors])
        theta[self.variances] **= 2
        theta /= self._size
        return np.where(self.free, np.clip(theta, self.lower, self.upper), theta)

    def reported(self, theta: Array) -> Array:
        """θ [..., size] on the scales on which it is reported."""
        theta = theta * self._size
        values = theta.copy()
        values[..., self.typical] = from_phi(self.model, theta[..., self.typical])
        values[..., self.errors] = np.exp(theta[..., self.errors])
        values[..., self.variances] = np.sqrt(theta[..., self.variances])
        return values

    def decode(self, theta: Array) -> dict[str, float]:
        values = dict(zip(self.names, self.reported(theta).tolist(), strict=True)) | self.model.held
        return {name: float(values[name]) for name in self.model.value_names}

    def at_references(self, theta: Array) -> Array:
        """Return θ [..., size] with the typical values at the covariates' references. The map is linear."""
        return theta @ self._to_references.T if self.model.covariates else theta

    def centred(self, values: Mapping[str, float]) -> dict[str, float]:
        """Move typical values that are given at the covariates' references to where θ holds them."""
        if not self.model.covariates:
            return dict(values)
        unknown = {name: 0.5 for name in self.names if name not in self.names[self.betas]}
        theta = self.encode(unknown | dict(values))
        moved = self.decode(2 * theta - self.at_references(theta))
        shifted = {self.names[row] for row, column in np.argwhere(self._to_references) if row != column}
        return {name: moved[name] if name in shifted else value for name, value in values.items()}

    def mean(self, theta: Array) -> Array:
        """Each patient's mean φ, [patients, p]."""
        return (self.multiplier * theta[self.location]) @ self._placement

    def error(self, theta: Array) -> Array:
        """Return the additive and proportional error terms (a, b), for each output."""
        return np.append(np.exp(theta[self.errors]), 0.0)[self._error_term]

    def covariance(self, theta: Array) -> Array:
        variance = np.full(self.typical.stop, _NEGLIGIBLE_OMEGA**2)
        variance[self.varying_rows] = np.maximum(theta[self.variances], _NEGLIGIBLE_OMEGA**2)
        covariance = np.diag(variance)
        for correlation, (a, b) in zip(theta[self.correlations], self.model.correlations.values(), strict=True):
            covariance[a, b] = covariance[b, a] = correlation * math.sqrt(variance[a] * variance[b])
        return covariance

    def covariance_slopes(self, covariance: Array) -> Array:
        """∂Ω/∂θ for each variance and correlation, flattened to [spread, p²]."""
        rows, p = self.varying_rows, len(covariance)
        slopes = np.zeros((len(rows) + len(self.model.correlations), p, p))
        slopes[np.arange(len(rows)), rows] = 0.5 * covariance[rows] / covariance[rows, rows, None]
        for k, (a, b) in enumerate(self.model.correlations.values(), len(rows)):
            slopes[k, a, b] = math.sqrt(covariance[a, a] * covariance[b, b])
        return (slopes + slopes.mT).reshape(-1, p * p)

    def is_valid(self, theta: Array) -> bool:
        """Whether the correlations can all hold at once."""
        if len(self.model.correlations) < 2:
            return True
        covariance = self.covariance(theta)
        sd = np.sqrt(covariance.diagonal())
        return bool(np.linalg.eigvalsh(covariance / np.outer(sd, sd))[0] > 0.5 * (1 - LARGEST_CORRELATION))

    def towards(self, theta: Array, target: Array) -> Array:
        """`target`, or as far towards it from a valid θ as the correlations allow."""
        step = target[self.correlations] - theta[self.correlations]
        for _ in range(20):
            if self.is_valid(target):
                return target
            step, target = step / 2, target.copy()
            target[self.correlations] = theta[self.correlations] + step
        target[self.correlations] = theta[self.correlations]
        return target

    def location_score(self, score: Array) -> Array:
        """Sum the patients' scores [patients, d] for (φ, log error terms) into one for the location."""
        return (self.multiplier * score[:, self.row]).sum(axis=0)

    def location_information(self, information: Array) -> Array:
        """Sum the patients' information [patients, d, d] into one matrix for the location."""
        if not self.model.covariates:
            return information.sum(axis=0)
        return np.einsum("ia,ib,iab->ab", self.multiplier, self.multiplier, information[:, self.row][:, :, self.row])
