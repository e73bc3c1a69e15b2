"""The cost of a simulated trial under competing risks against the Weibull model, and how it grows with the patients."""

import time

from benchmarks.tables import conclude, print_table
from rules.protocol import Protocol
from rules.simulation import builtin_scenario, default_protocol, simulate_trial

SCENARIO = builtin_scenario("1")
MOST_AGAINST_WEIBULL, MOST_FOR_TEN_TIMES = 2, 12


def protocol_with(model: str, patients: int) -> Protocol:
    """No arm graduates or is futile, so that every trial reaches its full size under either model."""
    tree = default_protocol(SCENARIO).model_dump()
    tree["enrolment"] |= {"maximum": patients, "interim_every": patients // 2, "minimum_per_arm": patients}
    tree["efficacy"] |= {"model": model, "futility_probability": 0}
    tree["efficacy"]["adjust_for"] = ["calendar_time"] if model == "competing_risks" else []
    return Protocol.model_validate(tree)


def cpu_seconds(protocol: Protocol, trials: int) -> float:
    started = time.process_time()
    for index in range(trials):
        simulate_trial(protocol, SCENARIO, "prop-rar", 1, index)
    return (time.process_time() - started) / trials


def main(trials: int = 30) -> None:
    protocols = protocol_with("weibull", 80), protocol_with("competing_risks", 80)
    for protocol in protocols:
        cpu_seconds(protocol, 1)
    weibull, competing = (cpu_seconds(protocol, trials) for protocol in protocols)
    large = cpu_seconds(protocol_with("competing_risks", 800), trials // 5)
    rows = [
        ["Weibull, 80 patients", weibull, "", ""],
        ["Competing risks, 80 patients", competing, competing / weibull, MOST_AGAINST_WEIBULL],
        ["Competing risks, 800 patients", large, large / competing, MOST_FOR_TEN_TIMES],
    ]
    print_table("One simulated trial of scenario 1", ["Model", "CPU seconds", "Times the row above", "Limit"], rows)
    conclude([f"{name} costs {ratio:.1f} times the row above" for name, _, ratio, limit in rows[1:] if ratio > limit])


if __name__ == "__main__":
    main()
