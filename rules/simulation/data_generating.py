"""The data-generating model applies a scenario's true parameters to a protocol's regimens, intervals and follow-up."""

from collections.abc import Sequence

import numpy as np

from models.arrays import Array
from models.efficacy import TimeGrid, time_grid
from models.effort import Effort
from models.pkpd.data import Dosing
from models.toxicity import hazard_per_day
from rules.analysis.exposure import Exposure
from rules.protocol import Protocol
from rules.regimens import Regimen
from rules.simulation.case_mix import CaseMix
from rules.simulation.scenario import Scenario
from rules.simulation.stays import daily_grid


class DataGeneratingModel:
    """The true PK/PD, toxicity and efficacy models, shared by simulated patients and the true probabilities."""

    def __init__(self, protocol: Protocol, scenario: Scenario) -> None:
        if scenario.outcomes:
            raise ValueError(f'scenario "{scenario.name}" states outcomes; pass it through solve_outcomes first')
        self.scenario = scenario
        self.case_mix = CaseMix(scenario)
        self.population = self.case_mix.population
        self.structure = self.population.model.structure
        self.edges_h = np.array(protocol.toxicity_edges_h, dtype=float)
        efficacy = protocol.efficacy
        self.follow_up_h = max(efficacy.follow_up_h + efficacy.sustained_h, protocol.toxicity.follow_up_h)
        self.grid = _grid(protocol, scenario, self.follow_up_h)
        self._exposure = Exposure.of(_with_true_reference(protocol, scenario), self.population, Effort.FULL)

    def toxicity_hazard(self, parameters: Array, dosing: Dosing | Sequence[Dosing]) -> Array:
        """Return the true hazard of toxicity per day, as [patients, intervals]."""
        true, auc = self.scenario.toxicity, self._exposure.interval_auc(parameters, dosing)
        assert true.alpha0 is not None
        assert true.alpha2 is not None
        return hazard_per_day(true.alpha0, true.alpha1, true.alpha2, auc, self._exposure.reference_auc)

    def efficacy_covariate(self, parameters: Array, dosing: Dosing | Sequence[Dosing], time_h: Array) -> Array:
        """z as [patients, times], in hours from the first dose."""
        if self.scenario.efficacy.beta == 0:
            return np.zeros((len(parameters), time_h.shape[-1]))
        return self._exposure.covariates(parameters, dosing, time_h)[self.scenario.efficacy.model]


def _grid(protocol: Protocol, scenario: Scenario, end_h: float) -> TimeGrid:
    """Stays run past efficacy's follow-up where a later discharge would stop doses or avert a death."""
    follow_up_h = protocol.efficacy.follow_up_h
    stops = scenario.conduct.stop_dosing_at or any(regimen.stop_at_discharge for regimen in protocol.regimens.values())
    if scenario.efficacy.discharge_per_day or scenario.deaths.in_icu or stops:
        return daily_grid(follow_up_h, end_h)
    return time_grid(follow_up_h, Effort.FULL)


def _with_true_reference(protocol: Protocol, scenario: Scenario) -> Protocol:
    """Give the protocol the scenario's reference regimen and biomarker, so that the truth does not depend
    on its own.
    """
    reference = scenario.reference_regimen or protocol.regimens[protocol.reference_regimen]
    doses = reference.modelled_doses({}, scenario.pkpd.typical_covariates)
    reference = Regimen(dose_mg=tuple(d.amount_mg for d in doses), at_h=reference.at_h, duration_h=reference.duration_h)
    return protocol.model_copy(
        update={
            "regimens": {protocol.reference_regimen: reference},
            "toxicity": protocol.toxicity.model_copy(update={"intervals_h": protocol.toxicity_edges_h[:-1]}),
            "pkpd": protocol.pkpd.model_copy(update={"biomarker": scenario.pkpd.biomarker}),
        }
    )
