"""Calibrate the paper's protocol to 2.5% false graduation, and check that rate on 2,000 fresh null trials.

The search skips SAEM, which halves the study's cost. The fresh trials use the real engine.
"""

import math

from app.simulation.calibrate import run_calibration
from app.simulation.calibration_request import CalibrationRequest
from benchmarks.simulations import SEED
from benchmarks.tables import conclude, print_table
from rules.simulation import builtin_scenario, default_protocol
from tests.support.folders import study_folder

RATE = 0.025


def main() -> None:
    protocol = default_protocol(builtin_scenario("1"))
    request = CalibrationRequest(
        protocol=protocol,
        null=["null"],
        alternative=["1"],
        false_graduation=RATE,
        null_trials=2000,
        alternative_trials=300,
        seed=SEED,
        skip_saem=True,
    )
    results = run_calibration(request, study_folder("calibration"))
    if not (fresh := results["confirmation"]):
        conclude(["no thresholds hold the rate"])
    labelled = [("search", row) for row in results["search"]]
    labelled += [(f"fresh, {name}", fresh[name]) for name in ("calibrated", "uncalibrated")]
    shown = "{percent:.2f} ({mcse:.2f}) of {trials}".format_map
    rows = [
        [
            *(label, row["futility_probability"], row["graduate_probability"]),
            *(shown(row["false_graduation"]["null"]), shown(row["power"]["1"]), row["power"]["1"]["sample_size"]),
        ]
        for label, row in labelled
    ]
    header = ["Trials", "Futile below", "Graduate at", "False graduation, %", "Power in scenario 1, %", "Patients"]
    print_table("Calibration (Monte Carlo error)", header, rows)

    found, misses = fresh["calibrated"]["false_graduation"]["null"], []
    reach = 196 * math.sqrt(RATE * (1 - RATE) / found["trials"])
    if abs(found["percent"] - 100 * RATE) > reach:
        misses.append(f"false graduation is {found['percent']}%, outside {100 * RATE} ± {reach:.2f}")
    if results["failed_trials"]:
        misses.append(f"{results['failed_trials']} trials failed")
    conclude(misses)


if __name__ == "__main__":
    main()
