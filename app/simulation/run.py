"""Run a simulation into a folder, or resume it, and read one back."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from app.intake.checks.acute_period import acute_period_notes
from app.intake.protocols import read_document
from app.simulation.jobs import TrialJob
from app.simulation.pool import Pool
from app.simulation.request import SimulationRequest
from app.simulation.software import software
from app.simulation.store import FORMAT_VERSION, SETTINGS, TrialLog, claim, read_json, refusal, write_file, write_json
from app.simulation.trials_csv import write_trials_csv
from reports.design import design_report
from rules.protocol import Protocol
from rules.simulation.compatibility import pairing_notes
from rules.simulation.operating_characteristics import summarise
from rules.simulation.trial_result import TrialResult
from rules.simulation.truth import Truth, target_notes, targets_for, true_values

RESULTS, TRIALS_CSV, REPORT_HTML, REPORT_PDF = "results.json", "trials.csv", "report.html", "report.pdf"
_LOG = "trials.jsonl"
_RESULT_KEYS = ("scenario", "design", "trials", "decisions", "estimates", "mcse", "truth", "targets", "protocol")
SKIP_SAEM_LABEL = "SAEM was skipped: each analysis was given the true PK/PD parameters, which a real trial never has."


def run_simulation(
    request: SimulationRequest,
    out_dir: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: Callable[[int, int], None] | None = None,
    *,
    report: bool = True,
) -> dict[str, Any]:
    """Run the trials that `out_dir` lacks, write the result files, and return what `results.json` holds.

    `workers` defaults to one per core; a single one runs in this process. `on_progress(done, total)` may raise, which
    stops the run and leaves it ready to resume. A folder that holds another run raises `InvalidInputError`.
    """
    request, out_dir = request.pinned(), Path(out_dir)
    if report:
        from reports.rendering import require_libraries  # workers import this module, and render nothing

        require_libraries()
    outputs = (_LOG, RESULTS, TRIALS_CSV, REPORT_HTML, REPORT_PDF)
    with Pool(workers, scheduler) as pool, claim(out_dir, "simulation", request.model_dump(mode="json"), outputs):
        log = TrialLog(out_dir / _LOG)
        if len(log) < request.trials:
            # Results for fewer trials would no longer match the settings.
            for name in outputs[1:]:
                (out_dir / name).unlink(missing_ok=True)
        log.fill(TrialJob(request), request.trials, pool, on_progress)
        results = results_document(request, log.entries(TrialResult))
        write_json(out_dir / RESULTS, results)
        write_trials_csv(out_dir / TRIALS_CSV, _as_run(request), list(results["pkpd"]), log.entries(TrialResult))
        if report:
            _write_report([results], out_dir)
    return results


def request_notes(request: SimulationRequest) -> list[str]:
    """Return the caveats about a simulation that are known before any trial runs."""
    protocol = request.chosen_protocol
    return [
        *acute_period_notes(protocol),
        *request.chosen_design.notes(protocol),
        *pairing_notes(protocol, request.scenario),
    ]


def results_document(
    request: SimulationRequest, trials: Iterable[TrialResult], truth: Truth | None = None
) -> dict[str, Any]:
    protocol, scenario = _as_run(request), request.scenario
    truth = truth or true_values(protocol, scenario)
    # The right decisions are the same for every design, even one that cannot add an arm.
    targets = targets_for(request.chosen_protocol, scenario, truth)
    summary = summarise(trials, protocol, scenario, truth, targets)
    notes = [*request_notes(request), *target_notes(targets, truth)]
    if request.skip_saem:
        notes.insert(0, SKIP_SAEM_LABEL)
    if failed := summary["failed_trials"]:
        notes.insert(0, f"{failed} of {summary['trials']} trials failed. Every rate is among the others.")
    return {
        "kind": "simulation",
        "format_version": FORMAT_VERSION,
        "scenario": scenario.name,
        "description": scenario.description,
        "design": request.chosen_design.value,
        "seed": request.seed,
        "effort": request.effort.value,
        "skip_saem": request.skip_saem,
        "notes": notes,
        **summary,
        "targets": targets.model_dump(mode="json"),
        "targets_from": "scenario" if scenario.targets else "truth",
        "truth": {
            arm: {quantity: round(100 * p, 3) for quantity, p in found.items()}
            for arm, found in truth.probabilities.items()
        },
        "unsafe_regimens": list(truth.unsafe),
        "protocol": protocol.model_dump(mode="json"),
        "software": software(),
    }


def write_comparison(results: list[dict[str, Any]], out_dir: Path) -> None:
    """Write one design report on several simulations. It never replaces the report of another simulation."""
    if (out_dir / RESULTS).exists() and results != [read_results(out_dir)]:
        raise refusal(out_dir, "holds a simulation with its own report; choose another folder")
    try:
        out_dir.mkdir(parents=True, exist_ok=True)
        _write_report(results, out_dir)
    except OSError as error:
        raise refusal(out_dir, f"cannot be written to ({error.strerror})") from None


def _write_report(results: list[dict[str, Any]], out_dir: Path) -> None:
    html, pdf = design_report(results)
    write_file(out_dir / REPORT_HTML, html)
    write_file(out_dir / REPORT_PDF, pdf)


def read_results(source: Path | str) -> dict[str, Any]:
    """Read a simulation's results from its folder, or from a file that holds its JSON."""
    source = Path(source)
    path = source / RESULTS if source.is_dir() else source
    results = read_json(path, "simulation")
    if missing := [key for key in _RESULT_KEYS if key not in results]:
        raise refusal(path, f"is not a simulation's results: it lacks {', '.join(missing)}")
    return results


def read_request(folder: Path) -> SimulationRequest:
    settings = read_json(folder / SETTINGS, "simulation")
    return read_document(settings.get("request", {}), str(folder / SETTINGS), SimulationRequest)


def read_trials(folder: Path, indices: range | None = None) -> Iterator[TrialResult]:
    """The trials finished so far, in order."""
    return TrialLog(folder / _LOG).entries(TrialResult, indices)


def _as_run(request: SimulationRequest) -> Protocol:
    return request.chosen_design.applied_to(request.chosen_protocol)
