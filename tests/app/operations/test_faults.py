"""The fault study and the Schemathesis study, in small."""

import sys
from contextlib import closing

import httpx
import pytest

from app.settings import Settings
from tests.support.faults.episode import Episode
from tests.support.faults.rig import Rig
from tests.support.faults.strikes import Faults
from tests.support.fuzzing import fuzz


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process's file size, which needs Linux")
def test_no_acknowledged_write_is_lost_to_a_kill_or_to_files_that_cannot_grow(tmp_path, database_url):
    with closing(Rig(tmp_path, tmp_path, database_url)) as rig, httpx.Client(trust_env=False) as http:
        faults = Faults(rig, http, None, seed=1)
        for fault in [faults.kill, faults.kill_in_mid_stream if database_url else faults.fill_disk]:
            episode = Episode(rig, http, fault.__name__.replace("_", "-"))
            episode.run(fault)
            assert (
                episode.tally["uploads", "cut off or refused"] and episode.tally["randomisation", "cut off or refused"]
            )


def test_schemathesis_finds_no_server_error_and_no_answer_outside_the_schema(make_unit, tmp_path, database_url):
    found = fuzz(Settings(data_dir=tmp_path / "data", database_url=database_url), examples=2, seed=1)
    assert (found.failures, found.never_succeeded) == ([], [])
    assert len(found.roles) == 8 and len(found.statuses) > 50
