"""Commands on a trial folder: start one, check it, fill it from SDTM or REDCap, and export its PK/PD data."""

from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli.output import JsonFlag, err, out, print_json
from app.problems import InvalidInputError, Problem, grouped

if TYPE_CHECKING:
    from app.intake.folders import TrialFolder

commands = typer.Typer()

Folder = Annotated[Path, typer.Argument(help="The trial folder.", metavar="FOLDER")]
Queries = Annotated[Path | None, typer.Option(help="Also write the problems to this CSV file, as queries for sites.")]


@commands.command()
def init(
    folder: Folder,
    recommended: Annotated[
        bool, typer.Option("--recommended", help="Switch on the keys that we recommend beyond the paper's design.")
    ] = False,
    example: Annotated[
        bool, typer.Option("--example", help="Write the tutorial's trial instead: a protocol, a scenario and data.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Write a commented protocol and empty tables. Nothing is overwritten."""
    from app.intake.folders import copy_example, start_folder

    written = copy_example(folder) if example else start_folder(folder, recommended=recommended)
    files = [str(path) for path in written]
    if as_json:
        print_json({"folder": str(folder), "files": files})
    else:
        out.print(*(f"Wrote {file}" for file in files), sep="\n")
        if example:
            out.print(f"{folder / 'README.md'} says what these are. Next, run: prop check {folder}")
            return
        if not recommended:
            out.print(
                "This is the paper's design. The keys that we recommend are comments; --recommended turns them on."
            )
        out.print(f"Edit the protocol, then run: prop check {folder}")


@commands.command()
def check(folder: Folder, queries: Queries = None, as_json: JsonFlag = False) -> None:
    """List every error and warning in a folder's protocol and data. Exits 2 if there is an error."""
    from app.intake.folders import inspect_folder

    try:
        trial, errors = inspect_folder(folder, datetime.now(UTC))
    except InvalidInputError as error:
        trial, errors = None, list(error.problems)
    _report(trial, errors, queries, as_json)


@commands.command("import")
def import_(
    source: Annotated[Path, typer.Argument(help="SDTM domains, a REDCap export, or plain files.")],
    mapping: Annotated[Path, typer.Option(help="The YAML file that says how the source maps to the tables.")],
    protocol: Annotated[Path, typer.Option(help="The trial's protocol.")],
    folder: Annotated[Path, typer.Option("--out", help="The trial folder to write. It must hold no tables yet.")],
    queries: Queries = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a trial folder from SDTM, REDCap or mapped files. With any error, nothing is written."""
    from app.intake.formats.importing import import_trial

    trial, errors = import_trial(source, mapping, protocol, folder, datetime.now(UTC))
    _report(trial, errors, queries, as_json)
    if not as_json:
        out.print(f"Wrote {folder}")


@commands.command()
def export(
    folder: Folder,
    cut: Annotated[str | None, typer.Option(help="Leave out what happened later. Default: the latest time.")] = None,
    file: Annotated[Path | None, typer.Option("--out", help="Write to this file, not to standard output.")] = None,
) -> None:
    """Write the doses and samples that an analysis would fit, as a NONMEM style CSV file."""
    from app.intake.files.writing import write_text
    from app.intake.folders import load_folder
    from app.intake.formats.nonmem_export import write_nonmem
    from app.intake.values.times import read_time
    from rules.cut import at_cut

    now = datetime.now(UTC)
    trial = load_folder(folder, now)
    _print_warnings(trial.warnings)
    cut_at = read_time(cut, trial.protocol, "--cut") if cut is not None else trial.data.latest_time() or now
    text = write_nonmem(trial.protocol, at_cut(trial.data, cut_at))
    if file:
        write_text(file, text)
    else:
        typer.echo(text.encode(), nl=False)


def _print_warnings(warnings: Sequence[Problem]) -> None:
    if warnings:
        err.out("\n".join(f"Warning: {warning}" for warning in grouped(warnings)))


def _report(trial: "TrialFolder | None", errors: Sequence[Problem], queries: Path | None, as_json: bool) -> None:
    from app.intake.checks.acute_period import acute_period
    from app.intake.checks.queries import queries_csv
    from app.intake.files.writing import write_text
    from rules.cut import at_cut

    warnings = trial.warnings if trial else ()
    counts = {table: len(records) for table, records in trial.data.tables().items()} if trial else {}
    if queries:
        # The byte-order mark is how Excel knows the file for UTF-8.
        write_text(queries, "\ufeff" + queries_csv([*errors, *warnings], trial.data.patients if trial else ()))
    if errors:
        err.out("\n".join(f"Error: {error}" for error in grouped(errors)))
    _print_warnings(warnings)
    if trial:
        (err if as_json else out).print(acute_period(trial.protocol))
    if as_json:
        latest = trial.data.latest_time() if trial and not errors else None
        print_json(
            {
                "errors": list(map(asdict, errors)),
                "warnings": list(map(asdict, warnings)),
                "records": counts,
                "acute_h": trial.protocol.toxicity_edges_h[1] if trial else None,
                "digest": at_cut(trial.data, latest).digest() if trial and latest else None,
            }
        )
    else:
        if counts:
            out.print("Sound records: " + ", ".join(f"{table} {count}" for table, count in counts.items()))
        out.print(f"Errors: {len(errors)}. Warnings: {len(warnings)}.")
    if errors:
        raise typer.Exit(2)
