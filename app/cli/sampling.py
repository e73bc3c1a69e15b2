"""`prop sampling`, which gives a schedule's expected standard errors, and proposes better times."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from app.cli.output import JsonFlag, err, out, print_json
from app.problems import InvalidInputError, Problem

if TYPE_CHECKING:
    from rules.design.optimal_times import Choice
    from rules.design.planned_study import PlannedStudy

commands = typer.Typer()

_DEFAULT_SAMPLES, _DEFAULT_STEP_H, _SHORTEST_STEP_H = 4, 0.5, 0.01
_HOURS = r"\s*([0-9]+\.?[0-9]*|\.[0-9]+)\s*"
_SEARCH = "With --optimise"


@commands.command()
def sampling(
    protocol: Annotated[Path, typer.Option(metavar="FILE", help="Its PK/PD model and sampling times are judged.")],
    patients: Annotated[
        int | None,
        typer.Option(help="Dosed patients. By default, the trial's at its maximum."),
    ] = None,
    scenario: Annotated[
        str | None, typer.Option(metavar="NAME|FILE", help="Use its true values and covariates, not pkpd.initial.")
    ] = None,
    optimise: Annotated[bool, typer.Option("--optimise", help="Also propose the best times (D-optimal).")] = False,
    samples: Annotated[
        list[str] | None,
        typer.Option(metavar="[OUTPUT=]N", help="By default as many as now, or else 4.", rich_help_panel=_SEARCH),
    ] = None,
    window: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[OUTPUT=]FROM-TO",
            help="Allowed hours from the first dose. Repeat it for more. By default, 0 to the last planned sample.",
            rich_help_panel=_SEARCH,
        ),
    ] = None,
    keep: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[OUTPUT=]H", help="A time that must be among them, such as pd=0.", rich_help_panel=_SEARCH
        ),
    ] = None,
    step_h: Annotated[
        float | None,
        typer.Option(help="Times are multiples of this. By default 0.5, or more over months.", rich_help_panel=_SEARCH),
    ] = None,
    gap_h: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[OUTPUT=]H", help="The least time between two samples of an output.", rich_help_panel=_SEARCH
        ),
    ] = None,
    new_protocol: Annotated[
        Path | None,
        typer.Option("--write", metavar="FILE", help="Write a new protocol with those times.", rich_help_panel=_SEARCH),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Give the standard errors to expect from the PK/PD sampling times, and propose better times."""
    from app.intake.protocol_edits import changed_lines, require_new_file, write_changed_protocol
    from rules.design.optimal_times import optimised_precision, sampling_keys
    from rules.design.sampling import present_precision
    from rules.sections import MAX_PATIENTS

    if patients is not None and not 1 <= patients <= MAX_PATIENTS:
        raise _refusal("--patients", patients, f"must be from 1 to {MAX_PATIENTS}")
    by_output = {"--samples": samples or (), "--window": window or (), "--keep": keep or (), "--gap-h": gap_h or ()}
    search = by_output | {"--step-h": step_h, "--write": new_protocol}
    if not optimise and (given := [option for option, value in search.items() if value not in (None, ())]):
        raise InvalidInputError(Problem("is only for --optimise", column=option) for option in given)
    if new_protocol:
        require_new_file(new_protocol)
    study = _study(protocol, scenario)
    if study.model.held.keys() >= set(study.model.value_names):
        raise InvalidInputError([Problem("leaves nothing to estimate", str(protocol), column="pkpd.fixed")])
    if not optimise:
        if not any(study.schedule.values()):
            cause = "is needed: give the planned times, or let --optimise propose some"
            raise InvalidInputError([Problem(cause, str(protocol), column="pkpd.pk_sampling_h")])
        return _show(present_precision(study, patients), as_json)

    split = {option: _by_output(option, entries, study.assays) for option, entries in by_output.items()}
    choices = {
        name: _choice(study, name, {option: entries[name] for option, entries in split.items()}, step_h)
        for name in study.assays
    }
    results = optimised_precision(study, patients, choices)
    keys = sampling_keys(study.protocol.pkpd)
    changes = {
        keys[name]: [int(time_h) if time_h.is_integer() else time_h for time_h in times_h]
        for name, times_h in results["optimised"]["sampling_h"].items()
    }
    kept_comments = new_protocol and write_changed_protocol(protocol, new_protocol, changes)
    _show(results, as_json)
    if not as_json:
        out.print(f"The protocol's lines for the proposed times:\n\n{changed_lines(changes)}")
    if new_protocol:
        err.print(f"Wrote {new_protocol}" + ("" if kept_comments else ", without the comments of the original"))


def _study(protocol_file: Path, scenario: str | None) -> "PlannedStudy":
    from app.simulation.sources import load_protocol, scenario_for
    from rules.design.planned_study import PlannedStudy

    protocol = load_protocol(protocol_file)
    assert protocol
    return PlannedStudy(protocol, None if scenario is None else scenario_for(protocol, scenario))


def _refusal(option: str, value: object, cause: str) -> InvalidInputError:
    return InvalidInputError([Problem(cause, column=option, value=None if value is None else str(value))])


def _by_output(option: str, entries: Sequence[str], outputs: Collection[str]) -> dict[str, list[str]]:
    """Give each output the entries that name it, or else those that name none."""
    named: dict[str, list[str]] = {}
    for entry in entries:
        name, _, value = (part.strip() for part in entry.rpartition("="))
        if name and name not in outputs:
            raise _refusal(option, name, f"is not an output of the model, which has {', '.join(outputs)}")
        named.setdefault(name, []).append(value)
    return {name: named.get(name) or named.get("", []) for name in outputs}


def _hours(option: str, text: str) -> float:
    from rules.sections import MAX_FOLLOW_UP_H

    if not (re.fullmatch(_HOURS, text) and float(text) <= MAX_FOLLOW_UP_H):
        raise _refusal(option, text, f"must be a number of hours, from 0 to {MAX_FOLLOW_UP_H}")
    return float(text)


def _window(text: str) -> tuple[float, float]:
    if not (found := re.fullmatch(f"{_HOURS}(?:-{_HOURS})?", text)):
        raise _refusal("--window", text, "must be hours from the first dose, as in 0-12, 24 or pk=22-26")
    start, end = _hours("--window", found[1]), _hours("--window", found[2] or found[1])
    if end < start:
        raise _refusal("--window", text, "must not end before it starts")
    return start, end


def _count(given: Sequence[str], otherwise: int) -> int:
    from rules.design.optimal_times import MOST_SAMPLES

    if given and not (re.fullmatch("[0-9]{1,3}", given[0]) and 1 <= int(given[0]) <= MOST_SAMPLES):
        raise _refusal("--samples", given[0], f"must be a whole number from 1 to {MOST_SAMPLES}, as in 4 or pk=4")
    return int(given[0]) if given else min(otherwise, MOST_SAMPLES)


def _grid(study: "PlannedStudy", output: str, windows: Sequence[str], step_h: float | None) -> list[float]:
    """The default step is doubled until the grid is small enough, as a follow-up of months needs."""
    from rules.design.optimal_times import MOST_GRID_TIMES, grid_h, outside_infusions

    last_h = max(study.schedule[output], default=0) or study.protocol.toxicity.follow_up_h
    allowed = [_window(text) for text in windows] or [(0, last_h)]
    if step_h is None:
        step_h = _DEFAULT_STEP_H
        while len(grid_h(allowed, step_h)) > MOST_GRID_TIMES:
            step_h *= 2
    if not _SHORTEST_STEP_H <= step_h < math.inf:
        raise _refusal("--step-h", step_h, f"must be a number of hours, and at least {_SHORTEST_STEP_H}")
    grid = grid_h(allowed, step_h)
    if len(grid) > MOST_GRID_TIMES:
        cause = f"holds {len(grid)} times for {output} at a step of {step_h:g} h, and the limit is {MOST_GRID_TIMES}"
        raise _refusal("--window", None, f"{cause}; narrow it, or raise --step-h")
    return outside_infusions(study.protocol, grid) if study.assays[output].is_drug else grid


def _choice(study: "PlannedStudy", output: str, given: Mapping[str, Sequence[str]], step_h: float | None) -> "Choice":
    """Read one output's share of the options."""
    from rules.design.optimal_times import Choice

    for option in ("--samples", "--gap-h"):
        if len(given[option]) > 1:
            raise _refusal(option, None, f"is given more than once for {output}")
    count = _count(given["--samples"], len(study.schedule[output]) or _DEFAULT_SAMPLES)
    kept_h = sorted({_hours("--keep", text) for text in given["--keep"]})
    if len(kept_h) > count:
        raise _refusal("--keep", None, f"has {len(kept_h)} times for {output}, but --samples is {count}")
    grid = _grid(study, output, given["--window"], step_h)
    gap_h = _hours("--gap-h", given["--gap-h"][0]) if given["--gap-h"] else 0.0
    choice = Choice(count, sorted({*grid, *kept_h}), gap_h, kept_h)
    if (room := len(choice.filled())) < count:
        cause = f"has room for {room} of the {count} samples of {output}, on the grid and outside any short infusion"
        raise _refusal("--window", None, f"{cause}; widen it, or lower --samples, --step-h or --gap-h")
    return choice


def _show(results: Mapping[str, Any], as_json: bool) -> None:
    from app.simulation.terminal import print_table
    from reports.design import sampling_tables as tables

    for note in results["notes"]:
        err.print(f"Note: {note}")
    for warning in tables.warnings(results):
        err.print(f"Warning: {warning}")
    if as_json:
        return print_json(results)
    print_table("Sampling times, in hours from the first dose", tables.times(results), text_columns=3)
    print_table(f"Expected standard errors from {tables.patients(results)}", tables.precision(results))
    if "optimised" in results:
        out.print(tables.efficiency(results))
