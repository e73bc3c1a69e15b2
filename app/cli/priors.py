"""`prop priors` shows what a protocol's priors predict, and solves for priors from plain statements."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from app.cli.output import JsonFlag, err, out, print_json
from app.problems import InvalidInputError, Problem

if TYPE_CHECKING:
    from reports.design.prior_tables import Table
    from rules.design.elicitation import SolvedPriors
    from rules.protocol import Protocol

commands = typer.Typer()


def _statement(help_text: str) -> Any:
    return typer.Option(metavar="TEXT", help=help_text, rich_help_panel="Statements to solve the priors for")


@commands.command(
    epilog='A statement gives a prior mean. One about a regimen is for the reference, unless it says "on NAME". To say '
    'how sure you are, end it with a 95% interval, "(60% to 85%)" or "(at most 20%)", or with an effective sample '
    'size, "(ess 4)".'
)
def priors(
    protocol_file: Annotated[Path, typer.Option("--protocol", metavar="FILE", help="The protocol.")],
    control_discharge: Annotated[str | None, _statement('Controls who leave the ICU alive: "75% by day 28".')] = None,
    icu_deaths: Annotated[str | None, _statement('Controls who die in the ICU, under competing risks: "15%".')] = None,
    acute_toxicity: Annotated[str | None, _statement('Toxicity in the first interval: "3% on high".')] = None,
    cumulative_toxicity: Annotated[str | None, _statement('Toxicity by the end of follow-up: "10%".')] = None,
    gain: Annotated[str | None, _statement("A regimen's efficacy, less control's: \"5% (-10% to 20%)\".")] = None,
    efficacy: Annotated[str | None, _statement('In place of --gain, its share discharged: "80%".')] = None,
    write: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the protocol with the solved priors to this new file.")
    ] = None,
    out_dir: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Write priors.pdf, priors.html and priors.json.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show what the priors predict, with their effective sample sizes, or solve for priors from statements."""
    from app.cli.beliefs import solve_stated
    from app.intake.checks.acute_period import acute_period_notes
    from app.intake.protocol_edits import require_new_file, write_changed_protocol
    from app.simulation.sources import load_protocol
    from models.quadrature import QuadratureError
    from rules.design.priors import priors_document

    given = {
        "control_discharge": control_discharge,
        "icu_deaths": icu_deaths,
        "acute_toxicity": acute_toxicity,
        "cumulative_toxicity": cumulative_toxicity,
        "gain": gain,
        "efficacy": efficacy,
    }
    texts = {key: text for key, text in given.items() if text is not None}
    protocol = load_protocol(protocol_file)
    assert protocol
    if write:
        if not texts:
            raise InvalidInputError([Problem("needs a statement, such as --control-discharge", column="--write")])
        require_new_file(write)
    try:
        solved = solve_stated(protocol, texts) if texts else None
        protocol, before = solved.protocol if solved else protocol, protocol
        document = priors_document(protocol)
    except QuadratureError as error:
        err.print(f"These priors could not be integrated, so an early analysis may fail too. {error}")
        raise typer.Exit(1) from None
    document["warnings"] += acute_period_notes(protocol)
    if solved:
        document["solved"] = _solution(solved, texts)
    if out_dir:
        _write_report(document, protocol, out_dir)
    if solved and write:
        kept = write_changed_protocol(protocol_file, write, solved.changes)
        err.print(
            f"Wrote {write}"
            + (". Check that its comments still hold." if kept else ", without the comments, which could not be kept")
        )
    for warning in document["warnings"]:
        err.print(f"Warning: {warning}")
    if as_json:
        print_json(document)
    else:
        _print(document, protocol, _lead(protocol.model_dump() != before.model_dump(), bool(write)))


def _lead(changed: bool, written: bool) -> str:
    if not changed:
        return "The protocol already holds these values:"
    return "The new file holds these values:" if written else "Set these values in the protocol, or add --write FILE:"


def _solution(solved: "SolvedPriors", texts: dict[str, str]) -> dict[str, Any]:
    from app.intake.protocol_edits import changed_lines

    return {
        "lines": changed_lines(solved.changes),
        "statements": {
            key: {"text": texts[key], **asdict(prior.summary), "ess": None if key == "gain" else prior.ess}
            for key, prior in ((key, solved.given_back[key]) for key in texts)
        },
    }


def _write_report(document: dict[str, Any], protocol: "Protocol", out_dir: Path) -> None:
    import json

    from app.intake.files.writing import write_files
    from reports.design.priors import priors_report

    html, pdf = priors_report(document, protocol)
    as_json = json.dumps(document, indent=2, allow_nan=False) + "\n"
    write_files({out_dir / "priors.pdf": pdf, out_dir / "priors.html": html, out_dir / "priors.json": as_json})
    err.print(f"Wrote priors.pdf, priors.html and priors.json to {out_dir}")


def _print(document: dict[str, Any], protocol: "Protocol", lead: str) -> None:
    from reports.design import prior_tables

    out.print(f"{protocol.id}: prior means in percent, with 95% intervals and effective sample sizes (ESS)")
    for table in prior_tables.toxicity, prior_tables.efficacy, prior_tables.decisions:
        _print_table(table(document, protocol))
    for note in document["notes"]:
        out.print(note)
    if solved := document.get("solved"):
        _print_table(prior_tables.statements(solved))
        out.print(f"{lead}\n\n{solved['lines']}", end="")


def _print_table(table: "Table") -> None:
    from rich.table import Column
    from rich.table import Table as TerminalTable

    shown = TerminalTable(*(Column(name, overflow="fold") for name in table.header))
    for row in table.rows:
        shown.add_row(*row)
    out.print(shown)
