"""Everything public, as one line per fact. A later version may add lines, and may lose none."""

import inspect
import json
import re
from collections import Counter
from dataclasses import fields
from enum import Enum
from pkgutil import resolve_name
from typing import Literal, get_args, get_origin

import typer
from typer.testing import CliRunner

from app.cli.main import cli
from app.intake.tables.layouts import REQUIRED
from app.server.application import create_app
from app.settings import Settings
from rules.records import RECORD_TYPES
from rules.simulation import BUILTIN_SCENARIOS

_ARM_OR_PATIENT = re.compile(r"^(r\d|\d+-\d+)$")
_NEEDS = re.compile(r"(.*) needs \[(.*)\]")

PYTHON_NAMES = (
    "app.intake.folders:load_folder",
    "app.intake.folders:write_folder",
    "app.intake.folders:TrialFolder",
    "app.intake.protocols:read_protocol",
    "app.problems:InvalidInputError",
    "app.problems:Problem",
    "app.simulation:SimulationRequest",
    "app.simulation:read_results",
    "app.simulation:run_simulation",
    "models.effort:Effort",
    "rules.allocation:allocate",
    "rules.analysis.evidence:Options",
    "rules.analysis.evidence:Options.bare",
    "rules.analysis.result:Analysis.adopted",
    "rules.analysis.result:Analysis.decisions",
    "rules.analysis.result:Analysis.document",
    "rules.analysis.result:Analysis.reservations",
    "rules.analysis.run:analyse",
    "rules.arms:ArmHistory.at_start",
    "rules.arms:ArmHistory.before",
    "rules.arms:Decision",
    "rules.cut:at_cut",
    "rules.protocol:Protocol",
    "rules.records:AdverseEvent",
    "rules.records:Dose",
    "rules.records:Outcome",
    "rules.records:Patient",
    "rules.records:Readmission",
    "rules.records:Sample",
    "rules.records:TrialData",
    "rules.schedule:Kind",
    "rules.simulation:Cohort",
    "rules.simulation:Cohort.arrival",
    "rules.simulation:Cohort.records",
    "rules.simulation:SimulatedTrial",
    "rules.simulation:builtin_scenario",
    "rules.simulation:default_protocol",
    "rules.simulation:simulate_trial",
)


def interface(folder, report, scratch):
    """`folder` is a trial folder and `report` a signed PDF, for the commands whose JSON is read."""
    return {
        *_commands(typer.main.get_command(cli), "prop"),
        *_routes(create_app(None).openapi()),
        *_printed_json(folder, report, scratch),
        *(fact for name in PYTHON_NAMES for fact in _python(name)),
        *(f"setting PROP_{name.upper()}" for name in Settings.model_fields),
        *(f"scenario {name}" for name in BUILTIN_SCENARIOS),
        *(f"table {table} needs {','.join(columns)}" for table, columns in REQUIRED.items()),
        *(f"table {table} {field.name}" for table, record in RECORD_TYPES.items() for field in fields(record)),
    }


def broken(then, now):
    """The facts that no longer hold. An input may become optional, but none may become required."""
    needed = {found[1]: Counter(found[2].replace(",", "").split()) for found in map(_NEEDS.fullmatch, now) if found}

    def needs_no_more(fact):
        found = _NEEDS.fullmatch(fact)
        return found and found[1] in needed and needed[found[1]] <= Counter(found[2].replace(",", "").split())

    return sorted(fact for fact in then - now if not needs_no_more(fact))


def _needs(names):
    return f"needs [{', '.join(names)}]"


def _commands(command, path):
    for name, child in getattr(command, "commands", {}).items():
        yield from _commands(child, f"{path} {name}")
    required = [p.opts[0] if p.opts[0].startswith("-") else "ARGUMENT" for p in command.params if p.required]
    yield f"command {path} {_needs(required)}"
    for flag in (p for p in command.params if p.opts[0].startswith("-")):
        for spelling in (*flag.opts, *flag.secondary_opts):
            yield f"command {path} {spelling}"
        yield from (f"command {path} {flag.opts[0]} {choice}" for choice in _choices(flag.type_descriptor.annotation))


def _choices(annotation):
    if isinstance(annotation, type) and issubclass(annotation, Enum):
        return [member.value for member in annotation]
    return get_args(annotation) if get_origin(annotation) is Literal else ()


def _routes(description):
    schemas = description["components"]["schemas"]
    for path, methods in description["paths"].items():
        for method, operation in methods.items():
            route, parameters = f"route {method.upper()} {path}", operation.get("parameters", [])
            yield f"{route} {_needs(p['name'] for p in parameters if p.get('required'))}"
            for parameter in parameters:
                yield from _schema(parameter["schema"], f"{route} ?{parameter['name']}", schemas, sent=True)
            for media, content in operation.get("requestBody", {}).get("content", {}).items():
                yield from _schema(content["schema"], f"{route} takes {media} ", schemas, sent=True)
            for status, response in operation["responses"].items():
                for media, content in response.get("content", {}).items() if status < "400" else ():
                    yield from _schema(
                        content.get("schema", {}), f"{route} gives {status} {media} ", schemas, sent=False
                    )
    yield from _schema(schemas["ProblemDetails"], "json ProblemDetails", schemas, sent=False)


def _schema(schema, path, schemas, sent):
    """A named schema's own keys are listed once, under its name."""
    if reference := schema.get("$ref"):
        name = reference.rpartition("/")[2]
        yield f"{path} is {name}"
        yield from _schema(schemas[name], f"json {name}", schemas, sent)
        return
    if kind := schema.get("type"):
        yield f"{path} is {kind}"
    if sent and "default" in schema:
        yield f"{path} = {json.dumps(schema['default'])}" if not isinstance(schema["default"], dict) else path
    if sent and "properties" in schema:
        yield f"{path} {_needs(schema.get('required', []))}"
    yield from (f"{path} may be {value}" for value in schema.get("enum", ()))
    for option in schema.get("anyOf", ()):
        yield from _schema(option, path, schemas, sent)
    for key, part in schema.get("properties", {}).items():
        yield from _schema(part, f"{path}.{key}", schemas, sent)
    for part in (
        schema.get("items"),
        schema.get("additionalProperties"),
        *schema.get("patternProperties", {}).values(),
    ):
        if isinstance(part, dict):
            yield from _schema(part, f"{path}.*", schemas, sent)


def _printed_json(folder, report, scratch):
    def prop(*arguments):
        done = CliRunner().invoke(cli, list(map(str, arguments)), env={"PROP_DATA_DIR": str(scratch / "data")})
        assert done.stdout or not done.exit_code, done.output
        return done.stdout

    prop("export", folder, "--out", scratch / "nonmem.csv")
    calls = {
        "check": [folder],
        "fit": [scratch / "nonmem.csv", "--route", "oral", "--pk-error", "proportional", "--pd-error", "proportional"],
        "library": [],
        "monitor": [folder, "--effort", "quick"],
        "priors": ["--protocol", folder / "protocol.yaml"],
        "sampling": ["--protocol", folder / "protocol.yaml", "--scenario", "1"],
        "simulate": ["--scenario", "1", "--trials", 3, "--seed", 1, "--workers", 1],
        "user add": ["first", "--role", "admin"],
        "backup": [scratch / "backup.zip"],
        "verify": [report],
    }
    for command, arguments in calls.items():
        yield from _keys(json.loads(prop(*command.split(), *arguments, "--json")), f"printed by {command}: ")


def _keys(document, path):
    yield path
    if isinstance(document, dict) and not path.endswith((".tables", ".software")):  # their keys are our own affair
        for key, value in document.items():
            yield from _keys(value, f"{path}.{_ARM_OR_PATIENT.sub('*', key)}")


def _python(name):
    thing = resolve_name(name)
    yield f"python {name}"
    if isinstance(thing, type) and issubclass(thing, Enum):
        yield from (f"python {name}.{member.name} = {member.value}" for member in thing)
    elif callable(thing):
        parameters = inspect.signature(thing).parameters.values()
        yield f"python {name} {_needs(p.name for p in parameters if p.default is p.empty)}"
        for position, parameter in enumerate(parameters):
            place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else position
            yield f"python {name} argument {place} {parameter.name}"
