"""The data-generating model applies a scenario's true parameters to a protocol's regimens, intervals and follow-up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from models.arrays import Array
from models.efficacy import cumulative_hazard, time_grid
from models.effort import Effort
from models.hazards import bounded_exp
from models.pkpd.data import Dosing
from models.pkpd.population import Population, to_phi
from models.toxicity import hazard_per_day
from rules.analysis.exposure import Exposure
from rules.protocol import Protocol
from rules.simulation.scenario import Scenario

HOURS_PER_YEAR = 24 * 365.25


@dataclass(frozen=True)
class SimulatedPatients:
    """The baseline covariates and true parameters of a batch of patients.

    `parameters` is [patients, parameters]. `prognosis` is a log hazard ratio of discharge, whatever the arm.
    """

    covariates: Sequence[Mapping[str, float]]
    parameters: Array
    prognosis: Array


class DataGeneratingModel:
    """The true PK/PD, toxicity and efficacy models, shared by simulated patients and the true probabilities."""

    def __init__(self, protocol: Protocol, scenario: Scenario) -> None:
        self.scenario = scenario
        self.population = Population(scenario.pkpd.model, scenario.pkpd.population_values)
        self.structure = self.population.model.structure
        self.edges_h = np.array(protocol.toxicity_edges_h, dtype=float)
        self.grid = time_grid(protocol.efficacy.follow_up_h, Effort.FULL)
        self._exposure = Exposure.of(_with_true_reference(protocol, scenario), self.population, Effort.FULL)

    def patients(self, normals: Array, covariate_levels: Array, randomised_h: Array) -> SimulatedPatients:
        """Make patients from standard normals [patients, parameters] and uniforms [patients, covariates]."""
        columns = {
            name: as_reported(distribution.quantiles(levels)).tolist()
            for (name, distribution), levels in zip(
                sorted(self.scenario.covariates.items()), covariate_levels.T, strict=True
            )
        }
        covariates = [{name: values[row] for name, values in columns.items()} for row in range(len(normals))]
        parameters = self.population.from_normals(normals, covariates)
        efficacy = self.scenario.efficacy
        prognosis = efficacy.drift_per_year * randomised_h / HOURS_PER_YEAR
        if efficacy.prognosis:
            model, typical = self.population.model, self.population.from_normals(np.zeros_like(normals), covariates)
            effects = to_phi(model, parameters) - to_phi(model, typical)
            for name, per_sd in efficacy.prognosis.items():
                effect = effects[:, self.structure.parameters.index(name)]
                prognosis = prognosis + per_sd * effect / self.scenario.pkpd.values[f"omega_{name}"]
        return SimulatedPatients(covariates, parameters, prognosis)

    def toxicity_hazard(self, parameters: Array, dosing: Dosing | Sequence[Dosing]) -> Array:
        """Return the true hazard of toxicity per day, as [patients, intervals]."""
        true, auc = self.scenario.toxicity, self._exposure.interval_auc(parameters, dosing)
        return hazard_per_day(true.alpha0, true.alpha1, true.alpha2, auc, self._exposure.reference_auc)

    def efficacy_covariate(self, parameters: Array, dosing: Dosing | Sequence[Dosing], time_h: Array) -> Array:
        """z as [patients, times], in hours from the first dose."""
        if self.scenario.efficacy.beta == 0:
            return np.zeros((len(parameters), time_h.shape[-1]))
        return self._exposure.covariates(parameters, dosing, time_h)[self.scenario.efficacy.model]

    def discharge_hazard(self, z: Array, prognosis: Array) -> Array:
        """The cumulative hazard as [patients, the grid's edges], from z at its nodes."""
        true = self.scenario.efficacy
        return bounded_exp(prognosis)[:, None] * cumulative_hazard(self.grid, z, true.scale_h, true.shape, true.beta)


def as_reported(values: Array) -> Array:
    """Four significant digits, as a laboratory gives."""
    decimals = np.clip(3 - np.floor(np.log10(np.maximum(np.abs(values), 1e-30))), -18, 18)
    scale = 10.0 ** np.abs(decimals)
    return np.where(decimals >= 0, np.round(values * scale) / scale, np.round(values / scale) * scale)


def _with_true_reference(protocol: Protocol, scenario: Scenario) -> Protocol:
    """Give the protocol the scenario's reference regimen and biomarker, so that the truth does not depend
    on its own.
    """
    reference = scenario.reference_regimen or protocol.regimens[protocol.reference_regimen]
    return protocol.model_copy(
        update={
            "regimens": {protocol.reference_regimen: reference},
            "toxicity": protocol.toxicity.model_copy(update={"intervals_h": protocol.toxicity_edges_h[:-1]}),
            "pkpd": protocol.pkpd.model_copy(update={"biomarker": scenario.pkpd.biomarker}),
        }
    )
