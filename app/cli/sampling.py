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
    step_h: Annotated[
        float | None, typer.Option(help="Times are multiples of this. By default, 0.5.", rich_help_panel=_SEARCH)
    ] = None,
    gap_h: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[OUTPUT=]H", help="The least time between two samples of an output.", rich_help_panel=_SEARCH
        ),
    ] = None,
    out_file: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE", help="Write a new protocol with those times.", rich_help_panel=_SEARCH),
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
    search = {"--samples": samples, "--window": window, "--step-h": step_h, "--gap-h": gap_h, "--out": out_file}
    if not optimise and (given := [option for option, value in search.items() if value not in (None, [])]):
        raise InvalidInputError(Problem("is only for --optimise", column=option) for option in given)
    if out_file:
        require_new_file(out_file)
    study = _study(protocol, scenario)
    if study.model.held.keys() >= set(study.model.value_names):
        raise InvalidInputError([Problem("leaves nothing to estimate", str(protocol), column="pkpd.fixed")])
    if not optimise:
        if not any(study.schedule.values()):
            cause = "is needed: give the planned times, or let --optimise propose some"
            raise InvalidInputError([Problem(cause, str(protocol), column="pkpd.pk_sampling_h")])
        return _show(present_precision(study, patients), as_json)

    results = optimised_precision(study, patients, _choices(study, samples or (), window or (), step_h, gap_h or ()))
    keys = sampling_keys(study.protocol.pkpd)
    changes = {
        keys[name]: [int(time_h) if time_h.is_integer() else time_h for time_h in times_h]
        for name, times_h in results["optimised"]["sampling_h"].items()
    }
    kept_comments = out_file and write_changed_protocol(protocol, out_file, changes)
    _show(results, as_json)
    if not as_json:
        out.print(f"The protocol's lines for the proposed times:\n\n{changed_lines(changes)}")
    if out_file:
        err.print(f"Wrote {out_file}" + ("" if kept_comments else ", without the comments of the original"))


def _study(protocol_file: Path, scenario: str | None) -> "PlannedStudy":
    from app.simulation import SimulationRequest
    from app.simulation.sources import load_protocol, load_scenario, make_request
    from rules.design.planned_study import PlannedStudy

    protocol = load_protocol(protocol_file)
    assert protocol
    if scenario is None:
        return PlannedStudy(protocol)
    values = {"protocol": protocol, "scenario": load_scenario(scenario), "trials": 1, "seed": 0}
    return PlannedStudy(protocol, make_request(SimulationRequest, values, scenario).scenario)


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


def _one_each(option: str, entries: Sequence[str], outputs: Collection[str]) -> dict[str, str]:
    by_output = _by_output(option, entries, outputs)
    if twice := [name for name, given in by_output.items() if len(given) > 1]:
        raise _refusal(option, None, f"is given more than once for {twice[0]}")
    return {name: given[0] for name, given in by_output.items() if given}


def _window(text: str) -> tuple[float, float]:
    from rules.sections import MAX_FOLLOW_UP_H

    if not (found := re.fullmatch(f"{_HOURS}(?:-{_HOURS})?", text)):
        raise _refusal("--window", text, "must be hours from the first dose, as in 0-12, 24 or pk=22-26")
    start, end = float(found[1]), float(found[2] or found[1])
    if not start <= end <= MAX_FOLLOW_UP_H:
        raise _refusal("--window", text, f"must not end before it starts, nor after {MAX_FOLLOW_UP_H} h")
    return start, end


def _choices(
    study: "PlannedStudy", samples: Sequence[str], windows: Sequence[str], step_h: float | None, gaps: Sequence[str]
) -> dict[str, "Choice"]:
    from rules.design.optimal_times import MOST_GRID_TIMES, MOST_SAMPLES, Choice, grid_h

    step_h = _DEFAULT_STEP_H if step_h is None else step_h
    if not _SHORTEST_STEP_H <= step_h < math.inf:
        raise _refusal("--step-h", step_h, f"must be a number of hours, and at least {_SHORTEST_STEP_H}")
    counts, gaps_h = _one_each("--samples", samples, study.assays), _one_each("--gap-h", gaps, study.assays)
    choices = {}
    for name, given in _by_output("--window", windows, study.assays).items():
        present_h, gap_h = study.schedule[name], gaps_h.get(name, "0")
        count = counts.get(name, str(min(len(present_h), MOST_SAMPLES) or _DEFAULT_SAMPLES))
        if not (re.fullmatch("[0-9]{1,3}", count) and 1 <= int(count) <= MOST_SAMPLES):
            raise _refusal("--samples", count, f"must be a whole number from 1 to {MOST_SAMPLES}, as in 4 or pk=4")
        if not re.fullmatch(_HOURS, gap_h):
            raise _refusal("--gap-h", gap_h, "must be a number of hours, as in 2 or pd=12")
        last_h = max(present_h, default=0) or study.protocol.toxicity.follow_up_h
        grid = grid_h([_window(text) for text in given] or [(0, last_h)], step_h)
        if len(grid) > MOST_GRID_TIMES:
            cause = f"holds {len(grid)} times for {name} at a step of {step_h:g} h, and the limit is {MOST_GRID_TIMES}"
            raise _refusal("--window", None, f"{cause}; narrow it, or raise --step-h")
        choices[name] = choice = Choice(int(count), grid, float(gap_h))
        if (room := len(choice.filled())) < choice.count:
            cause = f"has room for {room} of the {choice.count} samples of {name}, at a step of {step_h:g} h"
            raise _refusal("--window", None, f"{cause}; widen it, or lower --samples, --step-h or --gap-h")
    return choices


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
