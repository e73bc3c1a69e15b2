import json
import re
from importlib.resources import files

import pytest
import yaml

from app.intake.protocol_edits import changed_lines, changed_protocol, write_changed_protocol
from app.intake.protocols import read_protocol
from app.problems import InvalidInputError

TEMPLATE = (files("app.intake") / "template.yaml").read_text()
CHANGES = {
    ("toxicity", "priors", "alpha0"): {"mean": -3.5, "sd": 0.7},
    ("pkpd", "pk_sampling_h"): [0.5, 12],
    ("deaths", "expected"): 0.25,
    ("pkpd", "initial", "omega_cl"): 1e-05,
}
BLOCKS = yaml.safe_dump(yaml.safe_load(TEMPLATE), sort_keys=False).replace("mean: -2.25", "mean: -2.25  # ours")
ALIASED = TEMPLATE.replace("alpha0: {", "alpha0: &same {").replace("{mean: -3.11, sd: 2}", "*same")


@pytest.mark.parametrize(
    "text",
    [TEMPLATE, TEMPLATE.replace("\n", "\r\n"), BLOCKS, json.dumps(yaml.safe_load(TEMPLATE), indent=1), ALIASED],
    ids=["template", "windows", "blocks", "json", "aliased"],
)
def test_only_the_changed_values_differ_and_comments_stay(text, tmp_path):
    (tmp_path / "old").write_bytes(text.encode())
    kept = write_changed_protocol(tmp_path / "old", tmp_path / "new", CHANGES)
    written, expected = (tmp_path / "new").read_bytes().decode(), json.loads(json.dumps(yaml.safe_load(text)))
    expected["toxicity"]["priors"]["alpha0"] = {"mean": -3.5, "sd": 0.7}
    expected["pkpd"]["pk_sampling_h"], expected["pkpd"]["initial"]["omega_cl"] = [0.5, 12], 1e-5
    assert read_protocol(written) == read_protocol(expected | {"deaths": {"expected": 0.25}})
    assert kept == (text != ALIASED)
    assert not kept or re.findall("#.*", re.sub(r" \(written for .*\)", "", written)) == re.findall("#.*", text)


def test_a_comment_beside_a_changed_value_says_which_value_it_was_written_for():
    text = TEMPLATE
    for maximum in (90, 100):
        changes = {("enrolment", "maximum"): maximum, ("enrolment", "interim_every"): 40}
        text, _ = changed_protocol(text.encode(), changes, "protocol")
    assert "maximum: 100  # patients, control included (written for 80)\n" in text
    assert text.count("written for") == 1


def test_nothing_is_overwritten_and_no_invalid_protocol_is_written(tmp_path):
    (source := tmp_path / "old").write_text(TEMPLATE)
    with pytest.raises(InvalidInputError, match="never overwritten"):
        write_changed_protocol(source, source, CHANGES)
    with pytest.raises(InvalidInputError, match=r"deaths\.expected"):
        write_changed_protocol(source, tmp_path / "new", {("deaths", "expected"): 2})
    assert [path.read_text() for path in tmp_path.iterdir()] == [TEMPLATE]


def test_the_lines_to_paste_stand_under_their_sections():
    assert yaml.safe_load(changed_lines(CHANGES)) == {
        "toxicity": {"priors": {"alpha0": {"mean": -3.5, "sd": 0.7}}},
        "pkpd": {"pk_sampling_h": [0.5, 12], "initial": {"omega_cl": 1e-5}},
        "deaths": {"expected": 0.25},
    }
