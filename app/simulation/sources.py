"""Build simulation requests from the command line's files and names, and write scenario files to start from."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from app.intake.protocols import read_document, read_protocol
from app.problems import InvalidInputError, Problem
from app.simulation.request import SimulationRequest
from app.simulation.store import refusal
from models.pkpd.specification import CovariateEffect
from rules.protocol import Protocol
from rules.regimens import TYPICAL_WEIGHT_KG, WEIGHT
from rules.simulation import BUILTIN_SCENARIOS, Scenario, builtin_scenario, default_protocol
from rules.simulation.catalogue import builtin_scenario_yaml

Request = TypeVar("Request", bound=BaseModel)

_MOST_BYTES = 5_000_000
_MODEL_KEYS = {
    *("route", "elimination", "compartments", "lag", "bioavailability", "pk_error", "pd_error"),
    *("equations", "library", "normal", "logit", "doses_into", "outputs", "covariate_references", "exposure"),
    *("biomarker", "covariates", "correlated"),
}
_GUESSES = {"omega": 0.3, "proportional": 0.2, "additive": 0.1}
_SAMPLING_SHARES = (0.005, 0.02, 0.05, 0.16, 0.3, 0.45, 0.6, 0.85)
_ADAPTED_HEADER = """\
# Built-in scenario {name}, rewritten for the PK/PD model of protocol {protocol}. Check every number before you use it:
# typical values are the protocol's initial ones, and whatever the protocol does not state is only a placeholder.
"""


def load_protocol(path: Path | None) -> Protocol | None:
    return read_protocol(_content(path), str(path)) if path else None


def load_scenario(name_or_file: str) -> Scenario | str:
    """Read a scenario file, or pass a built-in scenario's name through.

    A file with such a name is reached as ./NAME.
    """
    if name_or_file in BUILTIN_SCENARIOS:
        return name_or_file
    if not Path(name_or_file).exists():
        cause = f"is neither a file nor a built-in scenario; those are {', '.join(BUILTIN_SCENARIOS)}"
        raise InvalidInputError([Problem(cause, column="scenario", value=name_or_file)])
    return read_document(_content(Path(name_or_file)), name_or_file, Scenario)


def protocol_of(scenario: Scenario | str) -> Protocol:
    """The protocol that a scenario is simulated under when none is given."""
    values = {"scenario": scenario, "trials": 1, "seed": 0}
    source = scenario if isinstance(scenario, str) else f"scenario {scenario.name}"
    return make_request(SimulationRequest, values, source).chosen_protocol


def make_request(schema: type[Request], values: Mapping[str, Any], scenario_source: str = "") -> Request:
    """Build and check a request. Each error names its option, or its key in the scenario."""
    try:
        return schema.model_validate({key: value for key, value in values.items() if value is not None})
    except ValidationError as invalid:
        problems, built_in = [], scenario_source in BUILTIN_SCENARIOS
        for error in invalid.errors():
            option, *keys = map(str, error["loc"])
            cause = error["msg"].replace("Input should", "must")
            if option == "scenario" and keys:
                source = f"scenario {scenario_source}" if built_in else scenario_source
                problems.append(Problem(cause, source, column=".".join(keys)))
            else:
                problems.append(Problem(cause, column=f"--{option.replace('_', '-')}"))
        if any((built_in and p.file) or p.message.startswith('scenario "') for p in problems):
            problems.append(
                Problem("To make a scenario for this protocol: prop scenario copy NAME FILE --protocol FILE")
            )
        raise InvalidInputError(problems) from None


def copy_scenario(name: str, path: Path, protocol: Protocol | None = None) -> None:
    """Write a built-in scenario under the file's name, so that results from the two cannot be confused."""
    if name not in BUILTIN_SCENARIOS:
        cause = f"is not a built-in scenario; they are {', '.join(BUILTIN_SCENARIOS)}"
        raise InvalidInputError([Problem(cause, column="scenario", value=name)])
    new_name = f"{path.stem} (copy)" if path.stem in BUILTIN_SCENARIOS else path.stem[:80].strip()
    if protocol:
        tree = _adapted(builtin_scenario(name), protocol) | {"name": new_name}
        text = _ADAPTED_HEADER.format(name=name, protocol=protocol.id)
        text += yaml.safe_dump(tree, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)
    else:
        quoted = json.dumps(new_name, ensure_ascii=False)
        text = re.sub(r"^name: .*", lambda _: f"name: {quoted}", builtin_scenario_yaml(name), count=1)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise refusal(path, f"cannot be created ({error.strerror})") from None


def _around_the_reference(effect: CovariateEffect) -> dict[str, Any]:
    if codes := list(effect.codes.values()):
        return {"distribution": "categorical", "codes": codes, "shares": [1 / len(codes)] * len(codes)}
    if effect.reference > 0:
        return {"distribution": "lognormal", "median": effect.reference, "sd_log": 0.2}
    return {"distribution": "normal", "mean": effect.reference, "sd": 1.0}


def _adapted(scenario: Scenario, protocol: Protocol) -> dict[str, Any]:
    """Carry the scenario's effects and conduct over to the protocol's drug and time scale."""
    pkpd, model = protocol.pkpd, protocol.pkpd.model
    tree = scenario.model_dump(
        mode="json", exclude_unset=True, exclude={"reference_regimen", "targets", "default_design", "default_protocol"}
    )
    stated = pkpd.initial | pkpd.fixed
    values = {
        name: stated.get(name, next((guess for part, guess in _GUESSES.items() if part in name.split("_")), 0.0))
        for name in model.value_names
        if name in pkpd.fixed or name not in model.held
    }
    values |= {f"omega_{name}": 0.0 for name in model.parameters if name not in model.varying}
    tree["pkpd"] = pkpd.model_dump(mode="json", include=_MODEL_KEYS, exclude_unset=True) | {"values": values}
    spread_h = [round(share * protocol.toxicity.follow_up_h, 2) for share in _SAMPLING_SHARES]
    if not pkpd.pk_sampling_h:
        tree["pkpd"]["pk_sampling_h"] = spread_h
    if any(assay.error and not assay.is_drug for assay in pkpd.assays.values()) and not pkpd.pd_sampling_h:
        tree["pkpd"]["pd_sampling_h"] = [0, *spread_h[1:]]
    tree["covariates"] = (
        _placeholder_covariates(protocol)
        | tree.get("covariates", {})
        | {effect.covariate: _around_the_reference(effect) for effect in model.covariates}
    )
    for name in protocol.dosing_covariates:
        tree["covariates"][name] |= _limits_of_dosing(protocol, name)
    efficacy = tree["efficacy"]
    stretch = protocol.efficacy.follow_up_h / default_protocol(scenario).efficacy.follow_up_h
    if "scale_h" in efficacy:
        efficacy["scale_h"] = round(efficacy["scale_h"] * stretch, 1)
    if not pkpd.biomarker_output:
        efficacy["model"] = "exposure"
        tree.pop("recovery", None)
    for on_clearance in (efficacy.get("prognosis"), tree.get("severity", {}).get("parameters")):
        if on_clearance and "cl" not in model.parameters:
            effect = on_clearance.pop("cl")
            on_clearance |= {"vmax": effect} if "vmax" in model.varying else {}
    if per_month := protocol.enrolment.planned_per_month:
        tree["arrivals_per_hour"] = float(f"{per_month * 12 / (24 * 365.25):.3g}")
    return tree


def _placeholder_covariates(protocol: Protocol) -> dict[str, dict[str, Any]]:
    """Make up a distribution for each covariate that sets a dose, a stratum or an adjustment."""
    found: dict[str, dict[str, Any]] = {}
    for name in protocol.covariate_names:
        limits = [band.at_least for r in protocol.regimens.values() if r.dose_by == name for band in r.bands]
        if name == WEIGHT and name in (*protocol.dosing_covariates, *protocol.efficacy.adjust_for):
            found[name] = {"distribution": "lognormal", "median": TYPICAL_WEIGHT_KG, "sd_log": 0.2}
        elif limits:
            found[name] = {"distribution": "normal", "mean": max(limits), "sd": (max(limits) - min(limits)) / 2 or 1.0}
        elif name in protocol.randomisation.stratify_by:
            found[name] = {"distribution": "binary", "probability": 0.5}
        elif name in protocol.efficacy.adjust_for:
            found[name] = {"distribution": "normal", "mean": 0.0, "sd": 1.0}
    return found


def _limits_of_dosing(protocol: Protocol, name: str) -> dict[str, float]:
    lowest = [regimen.bands[0].at_least for regimen in protocol.regimens.values() if regimen.dose_by == name]
    return {"minimum": max(lowest)} if lowest else {}


def _content(path: Path) -> bytes:
    """Read a file, but stop well past the limit of `read_document`, so that an endless file is refused too."""
    try:
        with path.open("rb") as file:
            return file.read(_MOST_BYTES)
    except OSError as error:
        raise refusal(path, f"cannot be read ({error.strerror})") from None
