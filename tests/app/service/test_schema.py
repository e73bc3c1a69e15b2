import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import exc, text

from app.db.database import Database
from app.db.tables import APPEND_ONLY, KEPT, metadata
from app.problems import InvalidInputError
from app.service.core import Service
from app.settings import Settings
from tests.app.service.harness import ok
from tests.app.service.stand_ins import UNSIGNED_REPORTS


def test_the_migration_equals_the_models_and_its_triggers_keep_every_row(make_unit):
    unit = make_unit(toolkit=UNSIGNED_REPORTS)
    unit.register_small()
    ok(unit.randomiser.post("randomisations", {"patient_id": "first"}))
    unit.enrol(3)
    unit.decide(1)
    database = unit.service.database
    with database.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []
    statements = [f"DELETE FROM {table}" for table in APPEND_ONLY + KEPT]
    for table in APPEND_ONLY:
        column = metadata.tables[table].columns.keys()[0]
        statements.append(f"UPDATE {table} SET {column} = {column}")
    for statement in statements:
        with pytest.raises(exc.IntegrityError, match="nothing is overwritten"), database.writing("T") as session:
            session.connection().execute(text(statement))


@pytest.mark.parametrize(
    ("statements", "advice"),
    [
        (["CREATE TABLE invoices (id integer)"], "an empty database of its own"),
        (
            ["CREATE TABLE alembic_version (version_num text)", "INSERT INTO alembic_version VALUES ('9999')"],
            "Install the version that last wrote to it",
        ),
    ],
)
def test_a_database_with_another_schema_is_refused(tmp_path, database_url, statements, advice):
    settings = Settings(data_dir=tmp_path, database_url=database_url)
    database = Database(settings.database)
    with database.writing("") as session:
        for statement in statements:
            session.connection().execute(text(statement))
    database.close()
    with pytest.raises(InvalidInputError, match=advice):
        Service(settings)
