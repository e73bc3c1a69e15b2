"""`prop audit`: export the audit trail, and check it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from app.cli.installation import opened
from app.cli.output import JsonFlag, out, print_json
from app.problems import InvalidInputError, Problem

if TYPE_CHECKING:
    from app.service.audit import Verdict

commands = typer.Typer(help="Export the audit trail, and check it.", no_args_is_help=True)


@commands.command()
def export(
    trial: Annotated[str | None, typer.Argument(help="A trial's id. Without it, the users and logins.")] = None,
    closed: Annotated[bool, typer.Option("--closed", help="Include what only the unblinded may see.")] = False,
    json: Annotated[bool, typer.Option("--json", hidden=True)] = True,
) -> None:
    """Print the trail as JSON. It can be verified with or without its closed parts."""
    from app.service.access import Actor
    from app.service.audit import export_trail

    with opened(must_exist=True) as service:
        print_json(export_trail(service, Actor.operator(), trial, blinded=not closed).model_dump(mode="json"))


@commands.command()
def verify(
    trial: Annotated[str | None, typer.Argument(help="A trial's id. Without it, every chain.")] = None,
    report: Annotated[
        list[Path] | None, typer.Option(exists=True, dir_okay=False, help="A sealed report that was kept elsewhere.")
    ] = None,
    file: Annotated[
        Path | None, typer.Option(exists=True, dir_okay=False, help="Check this export, and not the database.")
    ] = None,
    json: JsonFlag = False,
) -> None:
    """Check the chain, the stored rows against it, and it against reports' heads. Exits 1 on any finding."""
    from app.service import audit
    from app.service.access import Actor

    reports = {str(path): path.read_bytes() for path in report or ()}
    if file:
        verdicts = [_verify_file(file, reports)]
        if trial not in (None, verdicts[0].chain):
            raise InvalidInputError([Problem(f"is the trail of {verdicts[0].chain}, and not of {trial}", str(file))])
    elif reports and not trial:
        raise InvalidInputError([Problem("belongs to one trial: name it", "--report")])
    else:
        with opened(must_exist=True) as service:
            chains = [trial] if trial else [None, *audit.list_chains(service, Actor.operator())]
            verdicts = [audit.verify_trail(service, Actor.operator(), chain, reports) for chain in chains]
    intact = all(verdict.intact for verdict in verdicts)
    if json:
        print_json({"intact": intact, "chains": [verdict.model_dump() for verdict in verdicts]})
    for verdict in () if json else verdicts:
        state = "intact" if verdict.intact else "NOT INTACT"
        out.print(f"{verdict.chain}: {state}. Entries: {verdict.head.sequence}. Reports checked: {verdict.reports}.")
        for finding in verdict.findings:
            out.print(f"  {finding}")
    raise typer.Exit(not intact)


def _verify_file(file: Path, reports: dict[str, bytes]) -> "Verdict":
    from pydantic import ValidationError

    from app.service.audit import verify_export
    from app.service.chain import Export

    try:
        return verify_export(Export.model_validate_json(file.read_bytes()), reports)
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"])) or None
        raise InvalidInputError([Problem(f"is not an audit export: {fault['msg']}", str(file), column=place)]) from None
