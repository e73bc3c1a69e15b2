"""Bias and coverage of the population values at the final analysis of whole simulated trials, beside the paper's."""

import math

from benchmarks.simulations import failures, published, simulated
from benchmarks.tables import conclude, print_table

LEAST_COVERAGE, MOST_BIAS, PAPER_TRIALS = 91.0, 8.0, 1000


def main() -> None:
    paper = {(r["scenario"], r["parameter"]): r for r in published("pkpd_parameters") if r["design"] == "prop-rar"}
    misses = []
    for scenario in ("1", "2"):
        results, rows = simulated(scenario), []
        misses += failures(results)
        for name, here in results["pkpd"].items():
            there, where = paper[scenario, name], f"{name} in scenario {scenario}"
            bias, coverage, their_coverage = here["relative_bias"], here["coverage"], float(there["coverage_percent"])
            their_bias = 100 * float(there["bias"]) / (float(there["estimate"]) - float(there["bias"]))
            rows.append(
                [
                    name,
                    here["truth"],
                    f"{bias:+.1f} / {their_bias:+.1f}",
                    f"{here['se']:.3f} / {there['se']}",
                    f"{results['mcse']['pkpd'][name]['estimate'] * math.sqrt(results['trials']):.3f}",
                    f"{coverage:.1f} / {their_coverage:.1f}",
                ]
            )
            if name.startswith("omega_"):
                error = math.sqrt(their_coverage * (100 - their_coverage) * (1 / results["trials"] + 1 / PAPER_TRIALS))
                if name != "omega_ka" and coverage < their_coverage - 2 * error:
                    misses.append(f"{where} is covered less often than in the paper")
            elif not name.startswith(("pk_", "pd_")):
                misses += [f"{where} is covered {coverage:.1f}% of the time"] * (coverage < LEAST_COVERAGE)
                misses += [f"{where} is biased by {bias:.1f}%"] * (abs(bias) > MOST_BIAS)
        header = ["Value", "Truth", "Bias, %", "Mean SE", "SD of estimates here", "Coverage, %"]
        print_table(f"Scenario {scenario}, {results['trials']} trials: here / paper", header, rows)
    conclude(misses)


if __name__ == "__main__":
    main()
