"""Open the installation that the PROP_ settings name, for the operator's commands."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

import typer

from app.cli.output import err
from app.problems import InvalidInputError, Problem

if TYPE_CHECKING:
    from app.service.core import Service


@contextmanager
def plain_failures() -> Iterator[None]:
    """Report a refusal by the service as bad input (exit 2), and an unavailable database as a failure (exit 1)."""
    from app.db.database import DatabaseUnavailableError
    from app.service.errors import RefusedError

    try:
        yield
    except RefusedError as error:
        raise InvalidInputError([Problem(str(error))]) from None
    except DatabaseUnavailableError as error:
        err.print(f"{error} {getattr(error.__cause__, 'orig', '')}")
        raise typer.Exit(1) from None


@contextmanager
def opened(*, must_exist: bool = False) -> Iterator["Service"]:
    from app.operations.schemas import require_installation, require_own_schema
    from app.service.core import Service
    from app.settings import read_settings

    settings = read_settings()
    with plain_failures():
        if must_exist:
            require_installation(settings)
        require_own_schema(settings)
        with closing(Service(settings)) as service:
            yield service
