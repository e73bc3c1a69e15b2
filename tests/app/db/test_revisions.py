"""Writing the next Alembic revision, and opening what earlier revisions stored once it exists."""

import gzip
import shutil
import subprocess
import sys
from contextlib import closing

import pytest
from alembic.config import Config

from app.db import schema
from app.operations import schemas
from app.operations.restore import restore
from app.service.audit import verify_trail
from app.service.core import Service
from app.settings import Settings
from tests.support.folders import ROOT
from tests.support.harness import OPERATOR
from tests.support.harness import database_url as database_url

RELEASE = ROOT / "tests/releases/1.0.0"
NEW_TABLE = """
from sqlmodel import Field
from app.db.tables import Row, _time
from datetime import datetime

class ExampleRow(Row, table=True):
    __tablename__ = "examples"
    name: str = Field(primary_key=True)
    at: datetime = _time()
"""


def alembic(checkout, *arguments, after=""):
    script = f"{after}\nfrom alembic.config import main\nmain()"
    return subprocess.run([sys.executable, "-c", script, *arguments], cwd=checkout, capture_output=True, text=True)


def copy_of_checkout(folder):
    shutil.copytree(ROOT / "alembic", folder / "alembic")
    shutil.copy(ROOT / "pyproject.toml", folder)
    return folder


@pytest.fixture(scope="module")
def next_checkout(tmp_path_factory):
    """A checkout in which a contributor has added a table, and let Alembic write its revision."""
    checkout = copy_of_checkout(tmp_path_factory.mktemp("checkout"))
    done = alembic(checkout, "revision", "--autogenerate", "-m", "Add examples", after=NEW_TABLE)
    assert done.returncode == 0, done.stdout + done.stderr
    return checkout


@pytest.fixture
def next_revision(next_checkout, monkeypatch):
    """Make the application use that checkout's migrations."""
    number, set_option = f"{int(schema.latest_revision()) + 1:04}", Config.set_main_option
    folder = str(next_checkout / "alembic")
    monkeypatch.setattr(Config, "set_main_option", lambda config, name, _: set_option(config, name, folder))
    yield number
    schema.columns_at.cache_clear()


def assert_migrated_and_intact(settings, revision):
    with closing(Service(settings)) as service, service.database.connect() as connection:
        assert schema.own_revision(connection) == revision
        assert connection.exec_driver_sql("SELECT count(*) FROM examples").scalar() == 0
        assert connection.exec_driver_sql("SELECT id FROM trials").scalars().all() == ["T"]
        assert verify_trail(service, OPERATOR, None).intact


def test_autogenerate_writes_the_new_table_and_nothing_else(next_checkout, next_revision):
    text = (next_checkout / f"alembic/versions/{next_revision}_add_examples.py").read_text()
    assert text.count("op.") == 2 and "op.create_table(" in text  # the other is op.f, which names the primary key
    assert "sa.DateTime(timezone=True)" in text and "sqlmodel" not in text


def test_an_empty_revision_takes_the_next_number(tmp_path):
    latest = schema.latest_revision()
    assert alembic(copy_of_checkout(tmp_path), "revision", "-m", "By hand").returncode == 0
    text = (tmp_path / f"alembic/versions/{int(latest) + 1:04}_by_hand.py").read_text()
    assert f'down_revision = "{latest}"' in text


def test_alembic_does_not_pretend_to_upgrade_an_installation(tmp_path):
    done = alembic(copy_of_checkout(tmp_path), "upgrade", "head")
    assert done.returncode and "prop migrate" in done.stdout + done.stderr


def test_the_first_release_s_database_migrates_to_a_later_revision(next_revision, tmp_path):
    (tmp_path / "prop.sqlite3").write_bytes(gzip.decompress((RELEASE / "prop.sqlite3.gz").read_bytes()))
    settings = Settings(data_dir=tmp_path, database_url=None)
    assert schemas.upgrade(settings) == ("0001", next_revision)
    assert_migrated_and_intact(settings, next_revision)


@pytest.mark.parametrize("migrated_first", [False, True])
def test_the_first_release_s_backup_restores_to_a_later_revision(next_revision, migrated_first, tmp_path, database_url):
    settings = Settings(data_dir=tmp_path / "data", database_url=database_url)
    if migrated_first:
        schemas.upgrade(settings)
    assert restore(settings, RELEASE / "backup.zip").manifest.schema_revision == "0001"
    assert_migrated_and_intact(settings, next_revision)
