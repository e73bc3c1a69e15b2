"""`prop analyse`: one analysis of a trial folder."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from app.cli.output import JsonFlag, err, print_json
from models.effort import Effort

commands = typer.Typer()


@commands.command()
def analyse(
    folder: Annotated[Path, typer.Argument(help="A trial folder: protocol.yaml and the tables.")],
    cut: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Ignore what came later. By default, the latest time in the data."),
    ] = None,
    kind: Annotated[
        Literal["interim", "final", "safety"] | None,
        typer.Option(help="By default final once enrolment has ended, else interim."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write the result and its sealed reports.")] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, help="The same seed gives the same result.")] = 1,
    cross_check: Annotated[bool, typer.Option(help="Sample the models again by NUTS, and compare.")] = True,
    forecast: Annotated[
        bool | None, typer.Option(help="Simulate the rest of the trial. By default, only with --out.")
    ] = None,
    effort: Annotated[Effort, typer.Option(help="quick is the simulator's numerical effort.")] = Effort.FULL,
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
    for problem in job.data_warnings:
        err.print(f"Warning: {problem}")
    err.print(f"Running the {job.kind} analysis of {len(job.data.data.patients)} patients…")
    options = Options(effort, cross_check, forecast=out is not None if forecast is None else forecast)
    try:
        analysis = job.run(seed, options)
    except (ArithmeticError, ValueError) as error:
        err.print(f"The analysis failed, and gives no result: {error}")
        raise typer.Exit(1) from None
    for warning in analysis.warnings:
        err.print(f"Warning: {warning}")
    written = writer.write(job, analysis) if writer else []
    if as_json:
        print_json(analysis.document())
    else:
        print_analysis(analysis, job.protocol)
    for path in written:
        err.print(f"Wrote {path}")
