"""Exposure turns PK/PD parameters and doses into the covariates of the toxicity (TACT-PK) and efficacy models."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from models.arrays import Array
from models.effort import Effort
from models.pkpd.data import Dosing
from models.pkpd.population import Population
from models.pkpd.structural.profiles import predict, predict_auc
from rules.follow_up import regimen_dosing
from rules.protocol import Protocol

_TINY = 1e-12


@dataclass(frozen=True)
class Exposure:
    """A population's exposures under a protocol, with the reference regimen's at the typical parameters.

    `reference_auc` is by toxicity interval (x* and the terms of S*). `reference_total_auc` is AUC*.
    Parameters are [patients, parameters], and times are hours from the first dose.
    """

    protocol: Protocol
    population: Population
    effort: Effort
    reference_auc: Array
    reference_total_auc: float

    @classmethod
    def of(cls, protocol: Protocol, population: Population, effort: Effort) -> "Exposure":
        dosing = regimen_dosing(protocol, protocol.regimens[protocol.reference_regimen])
        time_h = np.array([*protocol.toxicity_edges_h, protocol.efficacy.follow_up_h])
        auc = predict_auc(population.model.structure, population.typical()[None], dosing, time_h, effort)[0]
        return cls(protocol, population, effort, _increments(auc[:-1]), max(float(auc[-1]), _TINY))

    def interval_auc(self, parameters: Array, dosing: Dosing | Sequence[Dosing]) -> Array:
        """Return x_g, the AUC within each toxicity interval g, as [patients, intervals]."""
        edges_h = np.array(self.protocol.toxicity_edges_h)
        return _increments(predict_auc(self.population.model.structure, parameters, dosing, edges_h, self.effort))

    def covariates(self, parameters: Array, dosing: Dosing | Sequence[Dosing], time_h: Array) -> dict[str, Array]:
        """z(t) by efficacy model, as [patients, times].

        exposure: log(1 + AUC(0..t) / AUC*).  pd: -log(y(t) / y0(t)), where y0 is the same patient's course under no
        doses, with the sign flipped where a rise is good.
        """
        profiles = predict(self.population.model.structure, parameters, dosing, time_h, self.effort)
        z = {"exposure": np.log1p(np.maximum(profiles.auc, 0) / self.reference_total_auc)}
        if profiles.relative_biomarker is not None:
            sign = -1 if self.protocol.pkpd.biomarker.good_direction == "fall" else 1
            z["pd"] = sign * np.log(np.maximum(profiles.relative_biomarker, _TINY))
        return z


def _increments(cumulative_auc: Array) -> Array:
    # Rounding can leave a difference just below zero long after the last dose.
    return np.maximum(np.diff(cumulative_auc), 0.0)
