"""Whether quadrature and NUTS agree on the competing-risks model, in 20 simulated trials with extremes among them."""

from dataclasses import replace

from benchmarks.simulations import SEED, per_trial
from benchmarks.tables import conclude, print_table
from models.effort import Effort
from rules.analysis.evidence import Options
from rules.analysis.run import analyse
from rules.cut import at_cut
from rules.protocol import Protocol
from rules.simulation import builtin_scenario, default_protocol, simulate_trial

ORDINARY = ("icu-works", "icu-confounded", "lethal", "icu-stopped")
# The name, the scenario and the number of patients.
CASES = [
    ("No deaths", "1", 40),
    ("No discharges", "lethal", 24),
    *((ORDINARY[k % 4], ORDINARY[k % 4], (12, 24, 40)[k % 3]) for k in range(16)),
    ("80 patients", "icu-confounded", 80),
    ("1,000 patients", "icu-works", 1000),
]
KINDS = {"Mean": ("efficacy", "mortality"), "Probability": ("p_superior",), "Model weight": ("pd", "exposure")}


def protocol_for(scenario: str, patients: int) -> Protocol:
    """The paper's protocol with competing risks and one interim, and with a severity score where there is one."""
    tree = default_protocol(builtin_scenario("1")).model_dump()
    score = default_protocol(builtin_scenario(scenario)).efficacy.adjusted_covariates
    tree["enrolment"] |= {"maximum": patients, "interim_every": patients // 2}
    tree["efficacy"] |= {"model": "competing_risks", "adjust_for": ["calendar_time", *score]}
    tree["efficacy"] |= {
        "graduate_probability": 1,
        "futility_probability": 0,
        "margin": 0.1 if patients < 1000 else 0.2,
    }
    return Protocol.model_validate(tree)


def cross_check(index: int) -> dict:
    name, scenario, patients = CASES[index]
    trial = simulate_trial(protocol_for(scenario, patients), builtin_scenario(scenario), "prop-fixed", SEED, index)
    data, final = trial.data, trial.analyses[-1]
    if name == "No discharges":
        data = replace(data, outcomes=tuple(replace(outcome, discharged_at=None) for outcome in data.outcomes))
    options = replace(Options.bare(Effort.FULL), cross_check=True)
    analysis = analyse(trial.protocol, at_cut(data, final.cut), trial.histories[-1], final.kind, index, options)
    counts = [sum(getattr(arm, key) for arm in analysis.arms.values()) for key in ("n", "discharges", "deaths")]
    return analysis.cross_check.model_dump() | {"counts": counts}


def main() -> None:
    rows, misses = [], []
    for (name, _, _), check in zip(
        CASES, per_trial("competing_risks", "engines", cross_check, len(CASES)), strict=True
    ):
        gaps = [
            max(abs(c["quadrature"] - c["nuts"]) for c in check["comparisons"] if c["quantity"].endswith(keys))
            for keys in KINDS.values()
        ]
        r_hat = max(health["r_hat"] for health in check["samplers"].values())
        rows.append([name, *check["counts"], *(f"{value:.3f}" for value in (*gaps, r_hat))])
        misses += [f"{name}: {failure}" for failure in check["failures"]]
    header = ["Trial", "Patients", "Discharges", "Deaths", *KINDS, "R-hat"]
    print_table("The largest differences between the engines, over both analyses", header, rows)
    conclude(misses)


if __name__ == "__main__":
    main()
