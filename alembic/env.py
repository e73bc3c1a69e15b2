"""Alembic's environment, which runs the migrations inside the transaction that `app.db.schema` has opened.

`alembic revision` and `alembic check` come with no connection. They get a scratch database at the latest revision,
so they never touch an installation.
"""

from typing import Any, Literal

from alembic import context
from alembic.operations import Operations
from alembic.runtime.migration import MigrationContext
from alembic.util import CommandError
from sqlalchemy import Connection, TypeDecorator, create_engine

from app.db.tables import metadata


def apply_every_revision(connection: Connection) -> None:
    """Run each revision's `upgrade`. Alembic's own command cannot be called from inside this file."""
    migration = MigrationContext.configure(connection, opts={"target_metadata": metadata})
    with Operations.context(migration):
        for script in reversed(list(context.script.walk_revisions())):
            script.module.upgrade()
    migration.stamp(context.script, "head")


def number_in_sequence(_migration: MigrationContext, _heads: object, scripts: list[Any]) -> None:
    """Give a new revision the next four-digit number, unless `--rev-id` names it."""
    if not getattr(context.config.cmd_opts, "rev_id", None):
        scripts[0].rev_id = f"{len(list(context.script.walk_revisions())) + 1:04}"


def plain_type(kind: str, item: object, _autogenerate: object) -> str | Literal[False]:
    """Write SQLModel's column types as SQLAlchemy's, so that a revision does not change when SQLModel does."""
    return f"sa.{item.impl!r}" if kind == "type" and isinstance(item, TypeDecorator) else False


if (connection := context.config.attributes.get("connection")) is not None:
    context.configure(connection=connection, target_metadata=metadata)
    context.run_migrations()
elif context.config.cmd_opts.cmd[0].__name__ in ("revision", "check"):
    with create_engine("sqlite://").begin() as scratch:
        apply_every_revision(scratch)
        context.configure(
            connection=scratch,
            target_metadata=metadata,
            process_revision_directives=number_in_sequence,
            render_item=plain_type,
        )
        context.run_migrations()
else:
    raise CommandError("Alembic only writes and checks revisions here. To migrate a database, run `prop migrate`.")
