import secrets
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from sqlalchemy import exc, make_url, text

from app.db.database import Database
from app.db.tables import metadata
from app.problems import InvalidInputError
from app.service.core import Service
from app.settings import Settings
from tests.support.authenticator import set_up
from tests.support.harness import APPEND_ONLY, KEPT, PASSWORD, ok, scratch_postgresql
from tests.support.stand_ins import UNSIGNED_REPORTS


def test_the_migration_equals_the_models_and_its_triggers_keep_every_row(make_unit):
    unit = make_unit(toolkit=UNSIGNED_REPORTS)
    unit.register_small(amendments="chair_approves")
    unit.register_small(monitoring={"each_event": True, "stop_probability": 0.9})
    ok(unit.dsmb_chair.post("amendments/1/ruling", {"approve": True, "password": PASSWORD}))
    ok(unit.dsmb.post("notices/acknowledgement", {"ids": ["amendment-2"]}))
    ok(unit.randomiser.post("randomisations", {"patient_id": "first"}))
    unit.enrol(3)
    unit.decide(1)
    unit.script.unsafe = {"r8"}
    unit.enrol(3, ["r8"])
    now = unit.clock.now.isoformat()
    ok(
        unit.data_manager.post(
            "records/doses", [{"patient_id": f"p{n}", "dosed_at": now, "amount_mg": 300} for n in (5, 6, 7)]
        )
    )
    ok(unit.data_manager.post("records/outcomes", [{"patient_id": "p5", "died_at": now}]))
    unit.work()
    ok(unit.dsmb_chair.post("arms/r8/treatment", {"stop": True, "reason": "Unsafe.", "password": PASSWORD}))
    set_up(unit.admin)
    unit.register_small(id="ENDED", adoption="automatic")
    unit.enrol(2)
    ok(unit.data_manager.request("PUT", "mapping", content="{}"))
    ok(unit.sponsor.post("enrolment/end", {"reason": "Funding."}))
    unit.clock.advance(days=10)
    ok(unit.data_manager.post(f"queries/{ok(unit.dsmb.get('queries/all'))[0]['id']}/answers", {"answer": "Asked."}))
    unit.run(1)
    ok(unit.dsmb_chair.post("release", {"password": PASSWORD}))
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


def test_a_service_leaves_another_program_s_database_alone(tmp_path, database_url):
    settings = Settings(data_dir=tmp_path, database_url=database_url)
    with closing(Database(settings.database)) as database, database.writing("") as session:
        session.connection().execute(text("CREATE TABLE invoices (id integer)"))
    with pytest.raises(InvalidInputError, match="an empty database of its own"):
        Service(settings)


def test_sqlite_s_files_are_private_durable_and_in_the_data_folder_whatever_its_name(tmp_path):
    (folder := tmp_path / "is it 100%25? #1").mkdir(mode=0o755)
    with closing(Service(Settings(data_dir=folder, database_url=None))) as service, service.database.connect() as db:
        pragmas = ("journal_mode", "synchronous", "foreign_keys")
        assert [db.exec_driver_sql(f"PRAGMA {name}").scalar() for name in pragmas] == ["wal", 2, 1]  # 2 is FULL
        modes = {path.name: path.stat().st_mode & 0o777 for path in folder.iterdir()}
    assert modes == dict.fromkeys(["prop.sqlite3", "prop.sqlite3-wal", "prop.sqlite3-shm"], 0o600)


def test_a_writer_reads_what_was_committed_while_it_waited_whatever_the_server_s_default():
    with scratch_postgresql() as address:
        url = make_url(address)
        strict = url.update_query_dict(
            {"options": f"{url.query['options']} -cdefault_transaction_isolation=serializable"}
        )
        with closing(Database(strict.render_as_string(hide_password=False))) as database:
            for transaction, level in (
                (database.writing("T"), "read committed"),
                (database.reading(), "repeatable read"),
            ):
                with transaction as session:
                    assert session.connection().exec_driver_sql("SHOW transaction_isolation").scalar() == level


def test_a_database_that_cannot_hold_every_name_is_refused(tmp_path):
    with scratch_postgresql() as address, closing(Database(address)) as server, server.connect() as connection:
        name = f"test_{secrets.token_hex(6)}"
        connection.execution_options(isolation_level="AUTOCOMMIT")
        connection.exec_driver_sql(f"CREATE DATABASE {name} ENCODING LATIN1 LOCALE 'C' TEMPLATE template0")
        url = make_url(address).set(database=name).render_as_string(hide_password=False)
        try:
            with pytest.raises(InvalidInputError, match="has the encoding LATIN1"):
                Service(Settings(data_dir=tmp_path, database_url=url))
        finally:
            connection.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")
