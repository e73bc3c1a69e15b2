"""This module derives a scenario with a toxic arm from one in which the drug works, to test the safety rules."""

import numpy as np
from scipy.optimize import brentq

from models.arrays import Array
from rules.analysis.as_ordered import Members
from rules.protocol import Protocol
from rules.simulation.data_generating import DataGeneratingModel
from rules.simulation.scenario import Scenario, TrueToxicity

EXCESS = 0.15
_STEEPEST = 6
_NO_ACUTE_SCALING = TrueToxicity(alpha0=0, alpha1=1, alpha2=0)


def toxic_scenario(protocol: Protocol, works: Scenario, name: str = "toxic") -> Scenario:
    """Put the acute toxicity of the most exposed starting arm 15 points over its limit, or halfway to 100% if less.

    The slope on exposure is the lowest whole number, up to 6, that leaves the least exposed arm under half the limit.
    Efficacy is kept, since adaptive allocation then favours the toxic arm, which is the harder test.
    """
    limit = protocol.toxicity.acute_limit
    target, days = min(limit + EXCESS, (1 + limit) / 2), protocol.toxicity_edges_h[1] / 24
    exposures = sorted(_relative_exposures(protocol, works), key=np.mean)

    def acute(exposure: Array, alpha0: float, alpha1: float) -> float:
        return float(-np.expm1(-np.exp(alpha0) * exposure**alpha1 * days).mean())

    def level(alpha1: float) -> float:
        return brentq(lambda alpha0: acute(exposures[-1], alpha0, alpha1) - target, -100, 20)

    # Where the first doses are alike, no slope would set the arms apart.
    slopes = range(1, _STEEPEST + 1) if np.mean(exposures[0]) < 0.95 * np.mean(exposures[-1]) else [1]
    alpha1 = next((slope for slope in slopes if acute(exposures[0], level(slope), slope) <= limit / 2), slopes[-1])
    toxicity = TrueToxicity(alpha0=round(level(alpha1), 3), alpha1=alpha1, alpha2=works.toxicity.alpha2)
    description = (
        f"As {works.name}, but the starting regimen with the highest early exposure has an acute toxicity of "
        f"{target:.0%}, against a limit of {100 * limit:g}%."
    )
    return works.model_copy(update={"name": name, "description": description, "toxicity": toxicity, "targets": None})


def _relative_exposures(protocol: Protocol, scenario: Scenario) -> list[Array]:
    """x/x* of TACT-PK for each starting regimen's patients, which is their acute hazard when α0 is 0 and α1 is 1."""
    model = DataGeneratingModel(protocol, scenario.model_copy(update={"toxicity": _NO_ACUTE_SCALING}))
    patients = next(model.case_mix.representatives(0))
    members = Members(protocol, patients.parameters, patients.covariates)
    return [
        model.toxicity_hazard(patients.parameters, members.dosing(protocol.regimens[name]))[:, 0]
        for name in protocol.starting_regimens
    ]
