"""The cost of a simulated trial with safety monitoring, and with alerts, against that of a plain one."""

import time
from dataclasses import replace

from benchmarks.tables import conclude, print_table
from rules.analysis.evidence import Options
from rules.protocol import Monitoring
from rules.simulation import builtin_scenario, default_protocol, simulate_trial

SCENARIOS = ("1", "3", "messy")
TRIALS = 15
MOST_TIMES = 4


def cpu_seconds(name: str) -> list[float]:
    """Time a plain trial, one with monitoring and one with alerts. They take turns, so that load falls on all alike."""
    scenario = builtin_scenario(name)
    plain, bare = default_protocol(scenario), replace(Options.bare(), alerts=False)
    monitored = plain.model_copy(update={"monitoring": Monitoring(each_event=True)})
    variants = [(plain, bare), (monitored, bare), (plain, Options.bare())]
    totals = [0.0] * len(variants)
    for index in range(TRIALS + 1):
        for place, (protocol, options) in enumerate(variants):
            started = time.process_time()
            simulate_trial(protocol, scenario, "prop-rar", 1, index, options)
            # The first round loads the compiled code.
            totals[place] += (time.process_time() - started) / TRIALS if index else 0.0
    return totals


def main() -> None:
    costs = {name: cpu_seconds(name) for name in SCENARIOS}
    rows = [[name, plain, monitored / plain, alerted / plain] for name, (plain, monitored, alerted) in costs.items()]
    header = ["Scenario", "CPU seconds a plain trial", f"With monitoring, times (limit {MOST_TIMES})", "With alerts"]
    print_table(f"Safety monitoring and alerts, on {TRIALS} trials each", header, rows)
    conclude(
        [f"monitoring costs {row[2]:.1f} times as much in scenario {row[0]}" for row in rows if row[2] > MOST_TIMES]
    )


if __name__ == "__main__":
    main()
