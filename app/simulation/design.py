"""Run a design study into a folder, or resume it: every scenario's trials, and then the one report on them all."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from app.intake.protocols import protocol_yaml
from app.problems import InvalidInputError, Problem
from app.simulation.calibrate import check_scenarios
from app.simulation.design_document import design_document
from app.simulation.design_request import DesignRequest, Part
from app.simulation.pool import Pool, available_cores
from app.simulation.sources import scenario_yaml
from app.simulation.store import TrialLog, claim, refusal, write_file, write_json
from rules.design.study_summary import good_regimens
from rules.design.study_trial import DesignTrial
from rules.simulation.trial_result import TrialEntry
from rules.simulation.truth import Truth, true_values

RESULTS, REPORT_HTML, REPORT_PDF = "design.json", "design.html", "design.pdf"
_INPUTS, _LOGS = "scenarios", "trials"
_PROTOCOL = "simulated-protocol.yaml"


@dataclass(frozen=True)
class TimeLeft:
    """What the remaining trials should cost. It is `rough` while some scenarios have no timed trial."""

    trials: int
    cpu_seconds: float
    rough: bool


def run_design(
    request: DesignRequest,
    out_dir: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: Callable[[int, int], None] = lambda *_: None,
    on_estimate: Callable[[TimeLeft], None] = lambda _: None,
    *,
    notes: Sequence[str] = (),
    calibration: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Run the trials that `out_dir` lacks, write the report, and return what `design.json` holds.

    `notes` and `calibration` only go into the report, so they may change when a run is repeated.
    """
    from reports.design.study import render
    from reports.rendering import require_libraries

    require_libraries()
    truths = _checked_truths(request)
    parts, written = request.parts(), (RESULTS, REPORT_HTML, REPORT_PDF)
    outputs = (*written, _PROTOCOL, f"{_INPUTS}/*", f"{_LOGS}/*")
    with Pool(workers, scheduler) as pool, claim(out_dir, "design", request.model_dump(mode="json"), outputs):
        stems = _file_stems(parts)
        _write_inputs(request, parts, stems, out_dir)
        logs = {part.name: TrialLog(out_dir / _LOGS / f"{stems[part.name]}.jsonl") for part in parts}
        if any(len(log) < request.trials for log in logs.values()):
            # A report on fewer trials would no longer match the settings.
            for name in written:
                (out_dir / name).unlink(missing_ok=True)
            timed = min(max(workers or available_cores(), 2), request.trials)
            _simulate(parts, logs, pool, timed, on_progress, on_estimate)
        files = {name: f"{_INPUTS}/{stem}.yaml" for name, stem in stems.items()}
        results = design_document(request, truths, lambda part: _trials(part, logs[part.name], out_dir), notes)
        results |= {"calibration": calibration, "files": {"protocol": _PROTOCOL, "scenarios": files}}
        write_json(out_dir / RESULTS, results)
        html, pdf = render(results)
        write_file(out_dir / REPORT_HTML, html)
        write_file(out_dir / REPORT_PDF, pdf)
    return results


def _checked_truths(request: DesignRequest) -> dict[str, Truth]:
    """Refuse the scenarios that calibration would, and any whose truth belies its role, whatever targets it states."""
    protocol = request.protocol
    truths = {name: truth for name, (truth, _) in check_scenarios(protocol, request.null, request.alternative).items()}
    problems = [
        Problem(cause, column=role, value=scenario.name)
        for role, works, cause in (
            ("alternative", True, "cannot measure power, since no regimen is both safe and effective in it"),
            ("null", False, "has a safe regimen that beats the margin, so give it as --alternative"),
        )
        for scenario in getattr(request, role)
        if bool(good_regimens(protocol, truths[scenario.name])) != works
    ]
    if problems:
        raise InvalidInputError(problems)
    return truths | ({request.toxic.name: true_values(protocol, request.toxic)} if request.toxic else {})


def _file_stems(parts: Sequence[Part]) -> dict[str, str]:
    """A scenario's name is the user's text, so only its plain letters go into a file's name."""
    stems: dict[str, str] = {}
    for part in parts:
        stem = "".join(c if c.isascii() and c.isalnum() else "-" for c in part.name.lower()).strip("-") or "scenario"
        while stem in stems.values():
            stem += "-2"
        stems[part.name] = stem
    return stems


def _write_inputs(request: DesignRequest, parts: Sequence[Part], stems: Mapping[str, str], out_dir: Path) -> None:
    for folder in (_INPUTS, _LOGS):
        try:
            (out_dir / folder).mkdir(exist_ok=True)
        except OSError as error:
            raise refusal(out_dir / folder, f"cannot be used as a folder ({error.strerror})") from None
    write_file(out_dir / _PROTOCOL, protocol_yaml(request.protocol))
    for part in parts:
        write_file(out_dir / _INPUTS / f"{stems[part.name]}.yaml", scenario_yaml(part.simulation.scenario))


def _simulate(
    parts: Sequence[Part],
    logs: Mapping[str, TrialLog],
    pool: Pool,
    timed: int,
    on_progress: Callable[[int, int], None],
    on_estimate: Callable[[TimeLeft], None],
) -> None:
    """Run each scenario's first `timed` trials, and then the rest.

    The time left is given after the first scenario's, so that it comes early, and again after the last one's.
    """

    def show(*_: int) -> None:
        on_progress(sum(map(len, logs.values())), sum(part.simulation.trials for part in parts))

    for part in parts:
        logs[part.name].fill(part.job, timed, pool, show)
        left = _time_left(parts, logs)
        if left.trials and (part is parts[-1] or (part is parts[0] and left.rough)):
            on_estimate(left)
    for part in parts:
        logs[part.name].fill(part.job, part.simulation.trials, pool, show)


def _time_left(parts: Sequence[Part], logs: Mapping[str, TrialLog]) -> TimeLeft:
    """A scenario with no trial yet is taken to cost what the first does, for each patient simulated."""
    timed = {name: fmean(e.cpu_seconds for e in log.entries(TrialEntry)) for name, log in logs.items() if len(log)}
    per_patient = timed[parts[0].name] / sum(parts[0].sizes)
    left = [(part.simulation.trials - len(logs[part.name]), part) for part in parts]
    seconds = sum(count * timed.get(part.name, per_patient * sum(part.sizes)) for count, part in left)
    return TimeLeft(sum(count for count, _ in left), seconds, rough=len(timed) < len(parts))


def _trials(part: Part, log: TrialLog, out_dir: Path) -> list[DesignTrial]:
    trials = list(log.entries(DesignTrial))
    if all(trial.error for trial in trials):
        raise refusal(out_dir, f'has no finished trial of scenario "{part.name}"; the first error: {trials[0].error}')
    return trials
