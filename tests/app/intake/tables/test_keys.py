from dataclasses import dataclass
from datetime import UTC, datetime

import pytest

from app.intake.tables.keys import record_key
from rules.records import RECORD_TYPES, AdverseEvent, Dose, Outcome, Patient, Readmission, Sample

AT = datetime(2026, 3, 14, 9, 30, tzinfo=UTC)
STORED_KEYS = {
    "patients": (Patient("Z1", "r1", AT), "Z1"),
    "doses": (Dose("Z1", AT.replace(microsecond=120_000), 1), "Z1\t2026-03-14T09:30:00.120000+00:00"),
    "samples": (Sample("Z1", AT, "pk", 1.0, None), "Z1\t2026-03-14T09:30:00+00:00\tpk\t1"),
    "adverse_events": (AdverseEvent("Z1", AT, "Zoster", 1, False, False), "Z1\t2026-03-14T09:30:00+00:00\tzoster"),
    "outcomes": (Outcome("Z1"), "Z1"),
    "readmissions": (Readmission("Z1", AT), "Z1\t2026-03-14T09:30:00+00:00"),
}


@pytest.mark.parametrize("table", RECORD_TYPES)
def test_every_table_has_a_key_that_keeps_its_stored_spelling(table):
    record, key = STORED_KEYS[table]
    assert record_key(record) == key


def test_a_record_id_replaces_the_natural_key():
    assert record_key(Sample("Z1", AT, "pk", 1.0, None, "Z9")) == "\tZ9"


@pytest.mark.parametrize("record_id", [None, "V1"])
def test_a_table_that_declares_no_key_fails_instead_of_being_keyed_by_patient(record_id):
    @dataclass
    class VitalSign:
        patient_id: str
        record_id: str | None

    with pytest.raises(AssertionError, match="VitalSign"):
        record_key(VitalSign("Z1", record_id))
