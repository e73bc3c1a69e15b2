import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from sqlalchemy import text

from app.operations.schemas import database_of
from app.settings import Settings
from reports.signing import SigningKey
from tests.support.harness import on_sqlite_only


@pytest.fixture
def production(tmp_path, database_url, monkeypatch):
    """Settings with a key of the unit's own. A server that starts returns at once."""
    key = SigningKey.generate()
    name, old = x509.Name.from_rfc4514_string("CN=Example Trials Unit"), key.certificate
    dates = old.not_valid_before_utc.replace(tzinfo=None), old.not_valid_after_utc.replace(tzinfo=None)
    own = x509.CertificateBuilder(name, name, old.public_key(), 1, *dates).sign(key.private_key, hashes.SHA256())
    (file := tmp_path / "own.p12").write_bytes(SigningKey(key.private_key, own).to_pkcs12())
    monkeypatch.setattr("uvicorn.Server.run", lambda _, listeners: listeners[0].close())
    monkeypatch.setattr("signal.signal", lambda *_: None)
    places = {"data_dir": tmp_path / "data", "database_url": database_url}
    return places | {"environment": "production", "signing_key_file": file}


def execute(settings, *statements):
    settings["data_dir"].mkdir(exist_ok=True)
    with database_of(Settings(**settings)) as database, database.writing("test") as session:
        for statement in statements:
            session.connection().execute(text(statement))


@on_sqlite_only
@pytest.mark.parametrize("command", ["serve", "worker"])
def test_production_refuses_a_demo_key_even_if_it_is_named(prop, production, tmp_path, command):
    (tmp_path / "demo.p12").write_bytes(SigningKey.generate().to_pkcs12())
    for file in (None, tmp_path / "demo.p12"):
        status, _, errors = prop(command, **production | {"signing_key_file": file})
        assert status == 2 and "demo key" in errors and "PROP_SIGNING_KEY_FILE" in errors
    assert not (tmp_path / "data" / "keys" / "signing-key.p12").exists()


def test_in_production_only_migrate_makes_the_tables(prop, production):
    for command in (("serve", "--port", 0), ("worker",), ("user", "list")):
        status, _, errors = prop(*command, **production)
        assert status == 2 and "prop migrate" in errors
    assert prop("migrate", **production)[0] == 0
    assert "already" in prop("migrate", **production)[1]
    assert prop("serve", "--port", 0, **production)[0] == 0


@pytest.mark.parametrize(
    ("ours", "statements", "advice"),
    [
        (False, ["CREATE TABLE invoices (id INTEGER)"], "another program's tables"),
        (
            False,
            ["CREATE TABLE alembic_version (version_num TEXT)", "INSERT INTO alembic_version VALUES ('0001')"],
            "another program's tables",
        ),
        (True, ["UPDATE alembic_version SET version_num = '9999'"], "Install the one that last wrote it"),
        (True, ["ALTER TABLE emails DROP COLUMN body"], "missing or altered: emails"),
    ],
)
def test_a_database_that_is_not_its_own_is_refused(prop, production, ours, statements, advice):
    if ours:
        prop("migrate", **production)
    execute(production, *statements)
    for command in (("serve", "--port", 0), ("migrate",)):
        status, _, errors = prop(*command, **production)
        assert status == 2 and advice in errors


def test_a_file_that_is_no_database_is_named_as_such(prop, tmp_path):
    (tmp_path / "prop.sqlite3").write_bytes(b"not a database" * 100)
    for command in (("user", "list"), ("backup", tmp_path / "copy")):
        status, _, errors = prop(*command, data_dir=tmp_path)
        assert status == 2 and "cannot be read: file is not a database" in errors


def test_a_misspelt_setting_is_named(prop, tmp_path):
    status, _, errors = prop("serve", data_dir=tmp_path, trusted_proxies="proxy", logins_per_minute="many")
    assert status == 2 and "PROP_TRUSTED_PROXIES" in errors and "PROP_LOGINS_PER_MINUTE" in errors


def test_the_audit_check_of_a_misspelt_folder_is_no_pass_and_creates_nothing(prop, tmp_path):
    for command in (("audit", "verify"), ("audit", "export"), ("replay", "T", 1)):
        status, _, errors = prop(*command, data_dir=tmp_path / "misspelt")
        assert status == 2 and "holds no installation" in errors
    assert not any(tmp_path.iterdir())
