"""The simulator's numerical effort against a live analysis's, on the same patients."""

import math

from app.simulation import read_trials
from benchmarks.simulations import events, simulation_folder
from benchmarks.tables import conclude, print_table

# Between them these have saturable elimination, every kind of decision, and added arms.
PAIRS = {"1": 150, "2": 20, "5": 80}


def main() -> None:
    rows, misses = [], []
    for name, count in PAIRS.items():
        quick = list(read_trials(simulation_folder(name), range(count)))
        full = list(read_trials(simulation_folder(name, trials=count, effort="full")))
        misses += [f"a trial of scenario {name} failed"] * any(trial.error for trial in quick + full)
        pairs = [(set(events(a)), set(events(b))) for a, b in zip(quick, full, strict=True)]
        moves = []
        for event in sorted({event for pair in pairs for side in pair for event in side}):
            in_quick, in_full = (sum(event in pair[side] for pair in pairs) for side in (0, 1))
            rate = (in_quick + in_full) / (2 * count)
            # A rate cannot be measured more finely than one trial.
            error = max(math.sqrt(count * rate * (1 - rate)), 1)
            moves.append(
                (abs(in_quick - in_full) / error, event, *(100 * n / count for n in (in_quick, in_full, error)))
            )
        misses += [f"scenario {name}, {event}: moved by {size:.1f} errors" for size, event, *_ in moves if size > 1]
        _, event, *figures = max(moves)
        same = sum(a == b for a, b in pairs)
        rows.append([name, count, same, len(moves), event, *(f"{figure:.1f}" for figure in figures)])
    header = ["Scenario", "Pairs", "Same decisions", "Rates", "Moved most", "Quick, %", "Full, %", "Monte Carlo error"]
    print_table("Quick against full effort", header, rows)
    conclude(misses)


if __name__ == "__main__":
    main()
