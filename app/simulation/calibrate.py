"""Calibrate a design's type I error: search under the null scenarios, compare power, and confirm on fresh seeds."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from app.intake.protocols import protocol_yaml
from app.problems import InvalidInputError, Problem
from app.simulation.calibration_request import CalibrationRequest
from app.simulation.jobs import SweepJob
from app.simulation.pool import Pool
from app.simulation.request import SimulationRequest
from app.simulation.run import request_notes
from app.simulation.software import software
from app.simulation.store import FORMAT_VERSION, TrialLog, claim, write_file, write_json
from rules.simulation import Scenario, true_values
from rules.simulation.calibration import Candidate, Rates, Sweep, loosest_that_hold, most_powerful, rates
from rules.simulation.operating_characteristics import possible_arms
from rules.simulation.truth import targets_for

RESULTS, PROTOCOL = "calibration.json", "protocol.yaml"
Progress = Callable[[str, int, int], None]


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
) -> dict[str, Any]:
    """Write and return `calibration.json`, and write `protocol.yaml` if any candidate holds the rate. It resumes."""
    out_dir, should_graduate = Path(out_dir), _should_graduate(request)
    given, searched, target = Candidate.of(request.protocol), request.candidates(), request.false_graduation
    outputs = (RESULTS, PROTOCOL, "search-*.jsonl", "confirmation-*.jsonl")
    with Pool(workers, scheduler) as pool, claim(out_dir, "calibration", request.model_dump(mode="json"), outputs):
        search = _Stage("search", request, should_graduate, out_dir, pool, on_progress, request.seed, request.skip_saem)
        null = search.run("null", request.search_trials, [given, *searched])
        holding = loosest_that_hold({candidate: _worst(null[candidate]).false for candidate in searched}, target)
        others = search.run("alternative", request.alternative_trials, [given, *holding]) if holding else {}
        chosen = most_powerful({candidate: _power(others[candidate]) for candidate in holding}, request.power)
        # With nothing that holds, the strictest threshold of each size shows how far off the target is.
        shown = holding or list({(c.maximum, c.futility_probability): c for c in sorted(searched)}.values())

        scenarios = (*request.null, *request.alternative)
        notes = [note for scenario in scenarios for note in request_notes(search.simulation(scenario, 1))]
        if request.skip_saem:
            notes.append("The search skipped SAEM, so it is approximate. The confirmation used the real engine.")
        results: dict[str, Any] = {
            "kind": "calibration",
            "format_version": FORMAT_VERSION,
            "design": request.chosen_design.value,
            "target": {"false_graduation": 100 * target, "power": request.power and 100 * request.power},
            "seed": request.seed,
            "effort": request.effort.value,
            "search_skipped_saem": request.skip_saem,
            "candidates_searched": len(searched),
            "search": [_row(candidate, null[candidate], others.get(candidate, {})) for candidate in shown],
            "chosen": asdict(chosen) if chosen else None,
            "confirmation": None,
            "confirmed": False,
        }
        stages = [null, others]
        if chosen is None:
            goal = f" with {request.power:.1%} power" if holding and request.power else ""
            notes.append(f"No candidate holds false graduation at {target:.2%}{goal}. Try larger sample sizes.")
        else:
            fresh = replace(search, name="confirmation", seed=request.seed + 1, skip_saem=False)
            null = fresh.run("null", request.confirm_trials, [given, chosen])
            others = fresh.run("alternative", request.alternative_trials, [given, chosen])
            stages += [null, others]
            results["confirmation"] = {
                "seed": fresh.seed,
                "calibrated": _row(chosen, null[chosen], others[chosen]),
                "uncalibrated": _row(given, null[given], others[given]),
            }
            misses = list(_missed_targets(request, null[chosen], others[chosen]))
            results["confirmed"] = not misses
            notes += misses
            write_file(out_dir / PROTOCOL, _protocol_text(request, chosen, _worst(null[chosen]), misses))
        failed = sum(result.failed_trials for stage in stages for result in stage.get(given, {}).values())
        if failed:
            notes.insert(0, f"{failed} trials failed. Every rate is among the others; the logs hold the errors.")
        results |= {"failed_trials": failed, "notes": list(dict.fromkeys(notes)), "software": software()}
        write_json(out_dir / RESULTS, results)
    return results


def _should_graduate(request: CalibrationRequest) -> dict[str, tuple[str, ...]]:
    """Return the arms that should graduate in each scenario.

    A null scenario needs a regimen that could graduate falsely, and any other scenario needs one that should
    graduate.
    """
    protocol, found, problems = request.protocol, {}, []
    for role in ("null", "alternative"):
        for scenario in getattr(request, role):
            right = found[scenario.name] = targets_for(protocol, scenario, true_values(protocol, scenario)).graduate
            if role == "null" and set(right) >= set(possible_arms(protocol)):
                cause = "is no null scenario, since every arm should graduate in it"
                problems.append(Problem(cause, column=role, value=scenario.name))
            if role == "alternative" and not right:
                cause = "cannot measure power, since no arm should graduate in it"
                problems.append(Problem(cause, column=role, value=scenario.name))
    if problems:
        raise InvalidInputError(problems)
    return found


def _worst(by_scenario: dict[str, Rates]) -> Rates:
    return max(by_scenario.values(), key=lambda result: result.false)


def _power(by_scenario: dict[str, Rates]) -> float:
    return sum(result.correct for result in by_scenario.values()) / len(by_scenario)


def _mcse(rate: float, trials: int) -> float:
    return math.sqrt(rate * (1 - rate) / trials)


def _missed_targets(request: CalibrationRequest, null: dict[str, Rates], others: dict[str, Rates]) -> Iterator[str]:
    """Describe each target that the fresh trials miss by more than two standard errors, the search's and theirs
    combined.
    """
    worst, target = _worst(null), request.false_graduation
    error = 2 * math.hypot(_mcse(target, worst.trials), _mcse(target, request.search_trials))
    if worst.false > target + error:
        yield f"Fresh trials gave {worst.false:.2%} false graduation, above the target by more than Monte Carlo error."
    if worst.false < target - error and request.vary != "sample-size":
        yield f"Fresh trials gave {worst.false:.2%} false graduation, so the thresholds are stricter than they need be."
    if request.power and _power(others) < request.power - 2 * _mcse(request.power, request.alternative_trials) * 2**0.5:
        yield f"Fresh trials gave {_power(others):.1%} power, below the target by more than Monte Carlo error."


def _row(candidate: Candidate, null: dict[str, Rates], others: dict[str, Rates]) -> dict[str, Any]:
    def measured(rate: float, result: Rates) -> dict[str, float]:
        return {
            "percent": round(100 * rate, 3),
            "mcse": round(100 * _mcse(rate, result.trials), 3),
            "trials": result.trials,
            "sample_size": round(result.sample_size, 1),
        }

    return asdict(candidate) | {
        "false_graduation": {name: measured(result.false, result) for name, result in null.items()},
        "power": {name: measured(result.correct, result) for name, result in others.items()},
    }


def _protocol_text(request: CalibrationRequest, chosen: Candidate, worst: Rates, misses: list[str]) -> str:
    design, protocol = request.chosen_design, request.protocol
    as_run = design.applied_to(protocol).model_copy(update={"engine": protocol.engine})
    lines = [
        f"Calibrated for {design} to {request.false_graduation:.2%} false graduation. See {RESULTS}.",
        f"On {worst.trials} fresh null trials it was {worst.false:.2%}.",
        *(f"NOT CONFIRMED: {miss}" for miss in misses),
    ]
    if not design.fits_pkpd:
        lines.append("A live trial runs the PROP models, for which these thresholds do not hold.")
    return "".join(f"# {line}\n" for line in lines) + protocol_yaml(chosen.applied_to(as_run))
