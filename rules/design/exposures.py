"""This module gives each regimen's concentrations and exposures in a scenario's population, for the design report."""

from typing import Any

import numpy as np

from models.arrays import Array
from models.pkpd.structural.profiles import predict
from rules.analysis.as_ordered import Members
from rules.protocol import Protocol
from rules.simulation.case_mix import CaseMix
from rules.simulation.scenario import Scenario

_LEVELS = {"lower": 5, "median": 50, "upper": 95}
# These times after each dose, with the end of its infusion, find the peak.
_AFTER_DOSE_H = np.array([0, 1e-3, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12])
_EVEN_TIMES = 113


def regimen_exposures(protocol: Protocol, scenario: Scenario) -> dict[str, Any]:
    """The median and the 5th and 95th percentiles among patients who take each regimen in full, at their own dose.

    `acute_auc` is over the first toxicity interval, and `total_auc` over all of toxicity follow-up.
    """
    case_mix, edges_h = CaseMix(scenario), protocol.toxicity_edges_h
    patients, structure = next(case_mix.representatives(0)), case_mix.population.model.structure
    members, found = Members(protocol, patients.parameters, patients.covariates), {}
    for name, regimen in protocol.regimens.items():
        at_h = np.array(regimen.at_h)
        near_doses_h = np.append(at_h[:, None] + _AFTER_DOSE_H, at_h + regimen.durations_h)
        time_h = np.unique([*near_doses_h, *np.linspace(0, edges_h[-1], _EVEN_TIMES), *edges_h])
        time_h = time_h[time_h <= edges_h[-1]]
        profiles = predict(structure, patients.parameters, members.dosing(regimen), time_h)
        found[name] = {
            "peak": _percentiles(profiles.concentration.max(axis=1)),
            "acute_auc": _percentiles(profiles.auc[:, np.searchsorted(time_h, edges_h[1])]),
            "total_auc": _percentiles(profiles.auc[:, -1]),
            "time_h": time_h.round(3).tolist(),
            "concentration": _percentiles(profiles.concentration),
        }
    unit = protocol.pkpd.assays[protocol.pkpd.exposure_output].unit
    return {"scenario": scenario.name, "unit": unit, "regimens": found}


def _percentiles(values: Array) -> dict[str, Any]:
    """Over the first axis, to four significant digits."""
    rounded = np.vectorize(lambda value: float(f"{value:.4g}"))
    return {key: rounded(np.percentile(values, level, axis=0)).tolist() for key, level in _LEVELS.items()}
