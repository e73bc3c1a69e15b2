"""The entry point of `prop`, which gathers the commands and turns bad input into exit status 2."""

import io
import os
import sys
from dataclasses import asdict
from importlib.metadata import version
from typing import Annotated

import typer

from app.cli import analyse, demo, design, fit, folders, library, operate, priors, sampling, service, simulate, verify
from app.cli.output import err, print_json
from app.problems import InvalidInputError
from models.caches import provide_cache_folder
from models.pkpd.specification import UnsolvableError
from reports.errors import ReportError

cli = typer.Typer(
    help="Run and simulate PK/PD-informed adaptive platform trials.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for module in (demo, folders, analyse, fit, library, priors, sampling, simulate, design, service, verify, operate):
    cli.add_typer(module.commands)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"prop-trial {version('prop-trial')}")
        raise typer.Exit


@cli.callback()
def _global_options(
    _version: Annotated[
        bool, typer.Option("--version", help="Print the version and exit.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


def main() -> None:
    provide_cache_folder()
    # The matrices are small, so extra BLAS threads only contend with workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A letter that the terminal's encoding lacks must not cost the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        cli(prog_name="prop")
    except InvalidInputError as error:
        err.print(str(error))
        if "--json" in sys.argv:
            print_json({"errors": [asdict(problem) for problem in error.problems]})
        sys.exit(2)
    except (ReportError, UnsolvableError) as error:
        err.print(str(error))
        sys.exit(1)


if __name__ == "__main__":
    main()
