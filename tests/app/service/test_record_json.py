from datetime import UTC

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import TypeAdapter

from app.intake.tables.keys import natural_key, record_keys
from app.service._store.record_json import from_contents, to_contents
from app.service.chain import canonical
from rules.records import RECORD_TYPES, AdverseEvent, Dose, Outcome, Patient, Sample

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
def test_records_encoded_by_column_are_what_pydantic_and_json_give_for_each(table, data):
    records = data.draw(st.lists(RECORDS[table], max_size=4))
    one = TypeAdapter(RECORD_TYPES[table])
    contents = to_contents(table, records)
    assert contents == [canonical(one.dump_python(record, mode="json", exclude_defaults=True)) for record in records]
    assert from_contents(table, contents) == records


@given(TIME)
def test_a_stored_key_spells_its_time_as_isoformat_does(time):
    assert natural_key(Dose("A", time, 1)) == f"A\t{time.isoformat()}"


@given(st.lists(TIME, max_size=4))
def test_keys_made_for_a_whole_table_keep_their_stored_form(times):
    def sample(time, record_id=None):
        return Sample("Z1", time, "pk", 1.0, None, record_id)

    events = [AdverseEvent("Z1", time, "Zoster", 1, False, False, False) for time in times]
    assert record_keys(events) == [f"Z1\t{time.isoformat()}\tzoster" for time in times]
    samples = [*map(sample, times), *(sample(time, "Z9") for time in times)]
    assert record_keys(samples) == [f"Z1\t{time.isoformat()}\tpk\t1" for time in times] + ["\tZ9"] * len(times)
