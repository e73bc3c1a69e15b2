"""Runs migrations inside the transaction that `app.db.schema` has opened."""

from alembic import context

from app.db.tables import metadata

context.configure(connection=context.config.attributes["connection"], target_metadata=metadata)
context.run_migrations()
