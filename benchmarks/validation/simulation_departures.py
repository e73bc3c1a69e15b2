"""Experiments on where this simulator departs from the paper. None changes the engine, or has a target."""

from dataclasses import replace
from itertools import product
from unittest import mock

import numpy as np

from app.simulation import SimulationRequest
from app.simulation.jobs import TrialJob
from app.simulation.run import results_document
from benchmarks.simulations import COMPARATOR_TRIALS, SEED, published, simulated
from benchmarks.tables import print_table
from models.arrays import Array
from models.efficacy import EfficacyData, EfficacyPosterior
from models.toxicity import ToxicityPosterior
from rules.analysis import two_stage
from rules.analysis.evidence import Evidence
from rules.analysis.two_stage import evidence_from
from rules.protocol import Protocol
from rules.simulation import builtin_scenario, comparators, default_protocol
from rules.simulation.catalogue import changed

ARMS = ("r2", "r6", "r8")


def run(**settings: object) -> dict:
    request = SimulationRequest(trials=COMPARATOR_TRIALS, seed=SEED, **settings).pinned()
    return results_document(request, map(TrialJob(request), range(request.trials)))


def paper(table: str, scenario: str, design: str, *columns: str) -> dict[tuple[str, str], float]:
    rows = (row for row in published(table) if (row["scenario"], row["design"]) == (scenario, design))
    return {(row[columns[0]], row[columns[1]]): float(row[columns[2]]) for row in rows}


def dose_efficacy() -> None:
    """Score each discharge at the total dose, later doses included, while time at risk keeps the dose so far."""

    def mismatched(grid, z, exit_h, discharged, z_at_exit):
        return EfficacyData(grid, z, exit_h, discharged, z[:, -1])

    def row(results: dict) -> list[str]:
        means = [results["estimates"][arm]["efficacy"]["mean"] for arm in ("control", *ARMS)]
        return [f"{value:.1f}" for value in (*means, *(results["decisions"]["graduate"][arm] for arm in ARMS))]

    means = paper("estimates", "1", "dice-rar", "arm", "quantity", "mean_percent")
    rates = paper("decisions", "1", "dice-rar", "outcome", "of", "percent")
    there = [*(means[arm, "efficacy"] for arm in ("control", *ARMS)), *(rates["graduate", arm] for arm in ARMS)]
    rows = [["Dose so far (as built)", *row(simulated("1", "dice-rar", COMPARATOR_TRIALS))]]
    with mock.patch.object(comparators, "EfficacyData", mismatched):
        rows.append(["Total dose", *row(run(scenario="1", design="dice-rar"))])
    rows.append(["Paper", *(f"{value:.1f}" for value in there)])
    header = [*(f"{arm} efficacy" for arm in ("control", *ARMS)), *(f"{arm} graduates" for arm in ARMS)]
    print_table("dice-rar in scenario 1, in percent", ["A discharge is scored at", *header], rows)


def p_superior_unpaired(posterior: EfficacyPosterior) -> Array:
    """P(gain ≥ margin) by regimen, if control's draw and the arm's each pick their model for themselves.

    Draws that pick the same model are still one draw. Those that pick different ones are independent.
    """
    models = list(zip(posterior.weights.values(), posterior.by_model, posterior.at_points, strict=True))
    total = 0.0
    for (arm_weight, arm_joint, arm), (control_weight, control_joint, control) in product(models, models):
        superior = arm.superior
        if control is not arm:
            order = np.argsort(control.control)
            at_most = np.concatenate([[0.0], np.cumsum(control_joint.weights[order])])
            superior = at_most[np.searchsorted(control.control[order], arm.efficacy - posterior.problem.margin)]
        total += arm_weight * control_weight * (superior @ arm_joint.weights)
    return total


def unpaired_evidence(
    protocol: Protocol, toxicity: ToxicityPosterior, efficacy: EfficacyPosterior, assigned: None
) -> Evidence:
    evidence = evidence_from(protocol, toxicity, efficacy, assigned)
    regimens = {
        name: regimen.model_copy(update={"p_superior": float(p)})
        for (name, regimen), p in zip(evidence.regimens.items(), p_superior_unpaired(efficacy), strict=True)
    }
    return replace(evidence, regimens=regimens)


def decisions_on_r2(scenario: str, design: str) -> None:
    """Compare decisions on r2 under other interim timings and pairings of draws, neither of which the paper states.

    This uses the true PK/PD parameters, to save time.
    """
    measures = [("stop_futility", of) for of in (*ARMS, "pses")] + [("graduate", arm) for arm in ARMS]
    there, rows = paper("decisions", scenario, design, "outcome", "of", "percent"), []
    measures = [measure for measure in measures if measure in there]
    document = default_protocol(builtin_scenario(scenario)).model_dump()
    pairings = {"Paired (as built)": evidence_from, "Unpaired": unpaired_evidence}
    for (draws, evidence), every in product(pairings.items(), (40, 20)):
        protocol = Protocol.model_validate(changed(document, {"enrolment": {"interim_every": every}}))
        with mock.patch.object(two_stage, "evidence_from", evidence):
            decisions = run(scenario=scenario, protocol=protocol, design=design, skip_saem=True)["decisions"]
        rows.append([draws, every, *(f"{decisions[outcome][of]:.1f}" for outcome, of in measures)])
    rows.append(["Paper", "", *(f"{there[measure]:.1f}" for measure in measures)])
    header = ["Draws", "Interim every", *map(" ".join, measures)]
    print_table(f"{design} in scenario {scenario}, percent of trials", header, rows)


if __name__ == "__main__":
    decisions_on_r2("4", "prop-rar")
    decisions_on_r2("2", "prop-fixed")
    dose_efficacy()
