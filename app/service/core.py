"""What every use case works with: the database, the settings, and the things that tests replace."""

import secrets
import typing
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from sqlalchemy.exc import ArgumentError

from app.db.database import Database
from app.db.schema import migrate
from app.problems import InvalidInputError, Problem
from app.settings import Settings
from rules.analysis.evidence import Options

if TYPE_CHECKING:
    from reports.signing import SigningKey

Clock = Callable[[], datetime]


def system_clock() -> datetime:
    return datetime.now(UTC)


class Randomness(typing.Protocol):
    """The source of the service's random numbers, which tests replace."""

    def uniform(self) -> float:
        """The number in [0, 1) that decides one patient's arm."""

    def analysis_seed(self, trial_id: str, number: int) -> int:
        """Draw an analysis's seed. It is drawn once, when the analysis opens, so that nobody can try several."""


class SystemRandomness:
    """Random numbers from the operating system's generator, which has no seed that could be discovered."""

    def uniform(self) -> float:
        return secrets.SystemRandom().random()

    def analysis_seed(self, trial_id: str, number: int) -> int:
        return secrets.randbits(31)


@dataclass(frozen=True)
class Imported:
    """A function that is imported when first called, so that the API's process never loads the heavy libraries."""

    name: str

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return resolve_name(self.name)(*arguments, **keywords)


@dataclass(frozen=True)
class Toolkit:
    """The slow functions that analyse, write reports and sign them, which tests replace.

    A replacement must be importable by name, to reach the worker's child process.
    """

    analyse: Callable[..., Any] = Imported("rules.analysis.run:analyse")
    check_safety: Callable[..., Any] = Imported("rules.analysis.monitoring:check_safety")
    closed_report: Callable[..., bytes] = Imported("reports.closed:closed_report")
    open_report: Callable[..., bytes] = Imported("reports.open:open_report")
    chair_letter: Callable[..., bytes] = Imported("reports.letter:chair_letter")
    order_letter: Callable[..., bytes] = Imported("reports.letter:order_letter")
    seal: Callable[..., bytes] = Imported("reports.signing:seal")
    sign_personally: Callable[..., bytes] = Imported("reports.signing:sign_personally")


def open_database(settings: Settings) -> Database:
    """Create the database engine that the settings name. It connects when it is first used."""
    try:
        return Database(settings.database, settings.database_timeout_s)
    except (ArgumentError, ValueError):
        cause = "must be an address such as postgresql://user:password@host/database"
        raise InvalidInputError([Problem(cause, "PROP_DATABASE_URL")]) from None


@dataclass(eq=False)
class Service:
    """One installation. Making it creates the data folder and brings the database to this version's schema."""

    settings: Settings
    clock: Clock = system_clock
    randomness: Randomness = field(default_factory=SystemRandomness)
    options: Options = field(default_factory=Options)
    toolkit: Toolkit = field(default_factory=Toolkit)

    def __post_init__(self) -> None:
        try:
            self.settings.data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            cause = f"cannot be made a folder: {error.strerror}"
            raise InvalidInputError([Problem(cause, "PROP_DATA_DIR", value=str(self.settings.data_dir))]) from None
        self.database = open_database(self.settings)
        with suppress(OSError):  # it is there already, or else connecting will say why it cannot be
            self.database.create_file()
        try:
            migrate(self.database)
        except InvalidInputError:
            self.database.close()
            raise
        self.allocation_read_audited_at: dict[tuple[str, str], datetime] = {}

    def now(self) -> datetime:
        return self.clock().astimezone(UTC)

    @cached_property
    def signing_key(self) -> "SigningKey":
        from app.keys import signing_key

        return signing_key(self.settings)

    def close(self) -> None:
        self.database.close()
