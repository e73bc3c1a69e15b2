"""The paper's simulation study, for each scenario under each design. Arguments select designs."""

import json
import subprocess
import sys
from typing import Any

from benchmarks.simulations import COMPARATOR_TRIALS, TRIALS, failures, published, simulated
from benchmarks.tables import conclude, print_table
from reports.design.tables import DECISIONS, value_at
from rules.simulation import Design
from tests.support.folders import SHARED

MOST_MISSES = 5
SHOWN_ARMS = ("r2", "r6", "r8")


def beside(here: float | None, there: str | None) -> str:
    return "" if there is None else f"{here or 0:.1f} / {float(there):.1f}"


def print_decisions(design: Design, runs: dict[str, dict[str, Any]]) -> None:
    paper = {
        (r["scenario"], r["outcome"], r["of"]): r["percent"] for r in published("decisions") if r["design"] == design
    }
    measures = [(outcome, of) for outcome in DECISIONS for of in (*SHOWN_ARMS, "pses", "pcs", "pis")]
    measures[3:3] = [("graduate", "r3"), ("graduate", "r9")]
    measures += [("added", "r3"), ("added", "r5"), ("added", "r9"), ("pd_model_preferred", "")]
    rows = []
    for outcome, of in measures:
        path = ("decisions", outcome, of) if of else (outcome,)
        cells = [beside(value_at(results, *path), paper.get((name, outcome, of))) for name, results in runs.items()]
        rows += [[f"{outcome} {of}".strip(), *cells]] * any(cells)
    print_table(f"{design}: percent of trials, here / paper", ["Scenario", *runs], rows)


def print_estimates(design: Design, runs: dict[str, dict[str, Any]]) -> None:
    paper = {(r["scenario"], r["arm"], r["quantity"]): r for r in published("estimates") if r["design"] == design}
    shown = dict.fromkeys(key[1:] for key in paper if key[1] in ("control", *SHOWN_ARMS))
    for statistic in ("mean", "coverage"):
        rows = [
            [f"{arm} {quantity}"]
            + [
                beside(
                    results["estimates"][arm][quantity][statistic], paper[name, arm, quantity][f"{statistic}_percent"]
                )
                for name, results in runs.items()
            ]
            for arm, quantity in shown
        ]
        print_table(f"{design}: {statistic} of the final estimates, here / paper", ["Scenario", *runs], rows)


def compare(design: Design, runs: dict[str, dict[str, Any]]) -> list[str]:
    """Return the results that the comparison tool finds outside its tolerances."""
    rows, misses = [], []
    for name, results in runs.items():
        command = [sys.executable, SHARED / "tools" / "compare.py", "simulation", name, design]
        answer = subprocess.run(command, input=json.dumps(results), capture_output=True, text=True)
        if not answer.stdout.rstrip().endswith("values agree"):
            raise RuntimeError(f"compare.py gave no verdict on scenario {name}: {answer.stdout}{answer.stderr}")
        *wrong, verdict = answer.stdout.splitlines()
        rows.append([name, results["trials"], results["failed_trials"], verdict, "; ".join(wrong)])
        misses += wrong
    print_table(f"{design}: compare.py", ["Scenario", "Trials", "Failed", "Verdict", "Outside tolerance"], rows)
    return [f"{design} has {len(misses)} values outside tolerance"] * (len(misses) > MOST_MISSES)


def main(*designs: str) -> None:
    tabulated, misses = {(row["design"], row["scenario"]) for row in published("decisions")}, []
    for design in map(Design, designs or Design):
        trials = TRIALS if design.fits_pkpd else COMPARATOR_TRIALS
        runs = {name: simulated(name, design, trials) for name in "123456" if (design, name) in tabulated}
        misses += failures(*runs.values())
        print_decisions(design, runs)
        print_estimates(design, runs)
        if design.fits_pkpd:
            misses += compare(design, runs)
    conclude(misses)


if __name__ == "__main__":
    main(*sys.argv[1:])
