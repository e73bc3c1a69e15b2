"""The case mix makes a scenario's patients as they are at arrival, before any arm is drawn."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from models.arrays import Array, Indices
from models.pkpd.population import Population, to_phi
from rules.simulation.scenario import Scenario

HOURS_PER_YEAR = 24 * 365.25
# A patient's severity, site and time of worsening each take one uniform number.
ICU_LEVELS = 3
_NODES = 8192
_NODES_AT_ONCE = 1024


@dataclass(frozen=True)
class SimulatedPatients:
    """The baseline covariates, true parameters and prognosis of a batch of patients, whatever their arms.

    `parameters` is [patients, parameters]. `prognosis` and `frailty` are log hazard ratios, of discharge and of death
    in the ICU. `worsening_h` counts from randomisation, and infinity means never.
    """

    covariates: Sequence[Mapping[str, float]]
    parameters: Array
    prognosis: Array
    frailty: Array
    worsening_h: Array
    site_levels: Array


class CaseMix:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.population = Population(scenario.pkpd.model, scenario.pkpd.population_values)
        self.parameter_names = self.population.model.structure.parameters

    def patients(
        self, normals: Array, covariate_levels: Array, randomised_h: Array, icu_levels: Array
    ) -> SimulatedPatients:
        """Make patients from standard normals [patients, parameters], and uniforms [patients, covariates] and
        [patients, ICU_LEVELS].
        """
        scenario, (severity_levels, site_levels, worsening_levels) = self.scenario, icu_levels.T
        severity = self._severity(normals, ndtri(severity_levels))
        covariates = self._covariates(covariate_levels, severity)
        prognosis = scenario.efficacy.drift_per_year * randomised_h / HOURS_PER_YEAR
        for name, per_sd in scenario.efficacy.prognosis.items():
            prognosis = prognosis + per_sd * self._random_effect(normals, name)
        prognosis, frailty = prognosis + scenario.severity.discharge * severity, scenario.severity.death * severity
        if scenario.sites:
            share, discharge, death = np.array([(s.share, s.discharge, s.death) for s in scenario.sites.values()]).T
            site = pick(share, site_levels)
            prognosis, frailty = prognosis + discharge[site], frailty + death[site]
        parameters = self.population.from_normals(normals, covariates)
        worsening_h = scenario.worsening.time_h(worsening_levels)
        return SimulatedPatients(covariates, parameters, prognosis, frailty, worsening_h, site_levels)

    def representatives(self, enrolment_h: float) -> Iterator[SimulatedPatients]:
        """Yield equal batches of quasi-random patients, who arrive evenly over `enrolment_h`."""
        from scipy.stats import qmc  # slow to import, and most scenarios need it only for their true values

        scenario, width = self.scenario, len(self.parameter_names)
        plain = width + len(scenario.covariates) + 1
        severity = scenario.severity
        varies = any(
            (severity.discharge, severity.death, severity.covariates, scenario.sites, scenario.worsening.probability)
        )
        sobol = qmc.Sobol(plain + (ICU_LEVELS if varies else 0), rng=np.random.default_rng(0))
        for _ in range(_NODES // _NODES_AT_ONCE):
            levels = np.clip(sobol.random(_NODES_AT_ONCE), 1e-12, 1 - 1e-12)
            icu = levels[:, plain:] if varies else np.full((len(levels), ICU_LEVELS), 0.5)
            arrival_h = levels[:, plain - 1] * enrolment_h
            yield self.patients(ndtri(levels[:, :width]), levels[:, width : plain - 1], arrival_h, icu)

    def _random_effect(self, normals: Array, name: str) -> Array:
        """One parameter's random effect, in SDs."""
        population, column = self.population, self.parameter_names.index(name)
        own, typical = (to_phi(population.model, population.from_normals(z)) for z in (normals, np.zeros_like(normals)))
        return (own - typical)[:, column] / self.scenario.pkpd.values[f"omega_{name}"]

    def _severity(self, normals: Array, own_normals: Array) -> Array:
        """Severity is its regression on the random effects, plus a remainder that brings its variance to 1."""
        slopes, unexplained = self.scenario.severity_regression
        explained = sum(slope * self._random_effect(normals, name) for name, slope in slopes.items())
        return explained + np.sqrt(unexplained) * own_normals

    def _covariates(self, levels: Array, severity: Array) -> list[dict[str, float]]:
        """A covariate is tied to severity by a Gaussian copula."""
        columns = {}
        for (name, distribution), own in zip(sorted(self.scenario.covariates.items()), levels.T, strict=True):
            tied = own
            if rho := self.scenario.severity.covariates.get(name):
                # A binary covariate is 1 at the low levels.
                rho *= -1 if distribution.distribution == "binary" else 1
                tied = ndtr(rho * severity + np.sqrt(1 - rho**2) * ndtri(own))
            columns[name] = as_reported(distribution.quantiles(tied)).tolist()
        return [{name: values[row] for name, values in columns.items()} for row in range(len(levels))]


def pick(shares: Array, levels: Array) -> Indices:
    """Turn uniform levels into indices, each drawn in proportion to its share."""
    return np.searchsorted(np.cumsum(shares)[:-1] / shares.sum(), levels, side="right")


def as_reported(values: Array) -> Array:
    """Four significant digits, as a laboratory gives."""
    decimals = np.clip(3 - np.floor(np.log10(np.maximum(np.abs(values), 1e-30))), -18, 18)
    scale = 10.0 ** np.abs(decimals)
    return np.where(decimals >= 0, np.round(values * scale) / scale, np.round(values / scale) * scale)
