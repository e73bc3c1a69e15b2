"""`prop library` lists the models in equations that ship, and prints one as a model file."""

import textwrap
from typing import Annotated, Any

import typer

from app.cli.output import JsonFlag, out, print_json
from app.problems import InvalidInputError, Problem
from models.pkpd.structural.library import LIBRARY, LibraryModel

commands = typer.Typer()


@commands.command()
def library(
    name: Annotated[str | None, typer.Argument(help="Print this model as a file for prop fit --model.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """List the PK/PD models in equations that ship, or print one to edit."""
    if name and name not in LIBRARY:
        raise InvalidInputError([Problem(f"is not in the library, which has {', '.join(LIBRARY)}", value=name)])
    entries = {name: LIBRARY[name]} if name else LIBRARY
    if as_json:
        print_json(
            {key: {"use": entry.use, "equations": entry.equations} | _keys(entry) for key, entry in entries.items()}
        )
    elif name:
        print(_model_file(LIBRARY[name]), end="")
    else:
        for key, entry in entries.items():
            out.print(f"{key}\n    {entry.use}")


def _keys(entry: LibraryModel) -> dict[str, Any]:
    keys = {
        "outputs": {name: {"error": error} for name, error in entry.outputs.items()},
        "initial": dict(entry.initial),
        "fixed": dict(entry.fixed),
        "no_variability": list(entry.fixed),
        "normal": list(entry.normal),
        "logit": list(entry.logit),
    }
    return {key: value for key, value in keys.items() if value}


def _model_file(entry: LibraryModel) -> str:
    import yaml

    keys = yaml.safe_dump(_keys(entry), sort_keys=False, default_flow_style=None, width=120)
    note = "The errors and the values are only an example: replace them with your drug's."
    return f"# {entry.use}\n# {note}\nequations: |\n{textwrap.indent(entry.equations, '  ')}{keys}"
