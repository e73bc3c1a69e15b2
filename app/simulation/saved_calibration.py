"""Read a finished calibration's folder, whichever release wrote it."""

from pathlib import Path
from typing import Any

from pydantic import ValidationError

from app.simulation.calibrate import calibration_warnings, confirmation_of, settings_document
from app.simulation.calibration_request import CalibrationRequest
from app.simulation.calibration_results import RESULTS, ByScenario, candidate_row
from app.simulation.store import SETTINGS, read_json, refusal
from rules.simulation import true_values
from rules.simulation.calibration import Candidate, Rates
from rules.simulation.calibration_checks import Verdict, null_fault
from rules.simulation.truth import targets_for

_JUDGED_AGAIN = (
    "Release 1.0.0 made this calibration, and its rates are judged here by today's checks. Its analyses may have "
    "differed from today's, and it did not count the arms that stopped for safety before efficacy was judged."
)


def read_calibration(folder: Path) -> dict[str, Any]:
    """Return what `calibration.json` holds, with the keys that release 1.0.0 did not write."""
    results = read_json(folder / RESULTS, "calibration")
    if "verdict" in results:
        return results
    settings = read_json(folder / SETTINGS, "calibration")
    try:
        return _completed(results, CalibrationRequest.model_validate(settings["request"]))
    except (KeyError, TypeError, ValidationError):
        raise refusal(folder, f"has a damaged {RESULTS} or {SETTINGS}; run prop calibrate again") from None


def _completed(results: dict[str, Any], request: CalibrationRequest) -> dict[str, Any]:
    """Release 1.0.0 confirmed thresholds on too few trials and on nulls with no safe arm, so it is judged again."""
    protocol, truths = request.protocol, {}
    for scenario in (*request.null, *request.alternative):
        truth = true_values(protocol, scenario)
        truths[scenario.name] = truth, targets_for(protocol, scenario, truth)
    verdict, reasons = Verdict.NO_CANDIDATE, []
    if fresh := results["confirmation"]:
        confirmation = confirmation_of(request, *_measured(fresh["calibrated"]))
        faults = {each.name: null_fault(protocol, *truths[each.name]) for each in request.null}
        reasons = [f"Scenario {name} {fault}." for name, fault in faults.items() if fault]
        verdict = Verdict.NOT_CONFIRMED if reasons or not results["confirmed"] else confirmation.verdict
        reasons += confirmation.reasons
        fresh = fresh | {key: candidate_row(*_measured(fresh[key])) for key in ("calibrated", "uncalibrated")}
    return (settings_document(request, truths) | results) | {
        "search": [candidate_row(*_measured(row)) for row in results["search"]],
        "curve": None,
        "confirmation": fresh,
        "confirmed": verdict is Verdict.CONFIRMED,
        "verdict": verdict.value,
        "reasons": reasons,
        "notes": [*reasons, _JUDGED_AGAIN, *results["notes"], *calibration_warnings(request)],
    }


def _measured(row: dict[str, Any]) -> tuple[Candidate, ByScenario, ByScenario]:
    """A row gives one rate for each scenario: false graduation under a null, and else power."""

    def rates(found: dict[str, Any]) -> Rates:
        share = round(found["percent"] / 100 * found["trials"]) / found["trials"]
        return Rates(found["trials"], 0, share, share, found["sample_size"])

    null, others = ({name: rates(each) for name, each in row[key].items()} for key in ("false_graduation", "power"))
    return Candidate(row["maximum"], row["futility_probability"], row["graduate_probability"]), null, others
