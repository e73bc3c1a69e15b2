import json

import pytest

from app.intake.protocols import protocol_yaml, read_protocol
from app.problems import InvalidInputError
from tests.support.intake.uploads import PROTOCOL, TOXIC_ARMS

TEXT = (TOXIC_ARMS / "protocol.yaml").read_text()


def faults(content):
    with pytest.raises(InvalidInputError) as caught:
        read_protocol(content)
    return [str(problem).removeprefix("protocol.yaml").lstrip(",: ") for problem in caught.value.problems]


def test_every_error_is_listed_by_its_dotted_key_in_plain_words():
    text = TEXT.replace("dose_mg: 100", "dose_mg: [-1, x]", 1).replace("dose_mg: 200", "dose_mg: no", 1)
    text = text.replace("0.20", "0.9").replace("margin", "margn: 3\n  margin").replace("oral", "iv")
    assert faults(text.replace("  maximum: 80\n", "") + "title: again") == [
        "title: is given twice",
        "efficacy.margn: is not a known key; did you mean margin?",
        'regimens.r1.dose_mg.1: "-1" must be above 0',
        'regimens.r1.dose_mg.2: "x" must be a number',
        'regimens.r4.dose_mg: "no" must be a number or a list, such as [a, b]',
        "enrolment.maximum: is needed",
        'pkpd.route: "iv" must be "oral", "bolus" or "infusion"',
        "efficacy.futility_probability: 0.9 must be below graduate_probability (0.8)",
    ]


@pytest.mark.parametrize("name", ["007", "no", "1e3", "12:30", "1.10", "true", "2026-01-05", "0x1F"])
def test_yaml_never_changes_a_name(name):
    protocol = read_protocol(TEXT.replace("r5", name).replace("r2", "7").replace("title: ", f"title: {name} #"))
    assert (protocol.reference_regimen, protocol.title, protocol.starting_regimens[0]) == (name, name, "7")
    assert read_protocol(protocol_yaml(protocol)) == protocol


def test_list_entries_count_from_one_in_every_kind_of_error():
    text = TEXT.replace("  route:", "  covariates: [{parameter: cl, covariate: age, reference: REF}]\n  route:")
    for reference in ("x", "-1"):
        assert faults(text.replace("REF", reference))[0].startswith("pkpd.covariates.1.reference: ")


def test_numbers_are_never_octal_or_sexagesimal():
    assert read_protocol(TEXT.replace("maximum: 80", "maximum: 070")).enrolment.maximum == 70
    assert faults(TEXT.replace("follow_up_h: 144", "follow_up_h: 1:30", 1)) == [
        'toxicity.follow_up_h: "1:30" must be a number'
    ]


def test_json_other_encodings_and_mappings_give_the_same_protocol():
    tree = PROTOCOL.model_dump(mode="json")
    for content in (tree, json.dumps(tree, indent="\t"), TEXT.encode("utf-16"), TEXT.encode("utf-8-sig")):
        assert read_protocol(content) == PROTOCOL
    assert faults('{"id": "a", ' + json.dumps(tree)[1:]) == ["id: is given twice"]


def test_anchors_and_merges_work():
    text = TEXT.replace("r1: {", "r1: &short {").replace(
        "r4: {dose_mg: 200, at_h: [0, 24]}", "r4: {<<: *short, dose_mg: 200}"
    )
    assert read_protocol(text) == PROTOCOL


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12))
REGIMENS = "regimens:\n" + "".join(f"  x{n}: {{dose_mg: 1, at_h: [0]}}\n" for n in range(92))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (LAUGHS, "limit of 100,000 values"),
        ("a: &a 1\nb: [" + "*a, " * 501 + "]", "limit of 500 aliases"),
        ("a: &a [*a]", "no finished anchor"),
        ("[" * 100_000, "limit of 20 levels"),
        ("a: " + "[" * 100_000, "limit of 20 levels"),
        (TEXT + "#" * 2**20, "limit of 1 MB"),
        (TEXT.replace("regimens:\n", REGIMENS, 1), "regimens: has more than the limit of 100 entries"),
        ("id: !!python/name:os.getcwd", "only plain values"),
        (TEXT + "---\nid: b", "several YAML documents"),
        ("id: a\n\ttitle: b", "row 2: is not valid YAML"),
        ("", "is empty"),
        ("just words", "must be a group of keys"),
    ],
    ids=range(12),
)
def test_a_document_out_of_bounds_is_refused(content, cause):
    assert cause in faults(content)[0]
