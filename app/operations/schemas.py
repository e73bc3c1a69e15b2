"""Check the database's schema revision for the operator's commands. Only `upgrade` changes it."""

from contextlib import closing

from sqlalchemy.exc import DatabaseError

from app.db.database import Database
from app.db.schema import latest_revision, own_revision, unfit
from app.problems import InvalidInputError, Problem
from app.service.core import Service, open_database
from app.settings import Settings


def database_of(settings: Settings) -> "closing[Database]":
    """Open the database as it stands. Unlike a `Service`, this migrates nothing."""
    return closing(open_database(settings))


def stored_revision(database: Database) -> str | None:
    if database.is_missing:
        return None
    try:
        with database.reading() as session:
            return own_revision(session.connection())
    except DatabaseError as error:
        raise unfit(f"cannot be read: {error.orig}. If it is damaged, restore a backup.") from None


def require_installation(settings: Settings) -> str:
    """Return the schema revision, or refuse an empty database, which a misspelt setting would otherwise create."""
    with database_of(settings) as database:
        if revision := stored_revision(database):
            return revision
    place = "PROP_DATABASE_URL" if settings.database_url else f"PROP_DATA_DIR ({settings.data_dir})"
    raise InvalidInputError([Problem("holds no installation.", place)])


def require_own_schema(settings: Settings) -> None:
    """Refuse another program's database.

    In production, also refuse an older schema, which only `prop migrate` upgrades.
    """
    with database_of(settings) as database:
        revision = stored_revision(database)
    if settings.environment != "production":
        return
    if revision is None:
        raise unfit("is empty. Run `prop migrate` to create its tables, or `prop restore FILE` to fill it.")
    if revision != latest_revision():
        cause = f"has schema {revision}, and this version needs {latest_revision()}."
        raise unfit(f"{cause} Stop the service, run `prop backup FILE`, and then `prop migrate`.")


def upgrade(settings: Settings) -> tuple[str | None, str | None]:
    """Bring the database to this version's schema. Returns the revisions before and after."""
    with database_of(settings) as database:
        before = stored_revision(database)
    Service(settings).close()
    return before, latest_revision()
