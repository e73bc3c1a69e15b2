"""This module gives the whole prior distribution of each probability, from the analysis's own models on no patients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from models.arrays import Array
from models.distributions import Summary
from models.efficacy import EfficacyPosterior, efficacy_by_quadrature
from models.effort import Effort
from models.quadrature import summarise
from models.toxicity import ToxicityPosterior, toxicity_by_quadrature
from rules.analysis.model_inputs import ModelInputs
from rules.analysis.two_stage import efficacy_problems
from rules.protocol import Protocol

# A smaller variance is only rounding.
_LEAST_VARIANCE = 1e-14


@dataclass(frozen=True)
class PriorDistribution:
    """The prior of one probability, or of a difference between two, as `values` [N] with `weights` [N]."""

    values: Array
    weights: Array

    @cached_property
    def summary(self) -> Summary:
        return summarise(self.values[None], self.weights)[0]

    @property
    def variance(self) -> float:
        return float((self.values - self.summary.mean) ** 2 @ self.weights)

    @property
    def ess(self) -> float | None:
        """The prior effective sample size, m·(1 - m) / v - 1 for mean m and variance v. A constant has none.

        It is a + b of the Beta(a, b) distribution with those moments: the approximation that the PROP paper uses.
        """
        mean, variance = self.summary.mean, self.variance
        return max(mean * (1 - mean) / variance - 1, 0.0) if variance > _LEAST_VARIANCE else None

    def histogram(self, bins: int) -> list[float]:
        """Return the probability of each of `bins` equal steps from 0 to 1."""
        return np.histogram(np.clip(self.values, 0, 1), bins, (0, 1), weights=self.weights)[0].tolist()


@dataclass(frozen=True)
class _GivenInputs(ModelInputs):
    """Inputs whose regimens' covariates are given, so that trying other priors solves no PK/PD model again."""

    z: Mapping[str, Array]
    whole: Array

    @property
    def regimen_z(self) -> Mapping[str, Array]:
        return self.z

    @property
    def regimen_exposure(self) -> Array:
        return self.whole


@dataclass(frozen=True)
class PriorModels:
    """The toxicity and efficacy models of `inputs.protocol`, each integrated when it is first asked for."""

    inputs: ModelInputs
    effort: Effort

    def under(self, protocol: Protocol) -> "PriorModels":
        """Reuse the regimens' exposures for a protocol that differs only in its priors."""
        return replace(self, inputs=self._inputs_with(protocol, self.inputs.regimen_z, self.inputs.regimen_exposure))

    @cached_property
    def toxicity(self) -> ToxicityPosterior:
        return toxicity_by_quadrature(self.inputs.toxicity_problem((), {}), self.effort)

    @cached_property
    def efficacy(self) -> EfficacyPosterior:
        return efficacy_by_quadrature(efficacy_problems(self.inputs, (), {})[0], self.effort)

    @cached_property
    def assigned(self) -> EfficacyPosterior | None:
        problem = efficacy_problems(self.inputs, (), {})[1]
        return efficacy_by_quadrature(problem, self.effort) if problem else None

    def on_regimen(self, regimen: str, quantity: str) -> PriorDistribution:
        """`quantity` is acute_toxicity, cumulative_toxicity, efficacy, gain, or under competing risks mortality."""
        row = list(self.inputs.protocol.regimens).index(regimen)
        if quantity.endswith("toxicity"):
            acute, cumulative = self.toxicity.at_points
            chosen = acute if quantity == "acute_toxicity" else cumulative
            return PriorDistribution(chosen[row], self.toxicity.joint.weights)
        models = self.efficacy.at_points
        if quantity == "mortality":
            return self._averaged([model.mortality[1 + row] for model in models if model.mortality is not None])
        return self._averaged([model.efficacy[row] - (quantity == "gain") * model.control for model in models])

    def control_discharge(self, times_h: Sequence[float]) -> list[PriorDistribution]:
        """The share of control patients discharged by each time. At the end of follow-up that is control's efficacy."""
        control, end_h = self._control, self.inputs.grid.follow_up_h
        found = {end_h: PriorDistribution(control.at_points[0].control, control.by_model[0].weights)}
        if earlier := [time_h for time_h in times_h if time_h != end_h]:
            curves = control.by_model[0].curves(np.array(earlier))
            found |= {t: PriorDistribution(curves.discharge[row, 0], curves.weights) for row, t in enumerate(earlier)}
        return [found[time_h] for time_h in times_h]

    @property
    def control_mortality(self) -> PriorDistribution | None:
        mortality = self._control.at_points[0].mortality
        return None if mortality is None else PriorDistribution(mortality[0], self._control.by_model[0].weights)

    @cached_property
    def _control(self) -> EfficacyPosterior:
        """All the efficacy models have the same prior for control, so one is integrated, with no drug to average."""
        inputs = self.inputs
        no_drug = {name: np.zeros_like(z[:1, :1]) for name, z in inputs.regimen_z.items()}
        problem = efficacy_problems(self._inputs_with(inputs.protocol, no_drug, np.zeros(1)), (), {})[0]
        return efficacy_by_quadrature(replace(problem, models=problem.models[:1]), self.effort)

    def _inputs_with(self, protocol: Protocol, z: Mapping[str, Array], whole: Array) -> ModelInputs:
        inputs, exposure = self.inputs, replace(self.inputs.exposure, protocol=protocol)
        return _GivenInputs(exposure, inputs.grid, inputs.regimen_auc, inputs.members, z, whole)

    def _averaged(self, values_by_model: list[Array]) -> PriorDistribution:
        shares = zip(self.efficacy.weights.values(), self.efficacy.by_model, strict=True)
        return PriorDistribution(np.concatenate(values_by_model), np.concatenate([w * m.weights for w, m in shares]))
