"""The catalogue loads the built-in scenarios and the paper's protocol."""

from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any

import yaml

from rules.protocol import Protocol
from rules.recommended import recommended_keys
from rules.simulation.scenario import Scenario

BUILTIN_SCENARIOS = (
    *("1", "2", "3", "4", "5", "6", "null", "lethal", "drift", "confounded", "messy"),
    *("icu-works", "icu-null", "icu-confounded", "icu-stopped", "icu-recovery", "icu-mortality"),
)


def builtin_scenario_yaml(name: str) -> str:
    """The scenario's file, comments included."""
    if name not in BUILTIN_SCENARIOS:
        raise ValueError(f'"{name}" is not a built-in scenario; they are {", ".join(BUILTIN_SCENARIOS)}')
    return (files(__package__) / "scenarios" / f"{name}.yaml").read_text(encoding="utf-8")


@cache
def builtin_scenario(name: str) -> Scenario:
    return Scenario.model_validate(yaml.safe_load(builtin_scenario_yaml(name)))


def default_protocol(scenario: Scenario) -> Protocol:
    """The paper's protocol, with the scenario's changes. A changed key replaces its section's key whole."""
    document = yaml.safe_load((files(__package__) / "paper_protocol.yaml").read_text(encoding="utf-8"))
    if scenario.default_design == "recommended":
        document = changed(document, recommended_keys())
    return Protocol.model_validate(changed(document, scenario.default_protocol))


def changed(document: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Overlay `changes`, section by section."""
    result = dict(document)
    for section, value in changes.items():
        before = document.get(section)
        result[section] = {**before, **value} if isinstance(before, Mapping) and isinstance(value, Mapping) else value
    return result
