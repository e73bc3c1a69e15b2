"""Type I error and other error rates under five scenarios that the paper did not test, and under scenario 1."""

from benchmarks.simulations import failures, simulated
from benchmarks.tables import conclude, print_table
from reports.design.tables import with_error

TRIALS = 500
MEASURES = {
    "Any graduation": ("any_graduation",),
    "Any wrong graduation": ("decisions", "graduate", "pis"),
    "r6 graduates": ("decisions", "graduate", "r6"),
    "r6 futile": ("decisions", "stop_futility", "r6"),
    "Any safety stop": ("decisions", "stop_safety", "pis"),
    "r6 efficacy covered": ("estimates", "r6", "efficacy", "coverage"),
    "Patients": ("sample_size",),
}


def main() -> None:
    runs = {name: simulated(name, trials=TRIALS) for name in ("null", "lethal", "drift", "confounded", "messy")}
    runs["1"] = simulated("1")
    rows = [
        [name, results["trials"], results["failed_trials"], *(with_error(results, *path) for path in MEASURES.values())]
        for name, results in runs.items()
    ]
    print_table("prop-rar: percent of trials (Monte Carlo error)", ["Scenario", "Trials", "Failed", *MEASURES], rows)
    misses = failures(*runs.values())
    if runs["lethal"]["any_graduation"] >= runs["null"]["any_graduation"]:
        misses.append("arms graduate no less often under lethal than under null")
    conclude(misses)


if __name__ == "__main__":
    main()
