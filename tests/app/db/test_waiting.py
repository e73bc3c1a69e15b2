"""Nobody waits for ever behind a frozen writer, and SQLite's writers take turns until their checkpoints are done."""

import fcntl
import os
import sqlite3
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest
from sqlalchemy import event, text

from app.db import sqlite_guard
from tests.support.faults.frozen import COMMITTED, REFUSED, frozen_client
from tests.support.harness import database_url as database_url
from tests.support.harness import make_unit as make_unit
from tests.support.harness import ok, on_sqlite_only, refused

TIMEOUT_S = 1.5
on_postgresql_only = pytest.mark.parametrize("database_url", ["postgresql"], indirect=True)


def draw(unit, trial_id):
    return unit.randomiser.post(f"/trials/{trial_id}/randomisations", {"patient_id": "p1"})


@on_postgresql_only
@pytest.mark.parametrize("in_copy", [False, True])
def test_a_frozen_holder_costs_its_trial_a_503_blocks_no_other_and_then_loses_its_lock(make_unit, in_copy):
    unit = make_unit(database_timeout_s=TIMEOUT_S)
    # The two identifiers are chosen to collide, should trials ever share a lock by a hash of their names.
    trial = f"T{os.getpid()}"  # advisory locks are shared by every schema on the server
    other = next(f"U{n}" for n in count() if (zlib.crc32(f"U{n}".encode()) ^ zlib.crc32(trial.encode())) & 14 == 0)
    for trial_id in (trial, other):
        unit.register(id=trial_id)
    address = unit.service.settings.database
    with frozen_client(address, TIMEOUT_S, trial, in_copy=in_copy) as client, ThreadPoolExecutor(1) as pool:
        blocked = pool.submit(draw, unit, trial)
        time.sleep(0.1)
        ok(draw(unit, other))
        assert not blocked.done()
        refused(blocked.result(), 503, "unavailable")
        assert any(draw(unit, trial).is_success for _ in range(4))
    assert client.exitcode != COMMITTED and (in_copy or client.exitcode == REFUSED)
    with unit.service.database.connect() as connection:
        assert connection.scalar(text("SELECT count(*) FROM workers")) == 0
        assert [connection.scalar(text(f"SHOW tcp_keepalives_{name}")) for name in ("idle", "count")] == ["30", "3"]
        assert connection.connection.dbapi_connection.info.get_parameters()["keepalives_idle"] == "30"


@on_sqlite_only
@pytest.mark.parametrize("version", [(3, 40, 1), (3, 51, 3)])
def test_on_sqlite_a_frozen_writer_costs_a_503_and_readers_go_on(make_unit, monkeypatch, version):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", version)
    unit = make_unit(database_timeout_s=0.3)
    unit.register()
    with frozen_client(unit.service.settings.database, TIMEOUT_S, "T") as client:
        refused(draw(unit, "T"), 503, "unavailable")
        assert unit.trial()["enrolled"] == 0
    assert client.exitcode == COMMITTED
    ok(draw(unit, "T"))


@pytest.mark.parametrize(
    ("version", "affected"),
    [(version, True) for version in ("3.32.0", "3.44.5", "3.45.9", "3.50.6", "3.51.2")]
    + [(version, False) for version in ("3.44.6", "3.50.7", "3.51.3", "3.53.0")],
)
def test_the_versions_with_the_wal_reset_bug_are_those_that_sqlite_lists(monkeypatch, version, affected):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", tuple(map(int, version.split("."))))
    assert bool(sqlite_guard.wal_reset_warning()) == affected


@on_sqlite_only
def test_no_other_process_can_write_until_a_commit_and_its_checkpoint_have_returned(make_unit, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 40, 1))
    database, held = make_unit().service.database, []

    def is_held(*_):
        folder = os.open(database.file.parent, os.O_RDONLY)
        held.append(sqlite_guard._is_held_elsewhere(folder))
        os.close(folder)

    event.listen(database.engine, "checkin", is_held)  # which comes after the commit
    with database.writing("T"):
        pass
    is_held()
    assert held == [True, False]

    def unsupported(*_):
        raise OSError("This file system has no locks.")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with database.writing("T") as session:
        assert session.connection().scalar(text("SELECT 1")) == 1
