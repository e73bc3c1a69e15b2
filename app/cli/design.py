"""`prop design` simulates a protocol under a set of scenarios, and writes its design report."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli.output import JsonFlag, err, out, print_json
from app.cli.running import SchedulerOption, SeedOption, WorkersOption, progress_bars, refuse_both

if TYPE_CHECKING:
    from app.simulation.design import TimeLeft

commands = typer.Typer()
# `prop calibrate` uses seeds 1 and 2 by default, and thresholds look too good on the trials that chose them.
_SEED = 3


@commands.command()
def design(
    protocol: Annotated[Path, typer.Option(metavar="FILE", help="Its thresholds are simulated as they stand.")],
    out_dir: Annotated[Path, typer.Option("--out", metavar="DIR", help="For the report. A rerun resumes.")],
    alternative: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME|FILE", help="A scenario in which the drug works. By default, icu-works for this drug."
        ),
    ] = None,
    null: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME|FILE", help="One in which it does nothing. By default icu, the whole icu- set."),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="A draft: few trials, and the true PK/PD parameters in place of each fit.")
    ] = False,
    trials: Annotated[int | None, typer.Option(help="Of each scenario. By default 1000, or 100 in a draft.")] = None,
    sample_sizes: Annotated[
        str | None, typer.Option(metavar="N,N,…", help="Beside the protocol's. By default, up to 1.5 times that.")
    ] = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="DIR", help="From `prop calibrate`, to show how the thresholds were chosen.")
    ] = None,
    seed: SeedOption = _SEED,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Simulate a protocol, and write its design report for a funder, an ethics committee or a regulator."""
    from app.simulation.design import REPORT_HTML, REPORT_PDF, run_design
    from app.simulation.design_sources import design_request
    from app.simulation.pool import available_cores
    from app.simulation.saved_calibration import read_calibration
    from app.simulation.sources import load_protocol
    from reports.design.findings import summary_lines

    refuse_both(workers, scheduler)
    settings = {"trials": trials, "seed": seed, "sample_sizes": sample_sizes.split(",") if sample_sizes else None}
    given = load_protocol(protocol)
    assert given
    calibrated = read_calibration(calibration) if calibration else None
    err.print("Working out the scenarios and their truths.")
    request, notes = design_request(given, alternative or [], null or [], quick, settings)
    for note in notes:
        err.print(f"Note: {note}")
    names, sizes = (part.name for part in request.parts()), map(str, sorted(request.sizes()))
    err.print(f"Scenarios: {', '.join(names)}. Trials of each: {request.trials}. Sample sizes: {', '.join(sizes)}.")
    cores = None if scheduler else min(workers or available_cores(), available_cores())
    with progress_bars(out_dir) as show:
        on_progress, on_estimate = partial(show, "the design study"), partial(_print_time, cores)
        results = run_design(
            request, out_dir, workers, scheduler, on_progress, on_estimate, notes=notes, calibration=calibrated
        )
    for note in results["notes"][len(notes) :]:
        err.print(f"Note: {note}")
    if as_json:
        print_json(results)
    else:
        out.print("\n".join(summary_lines(results)))
    err.print(f"Wrote {out_dir / REPORT_PDF} and {out_dir / REPORT_HTML}")


def _print_time(cores: int | None, left: "TimeLeft") -> None:
    minutes = left.cpu_seconds / (cores or 1) / 60
    time = f"about {minutes / 60:.1f} hours" if minutes > 90 else f"about {minutes:.0f} minutes"
    where = f"on {cores} free core{'s' * (cores > 1)}" if cores else "of CPU time, shared among the cluster's workers"
    err.print(
        f"{'A first guess: the' if left.rough else 'The'} {left.trials:,} trials that remain will take "
        f"{time if minutes >= 1.5 else 'about a minute or less'} {where}."
        + " You can stop at any time, and the same command resumes."
        * (not left.rough)
    )
