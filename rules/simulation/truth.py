"""This module integrates over the population to find each regimen's true toxicity, efficacy and correct decision."""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from models.arrays import Array
from rules.analysis.as_ordered import Members, even_levels
from rules.protocol import CONTROL, Protocol
from rules.regimens import Regimen
from rules.simulation.case_mix import SimulatedPatients
from rules.simulation.data_generating import DataGeneratingModel
from rules.simulation.remembered import remembered
from rules.simulation.scenario import Scenario, Targets
from rules.simulation.stays import death_hazard, discharge_hazard, endings


@dataclass(frozen=True)
class Truth:
    """`probabilities[arm][quantity]` runs from 0 to 1, or is a `gain`. Control has only `efficacy` and `mortality`.

    They are for patients who take the regimen as ordered from randomisation, as the analysis's estimates are. Efficacy
    is discharge alive and mortality is death in the ICU, both by the end of follow-up. Under drift they are averaged
    over the planned enrolment. `toxicity_by_interval[regimen]` is the chance of a toxicity by the end of each interval.
    """

    probabilities: dict[str, dict[str, float]]
    unsafe: tuple[str, ...]
    effective: tuple[str, ...]
    toxicity_by_interval: dict[str, list[float]] = field(default_factory=dict)

    def gain(self, regimen: str) -> float:
        return self.probabilities[regimen]["gain"]


def true_values(protocol: Protocol, scenario: Scenario) -> Truth:
    """Integrate the truth. It is remembered, since a search asks again under other thresholds and sample sizes."""
    enrolment_h = protocol.enrolment.maximum / scenario.arrivals_per_hour if scenario.efficacy.drift_per_year else 0.0
    searched: Any = {"enrolment": True, "efficacy": {"graduate_probability", "futility_probability"}}
    key = "truth", protocol.model_dump_json(exclude=searched), scenario.model_dump_json(), enrolment_h
    return deepcopy(remembered(key, lambda: _integrated(protocol, scenario, enrolment_h)))


def _integrated(protocol: Protocol, scenario: Scenario, enrolment_h: float) -> Truth:
    true_model = DataGeneratingModel(protocol, scenario)
    batches, toxicities = zip(
        *(_means(protocol, true_model, patients) for patients in true_model.case_mix.representatives(enrolment_h)),
        strict=True,
    )
    found = {
        arm: {quantity: float(np.mean([batch[arm][quantity] for batch in batches])) for quantity in quantities}
        for arm, quantities in batches[0].items()
    }
    for name in protocol.regimens:
        found[name]["gain"] = found[name]["efficacy"] - found[CONTROL]["efficacy"]
    limits, least = protocol.toxicity, found[CONTROL]["efficacy"] + protocol.efficacy.margin
    unsafe = tuple(
        name
        for name in protocol.regimens
        if found[name]["acute_toxicity"] >= limits.acute_limit
        or found[name]["cumulative_toxicity"] >= limits.cumulative_limit
    )
    # With a margin of zero, an inert drug must not count as effective.
    effective = tuple(name for name in protocol.regimens if found[name]["efficacy"] > least + 1e-9)
    by_interval = {name: np.mean([batch[name] for batch in toxicities], axis=0).tolist() for name in protocol.regimens}
    return Truth(found, unsafe, effective, by_interval)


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


def true_stay(
    protocol: Protocol, true_model: DataGeneratingModel, patients: SimulatedPatients, regimen: Regimen | None
) -> dict[str, float]:
    """Return the true efficacy and mortality among these patients, on a regimen or else on control."""
    scenario, end_h = true_model.scenario, protocol.efficacy.follow_up_h
    grid = true_model.grid.until(end_h)
    z: Array | float = 0.0
    other_causes = [scenario.deaths.everyone]
    if regimen:
        z = _covariate(protocol, true_model, patients, regimen, grid.nodes_h)
        other_causes.append(scenario.deaths.treated)

    def spared(time_h: Array) -> Array:
        return np.prod([cause.spared(time_h) for cause in other_causes], axis=0)

    hazards = discharge_hazard(scenario, grid, patients, z), death_hazard(scenario, grid, patients)
    discharged, died = np.mean(endings(*hazards), axis=1)
    staying = 1 - discharged.sum() - died.sum()
    # A discharge lasts if the patient is still alive at this time.
    lasts_h = grid.nodes_h + protocol.efficacy.sustained_h
    died_otherwise = discharged @ (1 - spared(np.minimum(lasts_h, end_h))) + staying * (1 - spared(np.array(end_h)))
    return {"efficacy": float(discharged @ spared(lasts_h)), "mortality": float(died.sum() + died_otherwise)}


def true_toxicity(
    protocol: Protocol,
    true_model: DataGeneratingModel,
    patients: SimulatedPatients,
    regimen: Regimen,
    discharge_h: Array | None = None,
) -> Array:
    """Return a regimen's true chance of a toxicity by the end of each interval, among these patients.

    `discharge_h` saves working out their discharges again.
    """
    if regimen.stop_at_discharge and discharge_h is None:
        discharge_h = _discharge_h(protocol, true_model, patients, regimen)
    dosing = Members(protocol, patients.parameters, patients.covariates).dosing(regimen, discharge_h)
    hazard = true_model.toxicity_hazard(patients.parameters, dosing)
    return -np.expm1(-(hazard * np.diff(true_model.edges_h) / 24).cumsum(axis=1)).mean(axis=0)


def _means(
    protocol: Protocol, true_model: DataGeneratingModel, patients: SimulatedPatients
) -> tuple[dict[str, dict[str, float]], dict[str, Array]]:
    """Return each arm's true probabilities among these patients, and each regimen's toxicity by interval."""
    found, toxicity = {CONTROL: true_stay(protocol, true_model, patients, None)}, {}
    stay, discharge_h = None, None
    for name, regimen in protocol.regimens.items():
        if true_model.scenario.efficacy.beta:  # an inert drug's regimens share their stays
            stay, discharge_h = None, None
        stay = stay or true_stay(protocol, true_model, patients, regimen)
        if regimen.stop_at_discharge and discharge_h is None:
            discharge_h = _discharge_h(protocol, true_model, patients, regimen)
        toxicity[name] = true_toxicity(protocol, true_model, patients, regimen, discharge_h)
        found[name] = {
            "acute_toxicity": float(toxicity[name][0]),
            "cumulative_toxicity": float(toxicity[name][-1]),
            **stay,
        }
    return found, toxicity


def _covariate(
    protocol: Protocol, true_model: DataGeneratingModel, patients: SimulatedPatients, regimen: Regimen, time_h: Array
) -> Array | float:
    if not true_model.scenario.efficacy.beta:
        return 0.0
    dosing = Members(protocol, patients.parameters, patients.covariates).dosing(regimen)
    return true_model.efficacy_covariate(patients.parameters, dosing, time_h)


def _discharge_h(
    protocol: Protocol, true_model: DataGeneratingModel, patients: SimulatedPatients, regimen: Regimen
) -> Array:
    """Give each patient one time of discharge, or infinity, at an evenly spread quantile of their own distribution."""
    scenario, grid = true_model.scenario, true_model.grid
    z = _covariate(protocol, true_model, patients, regimen, grid.nodes_h)
    discharged, _ = endings(discharge_hazard(scenario, grid, patients, z), death_hazard(scenario, grid, patients))
    cell = (np.cumsum(discharged, axis=1) < even_levels(len(discharged))[:, None]).sum(axis=1)
    return np.append(grid.nodes_h, np.inf)[cell]
