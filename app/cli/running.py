"""The options and progress bars of the commands that simulate many trials."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from app.cli.output import err
from app.problems import InvalidInputError, Problem

SeedOption = Annotated[int, typer.Option(help="The same seed gives the same trials, on any number of workers.")]
WorkersOption = Annotated[int | None, typer.Option(min=1, max=256, help="Local processes. By default, one per core.")]
SchedulerOption = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")]
_INTERRUPTED = 130


def refuse_both(workers: int | None, scheduler: str | None) -> None:
    if workers and scheduler:
        raise InvalidInputError([Problem("is for local processes; a cluster has its own", column="--workers")])


@contextmanager
def progress_bars(out_dir: Path | None) -> Iterator[Callable[[str, int, int], None]]:
    """Show a progress bar for each stage. A log file gets a line at each tenth instead."""
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeRemainingColumn

    from app.simulation.pool import ClusterError

    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    bars: dict[str, TaskID] = {}
    tenths: dict[str, int] = {}
    with Progress(*columns, console=err, disable=not err.is_terminal, redirect_stdout=False) as progress:

        def show(stage: str, done: int, total: int) -> None:
            if stage not in bars:
                if done:
                    err.print(f"Resuming {stage}: {done} of {total} trials are already done.")
                bars[stage], tenths[stage] = progress.add_task(stage, total=total, completed=done), 10 * done // total
            progress.update(bars[stage], completed=done)
            if not err.is_terminal and 10 * done // total > tenths[stage]:
                tenths[stage] = 10 * done // total
                err.print(f"{stage}: {done}/{total} trials")

        try:
            yield show
        except KeyboardInterrupt:
            err.print(
                "Interrupted. " + ("The same command resumes." if out_dir else "Only a run with --out can resume.")
            )
            raise typer.Exit(_INTERRUPTED) from None
        except ClusterError as error:
            err.print(str(error))
            raise typer.Exit(1) from None
