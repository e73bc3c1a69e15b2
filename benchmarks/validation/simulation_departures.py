"""Two experiments on where this simulator departs from the paper. Neither changes the engine, or has a target."""

from unittest import mock

from app.simulation import SimulationRequest
from app.simulation.jobs import TrialJob
from app.simulation.run import results_document
from benchmarks.simulations import COMPARATOR_TRIALS, SEED, published, simulated
from benchmarks.tables import print_table
from models.efficacy import EfficacyData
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


def interim_size() -> None:
    """The paper does not say how often it looked. This uses the true PK/PD parameters, to save time."""
    measures = [*(("stop_futility", of) for of in (*ARMS, "pses")), *(("graduate", arm) for arm in ARMS)]
    there, rows = paper("decisions", "4", "prop-rar", "outcome", "of", "percent"), []
    document = default_protocol(builtin_scenario("4")).model_dump()
    for every in (40, 20):
        protocol = Protocol.model_validate(changed(document, {"enrolment": {"interim_every": every}}))
        decisions = run(scenario="4", protocol=protocol, skip_saem=True)["decisions"]
        rows.append([every, *(f"{decisions[outcome][of]:.1f}" for outcome, of in measures)])
    rows.append(["Paper", *(f"{there[measure]:.1f}" for measure in measures)])
    print_table("prop-rar in scenario 4, percent of trials", ["Interim every", *map(" ".join, measures)], rows)


if __name__ == "__main__":
    interim_size()
    dose_efficacy()
