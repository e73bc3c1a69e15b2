import json

import pytest
import yaml

from app.intake.protocols import protocol_yaml
from rules.protocol import Protocol
from rules.simulation import builtin_scenario, default_protocol


@pytest.fixture
def protocol(tmp_path):
    document = default_protocol(builtin_scenario("1")).model_dump(exclude_unset=True)
    document["regimens"] = {"usual": document["regimens"]["r5"], "<b>high</b>": document["regimens"]["r8"]}
    document |= {"starting_regimens": ["<b>high</b>"], "reference_regimen": "usual"}
    (path := tmp_path / "protocol.yaml").write_text("# Ours\n" + protocol_yaml(Protocol.model_validate(document)))
    return path


def test_the_written_protocol_gives_the_statements_back(prop, protocol, tmp_path):
    new, report = tmp_path / "new.yaml", tmp_path / "report"
    printed = prop.line(
        f'priors --protocol {protocol} --write {new} --out {report} --control-discharge "about 60% by day 5 (ess 8)" '
        '--cumulative-toxicity "10% on <b>high</b>" --gain "5 points (at most 25%)"'
    )
    document = prop.line(f"priors --protocol {new} --json")
    control, regimens = document["control"]["discharge_by_time"][4], document["regimens"]
    found = [control["mean"], regimens["<b>high</b>"]["cumulative_toxicity"]["mean"]]
    found += [regimens["usual"]["gain"]["mean"], regimens["usual"]["gain"]["upper"]]
    assert found == pytest.approx([0.6, 0.1, 0.05, 0.25], abs=0.02)
    assert (control["time_h"], control["ess"]) == (120, pytest.approx(8, rel=0.1))

    lines = json.loads((report / "priors.json").read_text())["solved"]["lines"]
    assert lines in printed
    assert yaml.safe_load(lines)["efficacy"]["priors"] == yaml.safe_load(new.read_text())["efficacy"]["priors"]
    assert new.read_text().startswith("# Ours\n")
    assert "omega_cl" in document["assumed"]
    assert "<b>high" not in (html := (report / "priors.html").read_text())
    assert "&lt;b&gt;high" in html
    assert (report / "priors.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--control-discharge", "75"], '--control-discharge: "75" needs a %'),
        (["--gain", "5% (0 to 0.2)"], "needs a %"),
        (["--gain", "a lot"], "is not understood"),
        (["--acute-toxicity", "10% by day 2"], "takes no time"),
        (["--acute-toxicity", "10% on control"], "is not one of the protocol's regimens"),
        (["--efficacy", "50% (60% to 70%)"], "must lie inside its interval"),
        (["--control-discharge", "75% on usual"], "takes no regimen"),
        ([], "--write: needs a statement"),
    ],
)
def test_a_bad_statement_is_named_and_nothing_is_written(prop, protocol, tmp_path, options, message):
    done = prop("priors", "--protocol", protocol, "--write", tmp_path / "new.yaml", *options)
    assert (done.status, message in done.err, (tmp_path / "new.yaml").exists()) == (2, True, False), done.err
