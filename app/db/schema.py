"""Check that a database has the schema revision that it claims, and migrate it to the latest one."""

from functools import cache
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, MetaData, Table, create_engine, inspect, text

from app.db.database import SCHEMA, Database
from app.problems import InvalidInputError, Problem

_VERSION_TABLE = "alembic_version"
# The second stores whatever bytes it is given.
_FULL_ENCODINGS = ("UTF8", "SQL_ASCII")


def migration_config(connection: Connection | None = None) -> Config:
    package = Path(__file__).resolve().parents[1]
    folder = package / "migrations" if (package / "migrations").is_dir() else package.parent / "alembic"
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(folder).replace("%", "%%"))
    return config


def latest_revision() -> str | None:
    return ScriptDirectory.from_config(migration_config()).get_current_head()


def is_known(revision: str) -> bool:
    return revision in {script.revision for script in ScriptDirectory.from_config(migration_config()).walk_revisions()}


def claimed_revision(database: Database) -> str | None:
    with database.connect() as connection:
        return MigrationContext.configure(connection).get_current_revision()


def own_revision(connection: Connection) -> str | None:
    """Return the schema revision, or None for an empty database.

    Raises InvalidInputError if the database is another program's, a later version's, or has altered tables.
    """
    if connection.dialect.name == "postgresql":
        encoding = connection.exec_driver_sql("SHOW server_encoding").scalar()
        if encoding not in _FULL_ENCODINGS:
            raise unfit(f"has the encoding {encoding}, which cannot hold every name. Create one with UTF8.")
    inspector = inspect(connection)
    present = set(inspector.get_table_names()) - {_VERSION_TABLE}
    revisions = MigrationContext.configure(connection).get_current_heads()
    if not present and not revisions:
        return None
    if len(revisions) != 1 or not present & {"trials", "audit_entries"}:
        raise unfit("holds another program's tables. Give prop-trial an empty database of its own.")
    if not is_known(revision := revisions[0]):
        raise unfit(f"has schema {revision}, which this version does not know. Install the one that last wrote it.")
    stored = {name: {c["name"] for c in columns} for (_, name), columns in inspector.get_multi_columns().items()}
    if unlike := [name for name, columns in columns_at(revision).items() if stored.get(name) != columns]:
        cause = f"claims schema {revision}, but these tables are missing or altered: {', '.join(unlike)}."
        raise unfit(f"{cause} Check PROP_DATABASE_URL, or restore a backup into an empty database.")
    return revision


def migrate(database: Database) -> None:
    """Create or upgrade the tables. Several processes may do this at once."""
    if claimed_revision(database) != latest_revision():
        with database.writing(SCHEMA) as session:
            own_revision(session.connection())
            command.upgrade(migration_config(session.connection()), "head")


@cache
def columns_at(revision: str) -> dict[str, set[str]]:
    """Return each table's columns at a revision. A table comes after those that its foreign keys refer to."""
    engine, found = create_engine("sqlite://"), MetaData()
    with engine.begin() as connection:
        command.upgrade(migration_config(connection), revision)
        found.reflect(connection)
    engine.dispose()
    return {table.name: set(table.columns.keys()) for table in found.sorted_tables if table.name != _VERSION_TABLE}


def tables_at(connection: Connection, revision: str) -> list[Table]:
    """Reflect the tables from the database itself, so that an earlier revision's can be read and written too."""
    found = MetaData()
    found.reflect(connection, only=list(columns_at(revision)))
    return [found.tables[name] for name in columns_at(revision)]


def drop_schema(connection: Connection, revision: str) -> None:
    """Remove all that the migrations made. The caller must have checked that the tables are empty."""
    tables, functions = tables_at(connection, revision), set[str]()
    if connection.dialect.name == "postgresql":
        # Dropping a table drops its triggers, but not the functions that they call.
        called = text(
            "SELECT CAST(CAST(tgfoid AS regprocedure) AS text) FROM pg_trigger "
            "WHERE NOT tgisinternal AND tgrelid = CAST(:name AS regclass)"
        )
        functions = {name for table in tables for name in connection.scalars(called, {"name": table.name})}
    tables[0].metadata.drop_all(connection, tables)
    for function in functions:
        connection.exec_driver_sql(f"DROP FUNCTION {function}")
    connection.exec_driver_sql(f"DROP TABLE {_VERSION_TABLE}")


def unfit(cause: str) -> InvalidInputError:
    return InvalidInputError([Problem(f"The database {cause}")])
