"""Expected standard errors against PopED and simulated fits, and what fewer, optimised samples cost in decisions."""

import math
from datetime import timedelta
from functools import partial

import numpy as np

from app.intake.protocols import read_protocol
from app.reference import EXAMPLE_FOLDER
from app.simulation import SimulationRequest, read_trials, run_simulation
from app.simulation.sources import load_scenario
from benchmarks.simulations import SEED, events, per_trial, simulation_folder
from benchmarks.tables import conclude, print_table
from models.effort import Effort
from models.pkpd.fit import fit
from rules.analysis.subjects import subjects
from rules.cut import at_cut
from rules.design.optimal_times import Choice, grid_h, optimised_precision
from rules.design.planned_study import PlannedStudy
from rules.design.sampling import sampling_precision
from rules.follow_up import courses
from rules.protocol import CONTROL, Protocol
from rules.simulation import Cohort, Scenario, builtin_scenario, default_protocol
from rules.simulation.scenario import Conduct, TrueDeaths, TrueToxicity
from tests.support.folders import study_folder
from tests.support.sampling import POPED_IN_EQUATIONS, POPED_PATIENTS, POPED_PKPD, POPED_RSE, protocol_with

FITS = TRIALS = 300
PATIENTS = 60
# The SD of 300 estimates is known to 4%. Linearisation is held to this only where it promises an RSE under 20%.
TOLERANCE, WELL_ESTIMATED = 0.25, 20


def against_poped() -> list[str]:
    found = [
        sampling_precision(protocol_with(pkpd), POPED_PATIENTS)["rse"] for pkpd in (POPED_PKPD, POPED_IN_EQUATIONS)
    ]
    rows = [[name, rse, *(each[name] for each in found)] for name, rse in POPED_RSE.items()]
    print_table("RSE against PopED, %", ["Parameter", "PopED", "Built in", "In equations"], rows)
    return [f"{name} is over 3% from PopED" for name, rse, *ours in rows if any(abs(x / rse - 1) > 0.03 for x in ours)]


def one_fit(protocol: Protocol, scenario: Scenario, controls: int, index: int) -> dict[str, float]:
    """Fit the simulator's patients, who here complete every dose and sample, as the linearisation assumes."""
    regimens = {name: one.model_copy(update={"stop_at_discharge": False}) for name, one in protocol.regimens.items()}
    protocol = protocol.model_copy(update={"regimens": regimens})
    harmless = {"toxicity": TrueToxicity(alpha0=-100, alpha1=0, alpha2=-100), "deaths": TrueDeaths()}
    cohort = Cohort(protocol, scenario.model_copy(update=harmless | {"conduct": Conduct()}), SEED, trial_index=index)
    arms = [*protocol.starting_regimens * (PATIENTS // len(protocol.starting_regimens)), *[CONTROL] * controls]
    data = at_cut(cohort.records_of(dict(enumerate(arms))), cohort.arrival(len(arms)) + timedelta(days=400))
    fitted = subjects(protocol, courses(protocol, data))
    pkpd = protocol.pkpd
    result = fit(pkpd.model, fitted, pkpd.initial, index, Effort.QUICK, standard_errors=False, likelihood=False)
    return dict(result.population.values) | {"converged": result.summary.converged}


def against_fits(label: str, protocol: Protocol, scenario: Scenario) -> list[str]:
    expected = sampling_precision(protocol, PATIENTS, scenario)
    study = partial(one_fit, protocol, scenario, round(expected["controls"]))
    fits, rows = per_trial("sampling", label.replace(" ", "_"), study, FITS), []
    for name, rse in expected["rse"].items():
        relative = 100 * np.array([each[name] for each in fits]) / expected["values"][name]
        rows.append([name, rse, relative.std(ddof=1), relative.std(ddof=1) / rse, relative.mean() - 100])
    title = f"{label}: {len(fits)} fits of {PATIENTS} dosed patients, {sum(f['converged'] for f in fits)} converged"
    print_table(title, ["Parameter", "Expected RSE, %", "SD of the fits, %", "Ratio", "Bias, %"], rows)
    return [
        f"{label}: the fits of {name} spread {ratio:.2f} times as much as expected"
        for name, rse, _, ratio, _ in rows
        if rse < WELL_ESTIMATED and abs(ratio - 1) > TOLERANCE
    ]


def with_four_samples(protocol: Protocol, scenario: Scenario) -> Protocol:
    """Take the times that `prop sampling --optimise --samples 4` proposes."""
    study = PlannedStudy(protocol, scenario)
    choices = {name: Choice(4, grid_h([(0, max(times_h))], 0.5)) for name, times_h in study.schedule.items()}
    best = optimised_precision(study, PATIENTS, choices)["optimised"]
    print(f"\nFour optimised samples of each kind: {best['sampling_h']}, with {best['efficiency']:.0f}% D-efficiency.")
    times = {f"{name}_sampling_h": times_h for name, times_h in best["sampling_h"].items()}
    document = protocol.model_dump(mode="json", exclude_unset=True)
    return Protocol.model_validate(document | {"pkpd": document["pkpd"] | times})


def in_decisions(name: str, protocol: Protocol) -> list[str]:
    """Compare whole trials on the same patients. A difference's error comes from the pairs that disagree."""
    if not ((folder := study_folder(f"sampling_four_{name}")) / "trials.csv").exists():
        request = SimulationRequest(scenario=name, protocol=protocol, trials=TRIALS, seed=SEED)
        run_simulation(request, folder, report=False)
    ten, four = (list(read_trials(each)) for each in (simulation_folder(name, trials=TRIALS), folder))
    pairs, rows = [(set(events(a)), set(events(b))) for a, b in zip(ten, four, strict=True)], []
    for event in sorted({event for pair in pairs for side in pair for event in side}):
        a, b = (100 * np.array([event in pair[side] for pair in pairs]) for side in (0, 1))
        rows.append([event, a.mean(), b.mean(), (b - a).mean(), (b - a).std(ddof=1) / math.sqrt(TRIALS)])
    unconverged = " and ".join(
        f"{sum(t.unconverged_fits for t in trials)} of {sum(t.analyses for t in trials)}" for trials in (ten, four)
    )
    same = sum(a == b for a, b in pairs)
    title = f"Scenario {name}: {same} of {TRIALS} pairs decided alike; {unconverged} fits did not converge"
    print_table(title, ["Decision", "Ten, %", "Four, %", "Difference", "Its Monte Carlo error"], rows)
    rows = [
        [
            value,
            *(100 * np.std([t.pkpd[value].estimate for t in each if t.pkpd], ddof=1) / true for each in (ten, four)),
        ]
        for value, true in builtin_scenario(name).pkpd.values.items()
    ]
    print_table(f"Scenario {name}: SD of the final fits of those trials, %", ["Parameter", "Ten", "Four"], rows)
    return [f"a trial of scenario {name} failed"] * any(trial.error for trial in ten + four)


def main() -> None:
    scenario = builtin_scenario("1")
    ten = default_protocol(scenario)
    misses = against_poped() + against_fits("The paper's ten samples", ten, scenario)
    four = with_four_samples(ten, scenario)
    misses += against_fits("Four optimised samples", four, scenario)
    # This model has what the paper's lacks: equations, Student residuals, censoring, controls and a covariate.
    # The scenario's residuals are normal. They are made Student's, since the information takes the model to be right.
    example = read_protocol((EXAMPLE_FOLDER / "protocol.yaml").read_bytes())
    works = load_scenario(str(EXAMPLE_FOLDER / "works.yaml"))
    works = works.model_copy(update={"pkpd": works.pkpd.model_copy(update={"residuals": "student"})})
    misses += against_fits("The worked example", example, works)
    conclude(misses + in_decisions("1", four) + in_decisions("3", four))


if __name__ == "__main__":
    main()
