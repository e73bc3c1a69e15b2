"""Calibrate a design's type I error: search under the null scenarios, compare power, and confirm on fresh seeds."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from app.problems import InvalidInputError, Problem
from app.simulation.calibration_request import CalibrationRequest
from app.simulation.calibration_results import RESULTS as RESULTS
from app.simulation.calibration_results import (
    ByScenario,
    candidate_row,
    protocol_text,
    scenario_summary,
    threshold_curve,
)
from app.simulation.jobs import SweepJob
from app.simulation.pool import Pool
from app.simulation.request import SimulationRequest, named_scenario
from app.simulation.run import REPORT_HTML, REPORT_PDF, request_notes
from app.simulation.software import software
from app.simulation.sources import scenario_yaml
from app.simulation.store import FORMAT_VERSION, TrialLog, claim, write_file, write_json
from reports.errors import MissingLibraryError
from rules.protocol import Protocol
from rules.simulation import BUILTIN_SCENARIOS, Scenario, Truth, true_values
from rules.simulation.calibration import Candidate, Rates, Sweep, loosest_that_hold, most_powerful, rates
from rules.simulation.calibration_checks import (
    Confirmation,
    Verdict,
    is_untested,
    mean_power,
    most_patients_on_an_arm,
    null_fault,
    untested_text,
    worst_null,
)
from rules.simulation.exact_rates import trials_for_error_rate, trials_for_power
from rules.simulation.scenario import Targets
from rules.simulation.truth import target_notes, targets_for
from rules.wording import listed

PROTOCOL, SCENARIOS = "protocol.yaml", "scenarios"
Progress = Callable[[str, int, int], None]
Truths = dict[str, tuple[Truth, Targets]]
_PURPOSES = {"null": "place the threshold well", "confirm": "confirm the rate", "alternative": "measure power well"}
_NO_ICU = (
    "No null scenario has deaths in the ICU, so the rate may not hold in one. Deaths, severity and stopped dosing can "
    "each make an inert drug graduate. To calibrate under them, give --null icu."
)


@dataclass(frozen=True)
class _Stage:
    """Runs scenarios under several candidates at once, each into its own resumable log."""

    name: str
    request: CalibrationRequest
    should_graduate: dict[str, tuple[str, ...]]
    folder: Path
    pool: Pool
    on_progress: Progress | None
    seed: int
    skip_saem: bool

    def simulation(self, scenario: Scenario, trials: int) -> SimulationRequest:
        shared = {key: getattr(self.request, key) for key in ("protocol", "design", "effort")}
        return SimulationRequest(**shared, scenario=scenario, trials=trials, seed=self.seed, skip_saem=self.skip_saem)

    def run(self, role: str, trials: int, candidates: Sequence[Candidate]) -> dict[Candidate, dict[str, Rates]]:
        """Simulate each candidate under each scenario. The results are keyed by candidate, then by scenario."""
        found: dict[Candidate, dict[str, Rates]] = {candidate: {} for candidate in candidates}
        for number, scenario in enumerate(getattr(self.request, role), 1):
            show = partial(self.on_progress, f"{self.name}, scenario {scenario.name}") if self.on_progress else None
            log = TrialLog(self.folder / f"{self.name}-{role}-{number}.jsonl")
            log.fill(SweepJob(self.simulation(scenario, trials), list(found)), trials, self.pool, show)
            measured = rates(log.entries(Sweep), list(found), self.should_graduate[scenario.name])
            if not measured[candidates[0]].trials:
                cause = f"made every trial fail; the first error was: {next(log.entries(Sweep)).error}"
                raise InvalidInputError([Problem(cause, column=role, value=scenario.name)])
            for candidate, result in measured.items():
                found[candidate][scenario.name] = result
        return found


def run_calibration(
    request: CalibrationRequest,
    out_dir: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: Progress | None = None,
    *,
    report: bool = True,
    notes: Sequence[str] = (),
    protocol_source: bytes | None = None,
) -> dict[str, Any]:
    """Write and return `calibration.json`, and write `protocol.yaml` if any candidate holds the rate. It resumes.

    `notes` are kept with the results, and the comments of `protocol_source` with the new protocol.
    A scenario that cannot measure what its role needs raises `InvalidInputError`.
    """
    out_dir, truths, rewritten = Path(out_dir), check_calibration(request), _rewritten_scenarios(request)
    should_graduate = {name: targets.graduate for name, (_, targets) in truths.items()}
    outputs = (RESULTS, PROTOCOL, "search-*.jsonl", "confirmation-*.jsonl", *rewritten)
    outputs += (REPORT_HTML, REPORT_PDF) if report else ()
    with Pool(workers, scheduler) as pool, claim(out_dir, "calibration", request.model_dump(mode="json"), outputs):
        for name, scenario in rewritten.items():
            (out_dir / SCENARIOS).mkdir(exist_ok=True)
            write_file(out_dir / name, scenario_yaml(scenario))
        search = _Stage("search", request, should_graduate, out_dir, pool, on_progress, request.seed, request.skip_saem)
        results = settings_document(request, truths) | _search_and_confirm(search, protocol_source)
        found = [*results["notes"], *calibration_warnings(request), *notes, *_scenario_notes(search, truths)]
        results |= {"notes": list(dict.fromkeys(found)), "software": software()}
        write_json(out_dir / RESULTS, results)
        if report and (lack := _write_report(results, out_dir)):
            results["notes"].append(lack)
    return results


def check_calibration(request: CalibrationRequest) -> Truths:
    """Refuse a request that no trial need be run to fault, and return each scenario's truth and targets."""
    protocol = request.protocol
    maximum = max(protocol.enrolment.maximum, *request.sizes())
    return check_scenarios(protocol, request.null, request.alternative, maximum)


def check_scenarios(
    protocol: Protocol, nulls: Sequence[Scenario], alternatives: Sequence[Scenario], maximum: int | None = None
) -> Truths:
    """A null scenario needs an arm that could graduate falsely, and an alternative needs one that should graduate."""
    maximum, least = maximum or protocol.enrolment.maximum, protocol.enrolment.minimum_per_arm
    if (most := most_patients_on_an_arm(protocol, maximum)) < least:
        cause = f"is {least}, but among {maximum} patients an arm can expect {most:.1f} at most, so none could graduate"
        raise InvalidInputError([Problem(cause, column="enrolment.minimum_per_arm")])
    found, problems = {}, []
    for role, scenarios in (("null", nulls), ("alternative", alternatives)):
        for scenario in scenarios:
            truth = true_values(protocol, scenario)
            targets = targets_for(protocol, scenario, truth)
            found[scenario.name] = truth, targets
            if role == "null" and (fault := null_fault(protocol, truth, targets)):
                problems.append(Problem(fault, column=role, value=scenario.name))
            if role == "alternative" and set(targets.graduate) <= set(truth.unsafe):
                cause = "cannot measure power, since no arm should graduate in it"
                problems.append(Problem(cause, column=role, value=scenario.name))
    if problems:
        raise InvalidInputError(problems)
    return found


def calibration_warnings(request: CalibrationRequest) -> list[str]:
    """Return what a user should hear before a long run: that its nulls are too kind, or its trials too few."""
    warnings = [] if any(scenario.deaths.in_icu for scenario in request.null) else [_NO_ICU]
    trials = {"null": request.search_trials, "confirm": request.fresh_trials, "alternative": request.alternative_trials}
    needed = {key: _trials_needed(request)[f"{key}_trials"] for key in trials}
    if short := [key for key in trials if trials[key] < needed[key]]:
        purposes = listed([_PURPOSES[key] for key in short])
        options = " ".join(f"--{key}-trials {needed[key]}" for key in short)
        warnings.append(f"This run has too few trials to {purposes}. At least {options} would do.")
    return warnings


def _trials_needed(request: CalibrationRequest) -> dict[str, int]:
    """Without a target for power, 80% stands in for it."""
    null = trials_for_error_rate(request.false_graduation)
    return {"null_trials": null, "confirm_trials": null, "alternative_trials": trials_for_power(request.power or 0.8)}


def _rewritten_scenarios(request: CalibrationRequest) -> dict[str, Scenario]:
    """Find, by the file to keep it in, each scenario that has a built-in one's name but is not that scenario."""
    return {
        f"{SCENARIOS}/{scenario.name}.yaml": scenario
        for scenario in (*request.null, *request.alternative)
        if scenario.name in BUILTIN_SCENARIOS and scenario != named_scenario(scenario.name, request.protocol)
    }


def settings_document(request: CalibrationRequest, truths: Truths) -> dict[str, Any]:
    return {
        "kind": "calibration",
        "format_version": FORMAT_VERSION,
        "design": request.chosen_design.value,
        "target": {"false_graduation": 100 * request.false_graduation, "power": request.power and 100 * request.power},
        "seed": request.seed,
        "effort": request.effort.value,
        "search_skipped_saem": request.skip_saem,
        "trials_needed": _trials_needed(request),
        "scenarios": {
            scenario.name: scenario_summary(role, scenario, *truths[scenario.name])
            for role in ("null", "alternative")
            for scenario in getattr(request, role)
        },
        "protocol": request.protocol.model_dump(mode="json"),
    }


def _search_and_confirm(search: _Stage, protocol_source: bytes | None) -> dict[str, Any]:
    request = search.request
    given, searched, target = Candidate.of(request.protocol), request.candidates(), request.false_graduation
    null = search.run("null", request.search_trials, [given, *searched])
    _require_tested(null)
    holding = loosest_that_hold({candidate: worst_null(null[candidate]).false for candidate in searched}, target)
    others = search.run("alternative", request.alternative_trials, [given, *holding]) if holding else {}
    chosen = most_powerful({candidate: mean_power(others[candidate]) for candidate in holding}, request.power)
    # With nothing that holds, the strictest threshold of each size shows how far off the target is.
    shown = holding or list({(c.maximum, c.futility_probability): c for c in sorted(searched)}.values())
    results: dict[str, Any] = {
        "candidates_searched": len(searched),
        "search": [candidate_row(candidate, null[candidate], others.get(candidate, {})) for candidate in shown],
        "curve": threshold_curve(chosen or shown[-1], null),
        "chosen": asdict(chosen) if chosen else None,
        "confirmation": None,
    }
    stages, cautions = [null, others], []
    if chosen is None:
        goal = f" with {request.power:.1%} power" if holding and request.power else ""
        verdict = Verdict.NO_CANDIDATE
        advice = "Try larger sample sizes" if holding or request.vary != "sample-size" else "Try --vary both"
        reasons = [f"No candidate holds false graduation at {target:.2%}{goal}. {advice}."]
    else:
        fresh = replace(search, name="confirmation", seed=request.seed + 1, skip_saem=False)
        null = fresh.run("null", request.fresh_trials, [given, chosen])
        others = fresh.run("alternative", request.alternative_trials, [given, chosen])
        stages += [null, others]
        results["confirmation"] = {
            "seed": fresh.seed,
            "calibrated": candidate_row(chosen, null[chosen], others[chosen]),
            "uncalibrated": candidate_row(given, null[given], others[given]),
        }
        confirmation = confirmation_of(request, chosen, null[chosen], others[chosen])
        verdict, reasons, cautions = confirmation.verdict, confirmation.reasons, list(confirmation.cautions())
        write_file(search.folder / PROTOCOL, protocol_text(request, chosen, confirmation, protocol_source))
    if failed := sum(result.failed_trials for stage in stages for result in stage.get(given, {}).values()):
        cautions.insert(0, f"{failed} trials failed. Every rate is among the others; the logs hold the errors.")
    results |= {"confirmed": verdict is Verdict.CONFIRMED, "verdict": verdict.value, "reasons": reasons}
    return results | {"failed_trials": failed, "notes": [*reasons, *cautions]}


def _require_tested(null: Mapping[Candidate, ByScenario]) -> None:
    """Stop after the search if, under every null scenario and candidate, the arms end before efficacy can count."""
    names = next(iter(null.values()))
    best = {name: max((found[name] for found in null.values()), key=lambda each: each.judged) for name in names}
    if all(map(is_untested, best.values())):
        cause = "cannot measure false graduation: {}. Check its toxicity and deaths against the protocol's safety rules"
        raise InvalidInputError(
            Problem(cause.format(untested_text(found)), column="null", value=name) for name, found in best.items()
        )


def confirmation_of(
    request: CalibrationRequest, chosen: Candidate, null: ByScenario, others: ByScenario
) -> Confirmation:
    thresholds = request.vary != "sample-size"
    like = (c for c in request.candidates() if replace(c, graduate_probability=chosen.graduate_probability) == chosen)
    lowest = chosen.graduate_probability if thresholds and chosen == min(like) else None
    return Confirmation(
        null, others, request.false_graduation, request.power, request.search_trials, thresholds, lowest
    )


def _scenario_notes(search: _Stage, truths: Truths) -> Iterator[str]:
    request = search.request
    for scenario in (*request.null, *request.alternative):
        truth, targets = truths[scenario.name]
        yield from request_notes(search.simulation(scenario, 1))
        yield from (f"{scenario.name}: {note}" for note in target_notes(targets, truth))
    if request.skip_saem:
        yield "The search skipped SAEM, so it is approximate. The confirmation used the real engine."


def _write_report(results: Mapping[str, Any], out_dir: Path) -> str | None:
    """Write the report, or say why it has no PDF. A calibration is not lost for want of a PDF library."""
    from reports.design.calibration import calibration_html  # Matplotlib is slow to import
    from reports.rendering import html_to_pdf

    write_file(out_dir / REPORT_HTML, calibration_html(results, on_screen=True))
    try:
        write_file(out_dir / REPORT_PDF, html_to_pdf(calibration_html(results)))
    except MissingLibraryError as error:
        return f"{REPORT_PDF} was not written. {error}"
    return None
