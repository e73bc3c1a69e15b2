"""Holding a database against the schema that it claims to have, without changing it."""

from contextlib import closing
from functools import cache
from pathlib import Path

from alembic import command
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, MetaData, Table, create_engine, inspect
from sqlalchemy.exc import DatabaseError

from app.db.database import Database
from app.db.schema import latest_revision, migration_config
from app.problems import InvalidInputError, Problem
from app.service.core import Service, open_database
from app.settings import Settings

_VERSION_TABLE = "alembic_version"


def database_of(settings: Settings) -> "closing[Database]":
    """The database as it stands. Unlike a `Service`, this migrates nothing."""
    return closing(open_database(settings))


def is_missing(database: Database) -> bool:
    """Connecting to a SQLite file that is not there would create it."""
    return database.is_sqlite and not Path(database.engine.url.database or "").is_file()


def is_known(revision: str) -> bool:
    return revision in {script.revision for script in ScriptDirectory.from_config(migration_config()).walk_revisions()}


@cache
def columns_at(revision: str) -> dict[str, set[str]]:
    """By table, the columns that the migrations give. A table follows those that it refers to."""
    engine, found = create_engine("sqlite://"), MetaData()
    with engine.begin() as connection:
        command.upgrade(migration_config(connection), revision)
        found.reflect(connection)
    engine.dispose()
    return {table.name: set(table.columns.keys()) for table in found.sorted_tables if table.name != _VERSION_TABLE}


def tables_at(connection: Connection, revision: str) -> list[Table]:
    """As this database declares them, so that an earlier version's can be read and written too."""
    found = MetaData()
    found.reflect(connection, only=list(columns_at(revision)))
    return [found.tables[name] for name in columns_at(revision)]


def own_revision(connection: Connection) -> str | None:
    """The schema's revision, or None for an empty database. Raises InvalidInputError for any but one of ours."""
    inspector = inspect(connection)
    present = set(inspector.get_table_names()) - {_VERSION_TABLE}
    revisions = MigrationContext.configure(connection).get_current_heads()
    if not present and not revisions:
        return None
    if len(revisions) != 1 or not present & {"trials", "audit_entries"}:
        raise _refusal("holds another program's tables. Give prop-trial an empty database of its own.")
    if not is_known(revision := revisions[0]):
        raise _refusal(f"has schema {revision}, which this version does not know. Install the one that last wrote it.")
    stored = {name: {c["name"] for c in columns} for (_, name), columns in inspector.get_multi_columns().items()}
    if unlike := [name for name, columns in columns_at(revision).items() if stored.get(name) != columns]:
        cause = f"claims schema {revision}, but these tables are missing or altered: {', '.join(unlike)}."
        raise _refusal(f"{cause} Check PROP_DATABASE_URL, or restore a backup into an empty database.")
    return revision


def stored_revision(database: Database) -> str | None:
    if is_missing(database):
        return None
    try:
        with database.reading() as session:
            return own_revision(session.connection())
    except DatabaseError as error:
        raise _refusal(f"cannot be read: {error.orig}. If it is damaged, restore a backup.") from None


def require_own_schema(settings: Settings) -> None:
    """In production it must also be this version's: only `prop migrate` changes it there, after a backup."""
    with database_of(settings) as database:
        revision = stored_revision(database)
    if settings.environment != "production":
        return
    if revision is None:
        raise _refusal("is empty. Run `prop migrate` to create its tables, or `prop restore FILE` to fill it.")
    if revision != latest_revision():
        cause = f"has schema {revision}, and this version needs {latest_revision()}."
        raise _refusal(f"{cause} Stop the service, run `prop backup FILE`, and then `prop migrate`.")


def upgrade(settings: Settings) -> tuple[str | None, str | None]:
    """Bring the database to this version's schema. Returns the revisions before and after."""
    with database_of(settings) as database:
        before = stored_revision(database)
    Service(settings).close()
    return before, latest_revision()


def _refusal(cause: str) -> InvalidInputError:
    return InvalidInputError([Problem(f"The database {cause}")])
