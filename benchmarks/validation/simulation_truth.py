"""The scenarios' true toxicity and efficacy, against the paper's."""

from benchmarks.simulations import published
from benchmarks.tables import conclude, print_table
from rules.simulation import builtin_scenario, default_protocol, true_values

# The paper prints rounded inputs. Its rounding of the toxicity reference x* alone moves one value by 0.5 points.
TOLERANCE_POINTS = 0.4


def main() -> None:
    paper, rows, misses = published("truth"), [], []
    for name in "123456":
        scenario = builtin_scenario(name)
        truth = true_values(default_protocol(scenario), scenario).probabilities
        values = [
            (f"{row['arm']} {row['quantity']}", 100 * truth[row["arm"]][row["quantity"]], float(row["percent"]))
            for row in paper
            if row["scenario"] == name
        ]
        outside = [value for value in values if abs(value[1] - value[2]) > TOLERANCE_POINTS]
        what, here, there = max(values, key=lambda value: abs(value[1] - value[2]))
        rows.append([name, f"{len(values) - len(outside)} of {len(values)}", what, f"{here:.2f}", f"{there:.1f}"])
        # The paper's truth for scenario 6 contradicts its own results there, so that one is only shown.
        if name != "6":
            misses += [f"scenario {name}, {what}: {here:.2f} against {there}" for what, here, there in outside]
    header = ["Scenario", f"Within {TOLERANCE_POINTS} points", "Furthest", "Here, %", "Paper, %"]
    print_table("True values", header, rows)
    conclude(misses)


if __name__ == "__main__":
    main()
