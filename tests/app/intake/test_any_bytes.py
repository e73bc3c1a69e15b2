"""Whatever the input, the parsers give records or a located error."""

from hypothesis import given, settings
from hypothesis import strategies as st

from app.intake.checks.errors import check_trial
from app.intake.protocols import read_protocol
from app.intake.tables.batches import read_json_records
from app.problems import InvalidInputError
from tests.support.intake.damage import SEEDS, damaged, read_any
from tests.support.intake.uploads import HEADERS, NOW, PROTOCOL

JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text()
    | st.sampled_from(["r2", "pk", "2026-01-05T08:00"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=4,
)


def test_the_files_are_sound_before_they_are_damaged():
    assert {read_any(kind, make()) for kind, make in SEEDS.items()} == {"read"}


@given(st.sampled_from([*HEADERS, "nonmem", "protocol"]), st.binary(max_size=200), st.booleans())
@settings(max_examples=150)
def test_any_bytes(kind, content, after_header):
    assert read_any(kind, SEEDS[kind]().split(b"\n")[0] * after_header + b"\n" + content) in ("read", "refused")


@given(st.sampled_from([*HEADERS, "nonmem", "protocol", "zip"]), st.integers(0, 2**32))
@settings(max_examples=400)
def test_a_damaged_file(kind, seed):
    assert read_any(kind, damaged(kind, seed)) in ("read", "refused")


@given(st.integers(0, 2**32))
@settings(max_examples=6)
def test_a_damaged_workbook(seed):
    assert read_any("workbook", damaged("workbook", seed)) in ("read", "refused")


@given(st.sampled_from(list(HEADERS)), st.data())
def test_any_json_records(table, data):
    record = st.dictionaries(st.sampled_from([*HEADERS[table].split(","), "unit", "record_id", "x"]), JSON)
    rows = data.draw(JSON | st.lists(record | JSON, max_size=3))
    batch = read_json_records(table, rows, PROTOCOL, NOW)
    problems = [*batch.problems, *check_trial(batch, {}, PROTOCOL, NOW)]
    assert rows == [] or problems or len(batch.rows[table]) == len(rows)
    assert all(problem.file == table for problem in problems if problem.severity == "error")


@given(st.sampled_from(["pkpd", "enrolment", "toxicity", "regimens"]), JSON, st.data())
def test_any_value_in_a_protocol_is_taken_or_explained_without_jargon(section, value, data):
    tree = PROTOCOL.model_dump(mode="json")
    tree[section][data.draw(st.sampled_from(sorted(tree[section])))] = value
    try:
        read_protocol(tree)
    except InvalidInputError as error:
        assert error.problems
        assert not any("function-" in str(p) or "Input should" in str(p) or not p.column for p in error.problems)
