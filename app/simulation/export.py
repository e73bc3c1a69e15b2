"""Write one simulated trial as a trial folder."""

from datetime import datetime
from pathlib import Path
from typing import Any

from app.intake.folders import write_folder
from app.problems import InvalidInputError, Problem
from app.simulation.jobs import TrialJob
from app.simulation.run import read_request, read_trials
from app.simulation.store import FORMAT_VERSION, refusal, write_json
from rules.schedule import Kind
from rules.simulation.trial import FailedAnalysisError
from rules.simulation.trial_result import TrialResult

EXPORT_NOTE = "simulated.json"


def export_trial(simulation: Path, index: int, folder: Path) -> dict[str, Any]:
    """Run the trial again from its seed, and write its records with the arms as the final analysis found them.

    Returns what `simulated.json` holds: each analysis's cut, seed and decisions. `reproducible` says whether
    `prop analyse`, at that cut, seed and effort, sees what the simulation saw and fits the same models.
    A trial that failed is written up to the analysis that failed, so that the failure can be studied.
    """
    request = read_request(simulation)
    if not 0 <= index < request.trials:
        cause = f"is not one of this simulation's trials, which are 0 to {request.trials - 1}"
        raise InvalidInputError([Problem(cause, column="trial", value=str(index))])
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise refusal(folder, "already exists and is not an empty folder")
    saved = next(read_trials(simulation, range(index, index + 1)), None)
    failure = None
    try:
        trial = TrialJob(request).simulate(index)
    except FailedAnalysisError as error:
        trial, failure = error.so_far, error
    if saved and saved.error is None and (failure or _course(saved) != _course(TrialResult.of(index, trial))):
        cause = f"trial {index} ends differently under this software; export it with the version in settings.json"
        raise refusal(simulation, cause)

    def reproducible(number: int, kind: Kind, cut: datetime) -> bool:
        """Whether the folder can reproduce an analysis.

        It holds every assay however late, and only each arm's last decision.
        """
        live_engine = request.chosen_design.fits_pkpd and not request.skip_saem
        same_samples = kind is Kind.FINAL or not request.scenario.conduct.assay_delay_h
        same_arms = trial.histories[-1].before(cut, trial.protocol).arms == trial.histories[number].arms
        return live_engine and same_samples and same_arms

    note = {
        "kind": "simulated trial",
        "format_version": FORMAT_VERSION,
        "scenario": request.scenario.name,
        "design": request.chosen_design.value,
        "seed": request.seed,
        "trial": index,
        "effort": request.effort.value,
        "analyses": [
            {
                **analysis.model_dump(mode="json", include={"kind", "cut", "seed", "add_arm"}),
                "decisions": {arm: decision.value for arm, decision in analysis.decisions.items()},
                "reproducible": reproducible(number, analysis.kind, analysis.cut),
            }
            for number, analysis in enumerate(trial.analyses)
        ],
        "failure": None,
    }
    if failure:
        note["failure"] = {
            "kind": failure.kind.value,
            "cut": failure.cut.isoformat(),
            "seed": failure.seed,
            "error": str(failure),
            "reproducible": reproducible(len(trial.analyses), failure.kind, failure.cut),
        }
    write_folder(folder, trial.protocol, trial.data, trial.histories[-1])
    write_json(folder / EXPORT_NOTE, note)
    return note


def _course(result: TrialResult) -> tuple:
    """Return a trial's result without its estimates, whose last digits can differ between processors."""
    return result.added, {
        name: (arm.n, arm.discharges, arm.toxicities, arm.decision) for name, arm in result.arms.items()
    }
