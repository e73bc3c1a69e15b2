import errno
import json
import shutil
import sqlite3
import zipfile
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from alembic.config import Config
from sqlalchemy import inspect, select

from app.db import schema
from app.db.tables import metadata
from app.operations import archive, backup, restore, schemas
from app.problems import InvalidInputError
from app.service.core import Service
from app.service.trial import allocations, queries, release
from app.settings import Settings
from reports.signing import SigningKey, verify
from tests.support.harness import OPERATOR, PASSWORD, ok, on_sqlite_only, scratch_postgresql


@pytest.fixture(params=["sqlite", "postgresql"])
def target(request, tmp_path):
    with ExitStack() as stack:
        url = stack.enter_context(scratch_postgresql()) if request.param == "postgresql" else None
        yield Settings(data_dir=tmp_path / "new" / "data", database_url=url)


into_sqlite_only = pytest.mark.parametrize("target", ["sqlite"], indirect=True)


@pytest.fixture
def file(unit, tmp_path):
    """A backup of a trial with one adopted analysis."""
    unit.register_small()
    ok(unit.randomiser.post("randomisations", {"patient_id": "Zoë"}))
    unit.enrol(3)
    unit.decide(1)
    backup.back_up(unit.service.settings, tmp_path / "backup.zip")
    return tmp_path / "backup.zip"


def rows_of(settings):
    """But for what a restore leaves out or adds. Keys are listed in order, since that of the arms decides a draw."""
    with closing(Service(settings)) as service, service.database.connect() as connection:
        return {
            table.name: sorted(repr(row) for row in connection.execute(select(table)) if "backup.restored" not in row)
            for table in metadata.sorted_tables
            if table.name != "workers"
        }


def files_of(folder):
    found = (path for path in folder.rglob("*") if path.is_file() and not path.name.startswith("prop.sqlite3"))
    return {path.relative_to(folder): path.read_bytes() for path in found}


def rewritten(file, change):
    """A copy with a right checksum, whose members `change` has edited."""
    with zipfile.ZipFile(file) as old:
        members = {name: old.read(name) for name in old.namelist()}
    manifest = json.loads(members.pop("manifest.json"))
    change(members, manifest)
    with archive.creating(file.with_name("rewritten.zip")) as new:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            new.writestr(name, content)
    return file.with_name("rewritten.zip")


def assert_refused_and_untouched(target, file, cause):
    with pytest.raises(InvalidInputError, match=cause):
        restore.restore(target, file)
    assert not target.data_dir.parent.exists()
    if target.database_url:
        with schemas.database_of(target) as database:
            assert inspect(database.engine).get_table_names() == []


def test_a_trial_moves_between_any_two_databases_and_carries_on(unit, file, target):
    source = unit.service.settings
    assert restore.restore(target, file).findings == []
    assert rows_of(target) == rows_of(source)
    assert files_of(target.data_dir) == files_of(source.data_dir)
    private = (file, *(target.data_dir / name for name in files_of(target.data_dir)))
    assert {path.stat().st_mode & 0o777 for path in private} == {0o600}

    certificate, old = unit.service.signing_key.certificate, unit.service
    with closing(Service(target, old.clock, old.randomness, old.options, old.toolkit)) as moved:
        unit.service = unit.worker.service = unit.http.app.state.service = moved
        unit.add_user("newcomer", "dsmb")
        unit.enrol(4)
        assert unit.decide(2)["status"] == "adopted"
        assert verify(unit.dsmb.get("analyses/2/report").content, [certificate]).trusted
        assert ok(unit.sponsor.get("audit/verification"))["intact"]
        assert "backup.restored" in [entry["action"] for entry in ok(unit.admin.get("/audit"))["entries"]]


@into_sqlite_only
def test_what_is_written_during_a_backup_is_wholly_left_out(unit, target, tmp_path, monkeypatch):
    unit.register()
    unit.enrol(2)
    copy_table = backup._copy_table
    monkeypatch.setattr(backup, "_copy_table", lambda *arguments: (copy_table(*arguments), unit.enrol(1))[0])
    manifest = backup.back_up(unit.service.settings, tmp_path / "backup.zip")
    assert (manifest.tables["records"].rows, unit.trial()["enrolled"]) == (2, 2 + len(manifest.tables))
    assert restore.restore(target, tmp_path / "backup.zip").findings == []


@on_sqlite_only
def test_the_commands_move_a_trial_to_postgresql_beside_its_own_data_folder(unit, prop, tmp_path):
    unit.register_small()
    unit.enrol(4)
    unit.run(1)
    ok(unit.statistician.post("/simulations", {"scenario": "1", "trials": 1, "seed": 1}))
    here, file = {"data_dir": unit.service.settings.data_dir}, tmp_path / "copy"
    assert prop("backup", file, **here)[:2] == (
        0,
        f"Backed up 1 trial, 7 users, 2 documents, 1 simulation to {file}.\n",
    )
    with scratch_postgresql() as url:
        assert prop("migrate", **here, database_url=url)[0] == 0
        status, output, _ = prop("restore", file, "--json", **here, database_url=url)
        assert (status, json.loads(output)["audit_intact"]) == (0, True)
        assert prop("audit", "verify", **here, database_url=url)[0] == 0


@on_sqlite_only
def test_a_target_that_holds_anything_is_left_as_it_is(file, target):
    restore.restore(target, file)
    before = rows_of(target)
    with pytest.raises(InvalidInputError, match="not empty"):
        restore.restore(target, file)
    assert rows_of(target) == before


@on_sqlite_only
def test_another_installations_key_is_not_replaced(file, target):
    (target.data_dir / "keys").mkdir(parents=True)
    (target.data_dir / "keys" / "signing-key.p12").write_bytes(b"another key")
    with pytest.raises(InvalidInputError, match="differs from the backup's"):
        restore.restore(target, file)
    assert [path.name for path in target.data_dir.rglob("*")] == ["keys", "signing-key.p12"]
    with schemas.database_of(target) as database:
        assert schemas.stored_revision(database) is None


@on_sqlite_only
@into_sqlite_only
def test_a_backup_that_is_changed_or_cut_anywhere_is_refused(file, target):
    content = file.read_bytes()
    for place in (*range(0, len(content), len(content) // 60), *range(len(content) - 120, len(content), 3)):
        for damaged in (content[:place], content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :]):
            file.write_bytes(damaged)
            assert_refused_and_untouched(target, file, r"damaged|no place in a backup")


@on_sqlite_only
@into_sqlite_only
def test_no_file_of_a_backup_can_land_outside_the_keys(file, target, tmp_path):
    for name in ("../out", f"{tmp_path}/out", "keys/../../../out", "keys/..\\..\\out", "keys//out", "prop.sqlite3"):

        def plant(members, manifest, name=name):
            members[name] = b"planted"
            manifest["files"].append(name)

        assert_refused_and_untouched(target, rewritten(file, plant), "no place in a backup")
    assert not list(tmp_path.rglob("out"))


@on_sqlite_only
def test_a_backup_that_cannot_be_loaded_whole_leaves_nothing(file, target):
    def replacing(table, old, new):
        name = f"tables/{table}.jsonl"
        return lambda members, _: members.update({name: members[name].replace(old, new, 1)})

    changes = {
        "backup format 2, from a later version": lambda _, manifest: manifest.update(format_version=2, tables=None),
        "has schema 9999": lambda _, manifest: manifest.update(schema_revision="9999"),
        "not those of schema": lambda _, manifest: manifest["tables"]["draws"]["columns"].pop(),
        "signatures.jsonl cannot be loaded": lambda members, _: members.update({"tables/signatures.jsonl": b""}),
        "documents.jsonl cannot be loaded": replacing("documents", b'"T"', b'"no such trial"'),
        "(?s)does not verify.*was edited": replacing("records", b"control", b"r9"),
        "GONE: The chain is missing": lambda _, found: found["audit_heads"].update(GONE=found["audit_heads"]["T"]),
    }
    for cause, change in changes.items():
        assert_refused_and_untouched(target, rewritten(file, change), cause)


@on_sqlite_only
def test_a_broken_trail_is_restored_only_when_asked_and_is_reported(unit, prop, tmp_path):
    unit.register_small()
    with closing(sqlite3.connect(tmp_path / "data" / "prop.sqlite3")) as connection, connection:
        connection.execute("UPDATE trials SET scheduled_through = 4")
    assert prop("backup", tmp_path / "copy", data_dir=tmp_path / "data")[0] == 0
    assert prop("restore", tmp_path / "copy", data_dir=tmp_path / "new")[0] == 2
    status, output, _ = prop("restore", tmp_path / "copy", "--accept-broken-audit", data_dir=tmp_path / "new")
    assert status == 0 and "NOT INTACT" in output and "trials/T was edited" in output


@on_sqlite_only
def test_a_backup_replaces_nothing_and_a_failed_one_leaves_nothing(unit, prop, tmp_path, monkeypatch):
    data, before = tmp_path / "data", set(tmp_path.rglob("*"))
    for file, folder, cause in (
        (data / "prop.sqlite3", data, "exists already"),
        (tmp_path / "absent" / "copy", data, "cannot be written: No such file"),
        (tmp_path / "copy", tmp_path / "misspelt", "holds no installation"),
    ):
        status, _, errors = prop("backup", file, data_dir=folder)
        assert status == 2 and cause in errors

    def no_room(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", no_room)
    assert "No space left" in prop("backup", tmp_path / "copy", data_dir=data)[2]
    assert set(tmp_path.rglob("*")) == before


@on_sqlite_only
def test_a_configured_key_goes_into_the_backup(unit, prop, tmp_path):
    (key := tmp_path / "own.p12").write_bytes(SigningKey.generate().to_pkcs12())
    prop("backup", tmp_path / "copy", data_dir=tmp_path / "data", signing_key_file=key)
    restored = tmp_path / "new" / archive.CONFIGURED_KEY
    assert (
        f"Set PROP_SIGNING_KEY_FILE to {restored}" in prop("restore", tmp_path / "copy", data_dir=tmp_path / "new")[2]
    )
    assert restored.read_bytes() == key.read_bytes()


@on_sqlite_only
def test_a_later_version_backs_up_this_schema_unchanged_and_restores_it_migrated(
    unit, target, prop, tmp_path, monkeypatch
):
    unit.register_small()
    now = schema.latest_revision()
    later = shutil.copytree(Path(schema.migration_config().get_main_option("script_location")), tmp_path / "later")
    (later / "versions" / "later.py").write_text(
        f"from alembic import op\nrevision, down_revision = 'later', '{now}'\n"
        "def upgrade(): op.execute('ALTER TABLE trials ADD COLUMN phase INTEGER DEFAULT 2')"
    )
    set_option = Config.set_main_option
    monkeypatch.setattr(Config, "set_main_option", lambda config, name, _: set_option(config, name, str(later)))
    source = unit.service.settings
    with pytest.raises(InvalidInputError, match=r"needs later.*prop backup FILE.*prop migrate"):
        schemas.require_own_schema(source.model_copy(update={"environment": "production"}))
    assert backup.back_up(source, tmp_path / "copy").schema_revision == now
    restore.restore(target, tmp_path / "copy")
    with schemas.database_of(target) as database, database.connect() as connection:
        assert connection.exec_driver_sql("SELECT id, phase FROM trials").all() == [("T", 2)]
    assert json.loads(prop("migrate", "--json", data_dir=source.data_dir)[1]) == {"before": now, "after": "later"}


@on_sqlite_only
def test_a_backup_of_reports_without_their_keys_warns(unit, file, prop, tmp_path):
    errors = prop("backup", tmp_path / "copy", data_dir=tmp_path, database_url=unit.service.settings.database)[2]
    assert "holds no keys" in errors


@on_sqlite_only
def test_a_restore_keeps_the_deficits_a_closed_query_a_mapping_and_a_release(unit, target, tmp_path):
    def state(service):
        return (
            allocations.read_next_probabilities(service, OPERATOR, "T", "Lyon", {}).probabilities,
            [query.status for query in queries.list_queries(service, OPERATOR, "T")],
            release.read_release(service, OPERATOR, "ENDED").released,
        )

    unit.register_small(id="ENDED", adoption="automatic")
    unit.enrol(2)
    ok(unit.sponsor.post("enrolment/end", {"reason": "Funding."}))
    unit.clock.advance(days=10)
    unit.run(1)
    ok(unit.dsmb_chair.post("release", {"password": PASSWORD}))
    unit.register(randomisation={"method": "balanced", "stratify_by": ["site"]})
    for name, site in zip("abc", ("Lyon", "Nantes", "Lyon"), strict=True):
        ok(unit.randomiser.post("randomisations", {"patient_id": name, "site": site}))
    ok(unit.data_manager.request("PUT", "mapping", content="{}"))
    unit.clock.advance(days=10)
    query_id = ok(unit.dsmb.get("queries/all"))[0]["id"]
    ok(unit.data_manager.post(f"queries/{query_id}/answers", {"answer": "Never dosed.", "close": True}))
    probabilities, statuses, released = before = state(unit.service)
    assert probabilities != unit.probabilities() and statuses[0] == "closed" and released

    backup.back_up(unit.service.settings, tmp_path / "backup.zip")
    restore.restore(target, tmp_path / "backup.zip")
    assert rows_of(target) == rows_of(unit.service.settings)
    with closing(Service(target, unit.clock)) as restored:
        assert state(restored) == before
