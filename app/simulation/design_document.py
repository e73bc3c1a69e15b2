"""Gather a design study's results into `design.json`, which holds all that its report shows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from app.simulation.design_request import DesignRequest, Part
from app.simulation.run import SKIP_SAEM_LABEL, results_document
from app.simulation.software import software
from app.simulation.store import FORMAT_VERSION
from rules.design.exposures import regimen_exposures
from rules.design.priors import priors_document
from rules.design.sampling import sampling_precision
from rules.design.study_summary import example_trial, good_regimens, summarise_design, unconverged_percent
from rules.design.study_trial import DesignTrial
from rules.simulation.compatibility import misspecifications
from rules.simulation.truth import Truth
from rules.wording import count_of, listed

# A simulation's results repeat these, and the study gives them once.
_SHARED = ("kind", "format_version", "protocol", "software", "seed", "skip_saem", "notes")


def design_document(
    request: DesignRequest,
    truths: Mapping[str, Truth],
    trials_of: Callable[[Part], Sequence[DesignTrial]],
    notes: Sequence[str],
) -> dict[str, Any]:
    """Rates are in percent. `type_i_error` is that of the null scenario in which it was highest."""
    protocol, scenarios, examples = request.protocol, {}, []
    scenarios_by_note: dict[str, list[str]] = {}
    parts = request.parts()
    for part in parts:
        scenario, trials = part.simulation.scenario, trials_of(part)
        truth, finished = truths[part.name], [trial for trial in trials if trial.error is None]
        good = good_regimens(protocol, truth)
        simulation = results_document(part.simulation, (trial.outcome for trial in trials), truth)
        for note in simulation["notes"]:
            scenarios_by_note.setdefault(note, []).append(part.name)
        scenarios[part.name] = {
            "role": part.role,
            "definition": scenario.model_dump(mode="json", exclude_defaults=True),
            "good_regimens": good,
            **{key: value for key, value in simulation.items() if key not in _SHARED},
            "unconverged_fits": None if request.draft else unconverged_percent(finished),
            **summarise_design(finished, part.sizes, good, truth.unsafe),
        }
        if scenario.name in (request.alternative[0].name, request.null[0].name):
            examples.append({"scenario": part.name, **example_trial(finished, part.role == "alternative", good)})
    scenarios_by_note.pop(SKIP_SAEM_LABEL, None)
    worst = max(request.null, key=lambda null: scenarios[null.name]["false_graduation"]["percent"]).name
    return {
        "kind": "design",
        "format_version": FORMAT_VERSION,
        "draft": request.draft,
        "shortcuts": _shortcuts(request) if request.draft else [],
        "skip_saem": request.draft,
        "default_alternative": request.default_alternative,
        "seed": request.seed,
        "trials": request.trials,
        "failed_trials": sum(found["failed_trials"] for found in scenarios.values()),
        "sample_sizes": sorted(request.sizes()),
        "type_i_error": {"scenario": worst, **scenarios[worst]["false_graduation"]},
        "power": {scenario.name: scenarios[scenario.name]["power"] for scenario in request.alternative},
        "notes": [
            *notes,
            *(
                note if len(names) == len(parts) else f"Under {', '.join(names)}: {note}"
                for note, names in scenarios_by_note.items()
            ),
        ],
        "scenarios": scenarios,
        "examples": examples,
        "exposures": regimen_exposures(protocol, request.alternative[0]),
        "priors": priors_document(protocol),
        "sampling": sampling_precision(protocol, None, request.alternative[0]),
        "protocol": protocol.model_dump(mode="json"),
        "software": software(),
    }


def _shortcuts(request: DesignRequest) -> list[str]:
    """The report repeats the second of these under its error rates."""
    scenarios = (*request.alternative, *request.null)
    no_fit = (
        "Each analysis was given every patient's true drug levels and response (the true PK/PD parameters). A real "
        "trial must estimate those from samples, and may do worse."
    )
    if untested := [
        f"“{each.name}”" for each in scenarios if each.recovery or misspecifications(request.protocol, each)
    ]:
        no_fit += f" So the draft does not test how that estimation is misled in {listed(untested)}."
    found = [f"Each scenario was simulated only {count_of(request.trials, 'time')}.", no_fit]
    if len(request.sizes()) > 1 and len(request.null) > 1:
        found.append("Other sample sizes were tried in only one of the scenarios in which the drug does nothing.")
    return found
