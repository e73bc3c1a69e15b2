from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.service._store.record_json import from_content, stored_values
from app.service.chain import canonical
from rules.records import AdverseEvent, Dose, Outcome, Patient, Sample

TEXT = st.text() | st.sampled_from(['"', "\0", "},{", ",", "é\\"])
TIME = st.datetimes(timezones=st.just(UTC))
NUMBER = st.floats(allow_nan=False, allow_infinity=False) | st.sampled_from([0.0, 1e-5, 1e16])
ID, FLAG = st.none() | TEXT, st.booleans()
RECORDS = {
    "patients": st.builds(Patient, TEXT, TEXT, TIME, ID, st.dictionaries(TEXT, NUMBER, max_size=2), ID),
    "doses": st.builds(Dose, TEXT, TIME, NUMBER, NUMBER, FLAG, ID),
    "samples": st.builds(Sample, TEXT, TIME, st.just("pk"), st.none() | NUMBER, st.none() | NUMBER, ID),
    "adverse_events": st.builds(AdverseEvent, TEXT, TIME, TEXT, st.integers(1, 5), FLAG, FLAG, FLAG, ID),
    "outcomes": st.builds(Outcome, TEXT, *[st.none() | TIME] * 4, FLAG, ID),
}


@pytest.mark.parametrize("table", RECORDS)
@given(data=st.data())
def test_a_stored_record_reads_back_unchanged(table, data):
    record = data.draw(RECORDS[table])
    assert from_content(table, canonical(stored_values(table, record))) == record


AT = datetime(2026, 3, 14, 9, 30, 0, 120_000, tzinfo=UTC)


@pytest.mark.parametrize(
    ("table", "record", "content"),
    [
        (
            "patients",
            Patient("é", "r1", AT, covariates={"weight_kg": 70.0, "age": 1e16}),
            r'{"arm":"r1","covariates":{"age":1e+16,"weight_kg":70.0},"patient_id":"\u00e9",'
            '"randomised_at":"2026-03-14T09:30:00.120000Z"}',
        ),
        (
            "doses",
            Dose("A", AT.replace(microsecond=0), 1e-5, 0.0, True),
            '{"amount_mg":1e-05,"deviation":true,"dosed_at":"2026-03-14T09:30:00Z","patient_id":"A"}',
        ),
        (
            "samples",
            Sample("A", AT, "pk", None, 0.05),
            '{"analyte":"pk","lloq":0.05,"patient_id":"A","sampled_at":"2026-03-14T09:30:00.120000Z","value":null}',
        ),
        ("outcomes", Outcome("A"), '{"patient_id":"A"}'),
    ],
)
def test_stored_content_keeps_the_form_of_the_first_release(table, record, content):
    assert canonical(stored_values(table, record)) == content
