"""`prop simulate`, `prop calibrate`, and the commands for scenarios and saved simulations."""

import shlex
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from app.cli.output import JsonFlag, err, out, print_json
from app.cli.running import SchedulerOption, SeedOption, WorkersOption, progress_bars, refuse_both
from models.effort import Effort

commands = typer.Typer()
_scenarios = typer.Typer(help="List the built-in scenarios, and copy one to change it.", no_args_is_help=True)
_saved = typer.Typer(help="Compare saved simulations, or write one of their trials as a folder.", no_args_is_help=True)
commands.add_typer(_scenarios, name="scenario")
commands.add_typer(_saved, name="simulation")

_Design = Annotated[
    Literal["prop-rar", "prop-fixed", "dice-rar", "dice-fixed", "dice-magile"] | None,
    typer.Option(help="By default PROP, with the protocol's allocation."),
]
_Effort = Annotated[Effort, typer.Option(help="full is a live analysis's numerical effort.")]


@commands.command()
def simulate(
    scenario: Annotated[str, typer.Option(metavar="NAME|FILE", help="See `prop scenario list`.")],
    trials: Annotated[int, typer.Option(help="How many trials to simulate.")],
    seed: SeedOption,
    protocol: Annotated[Path | None, typer.Option(metavar="FILE", help="By default, the paper's.")] = None,
    design: _Design = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    out_dir: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Keep the results and the report. A rerun resumes.")
    ] = None,
    report: Annotated[bool, typer.Option(help="With --out, write the design report.")] = True,
    effort: _Effort = Effort.QUICK,
    skip_saem: Annotated[
        bool, typer.Option("--skip-saem", help="A shortcut: use the true PK/PD parameters in place of each fit.")
    ] = False,
    alerts: Annotated[bool, typer.Option("--alerts", help="Also count how often each safety alert is raised.")] = False,
    trust: Annotated[
        bool, typer.Option("--trust", help="Also count the graduations that randomisation alone does not support.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Simulate whole trials under a scenario, and give the design's operating characteristics."""
    from app.simulation import SimulationRequest, run_simulation
    from app.simulation.run import request_notes
    from app.simulation.sources import load_protocol, load_scenario, make_request
    from app.simulation.terminal import print_simulation

    refuse_both(workers, scheduler)
    values = {"protocol": load_protocol(protocol), "scenario": load_scenario(scenario), "design": design}
    settings = {"trials": trials, "seed": seed, "effort": effort, "skip_saem": skip_saem, "trust": trust}
    settings["alerts"] = alerts
    request = make_request(SimulationRequest, values | settings, scenario)
    for note in (told := request_notes(request)):
        err.print(f"Note: {note}")
    with tempfile.TemporaryDirectory(prefix="prop-simulate-") as scratch, progress_bars(out_dir) as show:
        on_progress = partial(show, f"{request.chosen_design}, scenario {request.scenario.name}")
        folder = out_dir or Path(scratch)
        results = run_simulation(request, folder, workers, scheduler, on_progress, report=report and bool(out_dir))
    for note in results["notes"]:
        if note not in told:
            err.print(f"Warning: {note}")
    for failure in results["failures"][:10]:
        err.print(f"Trial {failure['trial']} failed: {failure['error']}")
    if as_json:
        print_json(results)
    else:
        print_simulation(results)
    if out_dir:
        err.print(f"Wrote the results to {out_dir}")
    raise typer.Exit(int(results["failed_trials"] == results["trials"]))


@commands.command()
def calibrate(
    out_dir: Annotated[
        Path,
        typer.Option("--out", metavar="DIR", help="For the results, the report and the new protocol. A rerun resumes."),
    ],
    protocol: Annotated[Path | None, typer.Option(metavar="FILE", help="By default, the paper's.")] = None,
    null: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME|FILE",
            help="Hold the rate under each. icu is the ICU's set, rewritten for your drug. By default, null.",
        ),
    ] = None,
    alternative: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME|FILE", help="Seek the most mean power. By default 1, or icu-works with --null icu."),
    ] = None,
    false_graduation: Annotated[
        float, typer.Option(help="The chance that any arm graduates falsely, from 0.001 to 0.5.")
    ] = 0.025,
    vary: Annotated[Literal["thresholds", "sample-size", "both"], typer.Option(help="What may change.")] = "thresholds",
    sample_sizes: Annotated[
        str | None, typer.Option(metavar="N,N,…", help="By default, from half to three times the protocol's.")
    ] = None,
    futility: Annotated[
        str | None, typer.Option(metavar="P,P,…", help="By default 0.5, 1 and 1.5 times the protocol's threshold.")
    ] = None,
    power: Annotated[float | None, typer.Option(help="Choose the smallest trial with this power, such as 0.8.")] = None,
    design: _Design = None,
    null_trials: Annotated[int | None, typer.Option(help="In the search. By default, 100 / the rate.")] = None,
    alternative_trials: Annotated[int, typer.Option(help="In the search, and again in the confirmation.")] = 1000,
    confirm_trials: Annotated[
        int | None,
        typer.Option(help="Fresh trials of each null scenario. By default 2000, or more if the rate needs it."),
    ] = None,
    seed: SeedOption = 1,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    effort: _Effort = Effort.QUICK,
    skip_saem: Annotated[
        bool, typer.Option("--skip-saem", help="Search on the true PK/PD parameters. The confirmation still fits.")
    ] = False,
    report: Annotated[bool, typer.Option(help="Write the calibration report.")] = True,
    as_json: JsonFlag = False,
) -> None:
    """Find the thresholds or the sample size that hold false graduation at a rate, with the most power."""
    from app.intake.protocols import read_protocol
    from app.simulation.calibrate import PROTOCOL, calibration_warnings, run_calibration
    from app.simulation.calibration_request import CalibrationRequest
    from app.simulation.sources import (
        ICU_SET,
        calibration_scenarios,
        file_content,
        load_scenario,
        make_request,
        protocol_of,
    )
    from app.simulation.terminal import print_calibration

    refuse_both(workers, scheduler)
    source = file_content(protocol) if protocol else None
    if source is None:
        given = protocol_of(load_scenario(alternative[0] if alternative else "1"))
    else:
        given = read_protocol(source, str(protocol))
    if ICU_SET in (null or ()):
        err.print("Rewriting the ICU's scenarios for this protocol, and integrating their truth.")
    nulls, alternatives, notes = calibration_scenarios(given, null or (), alternative or ())
    values = {
        "protocol": given,
        "null": nulls,
        "alternative": alternatives,
        "design": design,
        "false_graduation": false_graduation,
        "power": power,
        "vary": vary,
        "sample_sizes": sample_sizes.split(",") if sample_sizes else None,
        "futility": futility.split(",") if futility else None,
        "null_trials": null_trials,
        "alternative_trials": alternative_trials,
        "confirm_trials": confirm_trials,
        "seed": seed,
        "effort": effort,
        "skip_saem": skip_saem,
    }
    request = make_request(CalibrationRequest, values)
    warnings = calibration_warnings(request)
    for line in (*(f"Warning: {warning}" for warning in warnings), *(f"Note: {note}" for note in notes)):
        err.print(line)
    with progress_bars(out_dir) as show:
        results = run_calibration(
            request, out_dir, workers, scheduler, show, report=report, notes=notes, protocol_source=source
        )
    if as_json:
        print_json(results)
    else:
        print_calibration(results)
    for note in results["notes"]:
        if note not in (*warnings, *notes):
            err.print(f"{'Warning' if note in results['reasons'] else 'Note'}: {note}")
    if results["chosen"]:
        err.print(f"Wrote {out_dir / PROTOCOL}")
    if report:
        err.print(f"Wrote the report to {out_dir}")
    raise typer.Exit(int(not results["confirmed"]))


@_scenarios.command("list")
def list_scenarios(as_json: JsonFlag = False) -> None:
    """The built-in scenarios."""
    from rules.simulation import BUILTIN_SCENARIOS, builtin_scenario

    descriptions = {name: builtin_scenario(name).description for name in BUILTIN_SCENARIOS}
    if as_json:
        print_json({"scenarios": descriptions})
    else:
        out.print("\n".join(f"{name:<12}{description}" for name, description in descriptions.items()))


@_scenarios.command()
def copy(
    name: Annotated[str, typer.Argument(help="A built-in scenario.")],
    file: Annotated[Path, typer.Argument(help="The YAML file to create.")],
    protocol: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Rewrite it for this protocol's drug and follow-up.")
    ] = None,
) -> None:
    """Write a built-in scenario to a file that you can change."""
    from app.intake.checks.acute_period import acute_period_warnings
    from app.simulation.sources import copy_scenario, load_protocol

    given = load_protocol(protocol)
    for problem in acute_period_warnings(given) if given else ():
        err.print(f"Warning: {replace(problem, file=str(protocol))}")
    for note in copy_scenario(name, file, given):
        err.print(f"Note: {note}")
    err.print(f"Wrote {file}" + (". Check its values." if protocol else ""))


@_saved.command()
def compare(
    simulations: Annotated[list[Path], typer.Argument(help="Folders from `prop simulate --out`, or JSON results.")],
    out_dir: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Write one design report on them all.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Set saved simulations side by side."""
    from app.simulation.run import read_results, write_comparison
    from app.simulation.terminal import print_overview

    results = [read_results(source) for source in simulations]
    if out_dir:
        write_comparison(results, out_dir)
        err.print(f"Wrote the report to {out_dir}")
    if as_json:
        print_json({"simulations": results})
    else:
        print_overview(results)


@_saved.command()
def export(
    simulation: Annotated[Path, typer.Argument(help="A folder from `prop simulate --out`.")],
    trial: Annotated[int, typer.Argument(help="The trial's number in trials.csv, from 0.")],
    folder: Annotated[Path, typer.Argument(help="The trial folder to create.")],
    as_json: JsonFlag = False,
) -> None:
    """Write one simulated trial as a trial folder."""
    from app.simulation.export import export_trial

    note = export_trial(simulation, trial, folder)
    err.print(f"Wrote {folder}")
    if as_json:
        return print_json(note)
    for analysis in (*note["analyses"], *filter(None, [note["failure"]])):
        result = analysis.get("error") or ", ".join(f"{arm} {word}" for arm, word in analysis["decisions"].items())
        out.print(f"{analysis['kind']} at {analysis['cut']}: {result}")
        if analysis["reproducible"]:
            options = " ".join(f"--{key} {analysis[key]}" for key in ("cut", "kind", "seed"))
            out.print(f"  prop analyse {shlex.quote(str(folder))} {options} --effort {note['effort']} --no-cross-check")
