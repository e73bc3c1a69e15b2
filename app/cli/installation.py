"""The installation that the environment names, as the operator's commands use it."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

import typer

from app.cli.output import err
from app.problems import InvalidInputError, Problem

if TYPE_CHECKING:
    from app.service.core import Service


@contextmanager
def opened() -> Iterator["Service"]:
    """A refusal becomes bad input, which exits 2. A database that does not answer exits 1."""
    from pydantic import ValidationError

    from app.db.database import DatabaseUnavailableError
    from app.service.core import Service
    from app.service.errors import RefusedError
    from app.settings import Settings

    try:
        settings = Settings()
    except ValidationError as error:
        faults = (Problem(fault["msg"], f"PROP_{fault['loc'][0]}".upper()) for fault in error.errors())
        raise InvalidInputError(faults) from None
    try:
        with closing(Service(settings)) as service:
            yield service
    except RefusedError as error:
        raise InvalidInputError([Problem(str(error))]) from None
    except DatabaseUnavailableError as error:
        err.print(f"{error} {getattr(error.__cause__, 'orig', '')}")
        raise typer.Exit(1) from None
