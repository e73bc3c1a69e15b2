"""Bringing a database to this version's schema."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, inspect

from app.db.database import Database


class ForeignSchemaError(Exception):
    """The database belongs to another program, or to a later version of this one."""


def migration_config(connection: Connection | None = None) -> Config:
    package = Path(__file__).resolve().parents[1]
    folder = package / "migrations" if (package / "migrations").is_dir() else package.parent / "alembic"
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(folder).replace("%", "%%"))
    return config


def latest_revision() -> str | None:
    return ScriptDirectory.from_config(migration_config()).get_current_head()


def current_revision(database: Database) -> str | None:
    with database.connect() as connection:
        return MigrationContext.configure(connection).get_current_revision()


def migrate(database: Database) -> None:
    """Create or upgrade the tables. Several processes may do this at once."""
    if current_revision(database) == latest_revision():
        return
    with database.writing("#schema") as session:
        connection = session.connection()
        config = migration_config(connection)
        found = MigrationContext.configure(connection).get_current_revision()
        known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
        if found is None and inspect(connection).get_table_names():
            raise ForeignSchemaError("holds another program's tables. Give prop-trial an empty database of its own.")
        if found is not None and found not in known:
            raise ForeignSchemaError(
                f"has schema {found}, which this version does not know. Install the version that last wrote to it."
            )
        command.upgrade(config, "head")
