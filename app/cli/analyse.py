"""`prop analyse` runs one analysis of a trial folder, and `prop monitor` one safety check."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Literal

import typer

from app.cli.output import JsonFlag, err, print_json
from app.problems import grouped
from models.effort import Effort

commands = typer.Typer()

Folder = Annotated[Path, typer.Argument(help="A trial folder: protocol.yaml and the tables.")]
Cut = Annotated[
    str | None, typer.Option(metavar="TIME", help="Ignore what came later. By default, the latest time in the data.")
]
Seed = Annotated[int, typer.Option(min=0, max=2**63 - 1, help="The same seed gives the same result.")]
NumericalEffort = Annotated[Effort, typer.Option(help="quick is the simulator's numerical effort.")]


@commands.command()
def analyse(
    folder: Folder,
    cut: Cut = None,
    kind: Annotated[
        Literal["interim", "final", "safety"] | None,
        typer.Option(help="By default final once enrolment has ended, else interim."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write the result and its sealed reports.")] = None,
    seed: Seed = 1,
    cross_check: Annotated[bool, typer.Option(help="Sample the models again by NUTS, and compare.")] = True,
    forecast: Annotated[
        bool | None, typer.Option(help="Simulate the rest of the trial. By default, only with --out.")
    ] = None,
    effort: NumericalEffort = Effort.FULL,
    as_json: JsonFlag = False,
) -> None:
    """Refit the models at a cut, apply the rules, and give the new allocation."""
    from app.cli.analysis_tables import print_analysis
    from app.folder.analysis import FolderAnalysis
    from rules.analysis.evidence import Options

    job = FolderAnalysis.prepare(folder, cut, kind)
    writer = None
    if out:
        from app.folder.reports import ReportWriter

        writer = ReportWriter(out)
    err.print(f"Running the {job.kind} analysis of {len(job.data.data.patients)} patients…")
    options = Options(effort, cross_check, forecast=out is not None if forecast is None else forecast)
    try:
        analysis = job.run(seed, options)
    except (ArithmeticError, ValueError) as error:
        _warn(grouped(job.data_warnings))
        err.print(f"The analysis failed, and gives no result: {error}")
        raise typer.Exit(1) from None
    _warn([*analysis.warnings, *grouped(job.data_warnings)])
    written = writer.write(job, analysis) if writer else []
    if as_json:
        print_json(analysis.document())
    else:
        print_analysis(analysis, job.protocol)
    for path in written:
        err.print(f"Wrote {path}")


@commands.command()
def monitor(
    folder: Folder, cut: Cut = None, seed: Seed = 1, effort: NumericalEffort = Effort.FULL, as_json: JsonFlag = False
) -> None:
    """Apply the rule for safety monitoring between interims to each open arm. Exits 1 if it fires."""
    from app.cli.analysis_tables import print_safety_check
    from app.folder.analysis import FolderAnalysis
    from rules.analysis.monitoring import check_safety

    job = FolderAnalysis.prepare(folder, cut)
    try:
        check = check_safety(job.protocol, job.data, job.history, seed, effort)
    except (ArithmeticError, ValueError) as error:
        _warn(grouped(job.data_warnings))
        err.print(f"The check failed, and gives no result: {error}")
        raise typer.Exit(1) from None
    _warn([*check.warnings, *grouped(job.data_warnings)])
    if not job.protocol.monitoring.each_event:
        _warn(["The protocol does not set monitoring.each_event, so this check is not one of its rules."])
    if as_json:
        print_json(check.model_dump(mode="json") | {"fired": check.fired})
    else:
        print_safety_check(check)
    if check.fired:
        raise typer.Exit(1)


def _warn(warnings: Iterable[object]) -> None:
    for warning in warnings:
        err.print(f"Warning: {warning}")
