"""This module integrates over the population to find each regimen's true toxicity, efficacy and correct decision."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from models.arrays import Array
from rules.follow_up import regimen_dosing
from rules.protocol import CONTROL, Protocol
from rules.simulation.data_generating import DataGeneratingModel
from rules.simulation.scenario import Hazard, Scenario, Targets

_NODES = 8192
_NODES_AT_ONCE = 1024


@dataclass(frozen=True)
class Truth:
    """`probabilities[arm][quantity]` runs from 0 to 1. Control has only `efficacy`.

    They are for a patient who takes the full regimen from randomisation, as the analysis's estimates are. Efficacy is
    discharge alive, and under drift it is averaged over the planned enrolment.
    """

    probabilities: dict[str, dict[str, float]]
    unsafe: tuple[str, ...]
    effective: tuple[str, ...]

    def gain(self, regimen: str) -> float:
        return self.probabilities[regimen]["efficacy"] - self.probabilities[CONTROL]["efficacy"]


def true_values(protocol: Protocol, scenario: Scenario) -> Truth:
    from scipy.stats import qmc  # slow to import, and a worker never needs it

    true_model = DataGeneratingModel(protocol, scenario)
    width = len(true_model.structure.parameters)
    sobol = qmc.Sobol(width + len(scenario.covariates) + 1, rng=np.random.default_rng(0))
    batches = [_means(protocol, true_model, sobol.random(_NODES_AT_ONCE)) for _ in range(_NODES // _NODES_AT_ONCE)]
    found = {
        arm: {quantity: float(np.mean([batch[arm][quantity] for batch in batches])) for quantity in quantities}
        for arm, quantities in batches[0].items()
    }
    limits, least = protocol.toxicity, found[CONTROL]["efficacy"] + protocol.efficacy.margin
    unsafe = tuple(
        name
        for name in protocol.regimens
        if found[name]["acute_toxicity"] >= limits.acute_limit
        or found[name]["cumulative_toxicity"] >= limits.cumulative_limit
    )
    # With a margin of zero, an inert drug must not count as effective.
    effective = tuple(name for name in protocol.regimens if found[name]["efficacy"] > least + 1e-9)
    return Truth(found, unsafe, effective)


def targets_for(protocol: Protocol, scenario: Scenario, truth: Truth) -> Targets:
    """The scenario's targets, or else the decisions that the protocol's rules would reach on knowing the truth."""
    if scenario.targets:
        return scenario.targets
    good = [name for name in truth.effective if name not in truth.unsafe]
    starting = protocol.starting_regimens
    room = min(protocol.enrolment.max_added_arms, sum(name not in good for name in starting))
    added = sorted((name for name in good if name not in starting), key=truth.gain, reverse=True)[:room]
    return Targets(
        graduate=(*(name for name in starting if name in good), *added),
        stop_futility=tuple(name for name in starting if name not in good and name not in truth.unsafe),
        stop_safety=tuple(name for name in starting if name in truth.unsafe),
        added=tuple(added),
    )


def target_notes(targets: Targets, truth: Truth) -> list[str]:
    """Stated targets that the truth contradicts, as happens when a copied scenario's values are changed."""
    wrong = [
        *(f"{name} should graduate, but is unsafe" for name in targets.graduate if name in truth.unsafe),
        *(f"{name} should graduate, but misses the margin" for name in targets.graduate if name not in truth.effective),
        *(f"{name} should stop as futile, but works" for name in targets.stop_futility if name in truth.effective),
        *(f"{name} should stop as unsafe, but is safe" for name in targets.stop_safety if name not in truth.unsafe),
    ]
    return [f"The scenario's targets disagree with its truth: {'; '.join(wrong)}."] if wrong else []


def _means(protocol: Protocol, true_model: DataGeneratingModel, levels: Array) -> dict[str, dict[str, float]]:
    width, deaths = len(true_model.structure.parameters), true_model.scenario.deaths
    levels = np.clip(levels, 1e-12, 1 - 1e-12)
    enrolment_h = protocol.enrolment.maximum / true_model.scenario.arrivals_per_hour
    patients = true_model.patients(ndtri(levels[:, :width]), levels[:, width:-1], levels[:, -1] * enrolment_h)
    nodes_h = true_model.grid.nodes_h

    def efficacy(z: Array, *causes_of_death: Hazard) -> float:
        in_icu = np.exp(-true_model.discharge_hazard(z, patients.prognosis)).mean(axis=0)
        return float(-np.diff(in_icu) @ np.prod([cause.spared(nodes_h) for cause in causes_of_death], axis=0))

    found = {CONTROL: {"efficacy": efficacy(np.zeros((len(levels), len(nodes_h))), deaths.everyone)}}
    for name, regimen in protocol.regimens.items():
        dosing = regimen_dosing(regimen)
        by_interval = true_model.toxicity_hazard(patients.parameters, dosing) * np.diff(true_model.edges_h) / 24
        z = true_model.efficacy_covariate(patients.parameters, dosing, nodes_h)
        found[name] = {
            "acute_toxicity": float(-np.expm1(-by_interval[:, 0]).mean()),
            "cumulative_toxicity": float(-np.expm1(-by_interval.sum(axis=1)).mean()),
            "efficacy": efficacy(z, deaths.everyone, deaths.treated),
        }
    return found
