"""Build simulation requests from the command line's files and names, and write scenario files to start from."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from app.intake.protocols import read_document, read_protocol
from app.problems import InvalidInputError, Problem
from app.simulation.request import SimulationRequest
from app.simulation.store import refusal
from rules.protocol import Protocol
from rules.simulation import BUILTIN_SCENARIOS, Scenario
from rules.simulation.catalogue import builtin_scenario_yaml
from rules.simulation.rewriting import RewritingError, icu_nulls, icu_works, rewritten

Request = TypeVar("Request", bound=BaseModel)

ICU_SET = "icu"
_MOST_BYTES = 5_000_000
_ICU_WORKS = "icu-works"


class _Dumper(yaml.SafeDumper):
    """This writes equations as a block, with a line for each."""

    def represent_scalar(self, tag: str, value: Any, style: str | None = None) -> yaml.ScalarNode:
        return super().represent_scalar(tag, value, "|" if "\n" in value else style)


def load_protocol(path: Path | None) -> Protocol | None:
    return read_protocol(file_content(path), str(path)) if path else None


def load_scenario(name_or_file: str) -> Scenario | str:
    """Read a scenario file, or pass a built-in scenario's name through.

    A file with such a name is reached as ./NAME.
    """
    if name_or_file in BUILTIN_SCENARIOS:
        return name_or_file
    if not Path(name_or_file).exists():
        cause = f"is neither a file nor a built-in scenario; those are {', '.join(BUILTIN_SCENARIOS)}"
        raise InvalidInputError([Problem(cause, column="scenario", value=name_or_file)])
    return read_document(file_content(Path(name_or_file)), name_or_file, Scenario)


def protocol_of(scenario: Scenario | str) -> Protocol:
    """The protocol that a scenario is simulated under when none is given."""
    values = {"scenario": scenario, "trials": 1, "seed": 0}
    source = scenario if isinstance(scenario, str) else f"scenario {scenario.name}"
    return make_request(SimulationRequest, values, source).chosen_protocol


def scenario_for(protocol: Protocol, name_or_file: str) -> Scenario:
    """Load a scenario as a simulation of this protocol would: checked against it, and with its outcomes solved."""
    values = {"protocol": protocol, "scenario": load_scenario(name_or_file), "trials": 1, "seed": 0}
    return make_request(SimulationRequest, values, name_or_file).scenario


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
            if schema is not SimulationRequest:
                problems.append(Problem("Or give --null icu, which rewrites the ICU's scenarios for this protocol."))
        raise InvalidInputError(problems) from None


def copy_scenario(name: str, path: Path, protocol: Protocol | None = None) -> tuple[str, ...]:
    """Write a built-in scenario under the file's name, so that results from the two cannot be confused.

    With a protocol it is rewritten for that drug, and the notes on what it then assumes are returned.
    """
    if name not in BUILTIN_SCENARIOS:
        cause = f"is not a built-in scenario; they are {', '.join(BUILTIN_SCENARIOS)}"
        raise InvalidInputError([Problem(cause, column="scenario", value=name)])
    new_name = f"{path.stem} (copy)" if path.stem in BUILTIN_SCENARIOS else path.stem[:80].strip()
    notes: tuple[str, ...] = ()
    if protocol:
        with _refusing("--protocol"):
            copied = rewritten(name, protocol)
        notes = copied.notes
        header = textwrap.wrap(" ".join(("Check every number before you use this scenario.", *notes)), 118)
        text = "".join(f"# {line}\n" for line in header)
        text += scenario_yaml(copied.scenarios[0].model_copy(update={"name": new_name}))
    else:
        quoted = json.dumps(new_name, ensure_ascii=False)
        text = re.sub(r"^name: .*", lambda _: f"name: {quoted}", builtin_scenario_yaml(name), count=1)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise refusal(path, f"cannot be created ({error.strerror})") from None
    return notes


def scenario_yaml(scenario: Scenario) -> str:
    """Write a scenario as YAML, which reads back to an equal one."""
    tree = scenario.model_dump(mode="json", exclude_defaults=True)
    return yaml.dump(tree, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)


def calibration_scenarios(
    protocol: Protocol, nulls: Sequence[str], alternatives: Sequence[str]
) -> tuple[list[Scenario | str], list[Scenario | str], list[str]]:
    """Load the null and the alternative scenarios, with notes on any that were rewritten.

    The null `icu` stands for the ICU's nulls, rewritten for the drug of the first alternative that is not icu-works.
    With it, icu-works is rewritten too, and is the alternative by default.
    """
    if ICU_SET not in nulls:
        return list(map(load_scenario, nulls or ["null"])), list(map(load_scenario, alternatives or ["1"])), []
    own = {name: load_scenario(name) for name in (*nulls, *alternatives) if name != ICU_SET or name in alternatives}
    base = next((scenario_for(protocol, name) for name in alternatives if name != _ICU_WORKS), None)
    with _refusing("--null"):
        icu = icu_nulls(protocol, base)
        if _ICU_WORKS in (alternatives := alternatives or [_ICU_WORKS]):
            (own[_ICU_WORKS],) = icu_works(protocol, base).scenarios
    expanded = [scenario for name in nulls for scenario in (icu.scenarios if name == ICU_SET else [own[name]])]
    notes = list(icu.notes)
    if not base:
        notes.append("To use your own PK/PD values and toxicity, give a scenario file as --alternative.")
    return expanded, [own[name] for name in alternatives], notes


@contextmanager
def _refusing(option: str) -> Iterator[None]:
    try:
        yield
    except RewritingError as error:
        raise InvalidInputError([Problem(str(error), column=option)]) from None


def file_content(path: Path) -> bytes:
    """Read a file, but stop well past the limit of `read_document`, so that an endless file is refused too."""
    try:
        with path.open("rb") as file:
            return file.read(_MOST_BYTES)
    except OSError as error:
        raise refusal(path, f"cannot be read ({error.strerror})") from None
