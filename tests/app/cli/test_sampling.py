"""`prop sampling`, as a user runs it."""

import pytest

from app.intake.protocols import protocol_yaml, read_protocol
from rules.simulation import builtin_scenario, default_protocol
from rules.simulation.compatibility import assays
from tests.support.sampling import POPED_IN_EQUATIONS, POPED_PATIENTS, POPED_PKPD, POPED_RSE, protocol_with


@pytest.fixture
def paper(tmp_path):
    file = tmp_path / "paper.yaml"
    file.write_text("# Our trial\n" + protocol_yaml(default_protocol(builtin_scenario("1"))))
    return file


@pytest.mark.parametrize("pkpd", [POPED_PKPD, POPED_IN_EQUATIONS], ids=["built in", "equations"])
def test_relative_standard_errors_match_poped(prop, tmp_path, pkpd):
    (file := tmp_path / "protocol.yaml").write_text(protocol_yaml(protocol_with(pkpd)))
    found = prop.line(f"sampling --protocol {file} --patients {POPED_PATIENTS} --json")
    assert found["rse"] == pytest.approx(POPED_RSE, abs=0.05)
    assert "13.9" in prop.line(f"sampling --protocol {file} --patients {POPED_PATIENTS}")


def test_proposed_times_keep_to_their_windows_and_reach_a_simulation(prop, paper):
    new = paper.with_name("new.yaml")
    options = "--samples 4 --samples pd=3 --window 0-6 --window 70-80 --window pd=0 --window pd=5-100 --step-h 1"
    line = f"sampling --protocol {paper} --scenario 1 --optimise {options}"
    best = prop.line(f"{line} --write {new} --json")["optimised"]
    pk_h, pd_h = best["sampling_h"].values()
    assert (len(set(pk_h)), len(set(pd_h))) == (4, 3)
    assert set(pk_h) <= {*range(7), *range(70, 81)}
    assert set(pd_h) <= {0, *range(5, 101)}
    assert 0 < best["efficiency"] < 100

    written = new.read_text()
    simulated = assays(read_protocol(written), builtin_scenario("1"))
    assert [list(assay.sampling_h) for assay, _ in simulated] == [pk_h, pd_h]
    assert written.startswith("# Our trial")
    assert prop.line(f"sampling --protocol {new} --scenario 1 --json")["rse"] == pytest.approx(best["rse"])
    assert f"pd_sampling_h: {[int(time_h) for time_h in pd_h]}" in prop.line(line)
    assert "never overwritten" in prop.line(f"{line} --write {new}", status=(2,))
    assert new.read_text() == written


def test_months_of_follow_up_get_a_coarser_grid_unless_a_step_is_given(prop, tmp_path):
    (file := tmp_path / "protocol.yaml").write_text(protocol_yaml(protocol_with(POPED_PKPD)))
    line = f"sampling --protocol {file} --optimise --samples 4 --window 0-2160"
    assert all(time_h.is_integer() for time_h in prop.line(f"{line} --json")["optimised"]["sampling_h"]["pk"])
    assert "4321 times" in prop.line(f"{line} --step-h 0.5", status=(2,))


def test_a_kept_time_stays_and_no_other_falls_within_an_infusion(prop, tmp_path):
    pkpd = POPED_PKPD | {"route": "infusion", "initial": {"cl": 4, "v": 30}}
    protocol = protocol_with(pkpd, {"dose_mg": 70, "at_h": [0, 24], "duration_h": 2})
    (file := tmp_path / "protocol.yaml").write_text(protocol_yaml(protocol))
    line = f"sampling --protocol {file} --optimise --json --window 0-30 --keep 10.2"
    times_h = prop.line(f"{line} --samples 6")["optimised"]["sampling_h"]["pk"]
    assert {2, 10.2} <= set(times_h)
    assert not any(0 < time_h % 24 < 2 for time_h in times_h)
    assert prop.line(f"{line} --samples 2 --keep 1")["optimised"]["sampling_h"] == {"pk": [1, 10.2]}


def test_times_are_proposed_for_a_protocol_that_has_none_and_too_few_are_said_to_be(prop, paper):
    printed = prop.line(f"sampling --protocol {paper} --optimise --samples 1 --step-h 6")
    assert all(text in printed for text in ("no present times", "cannot identify", "not identified"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "pkpd.pk_sampling_h: is needed"),
        ("--patients 0", '--patients: "0" must be from 1'),
        ("--scenario nine", "neither a file nor a built-in scenario"),
        ("--samples 4", "--samples: is only for --optimise"),
        ("--optimise --samples 0", "must be a whole number from 1"),
        ("--optimise --samples 3 --samples 4", "more than once"),
        ("--optimise --samples crp=3", '"crp" is not an output'),
        ("--optimise --window 6-2", "must not end before it starts"),
        ("--optimise --window soon", "must be hours from the first dose"),
        ("--optimise --window 1-2", "has room for 3 of the 4 samples of pk"),
        ("--optimise --gap-h pd=100", "has room for 2 of the 4 samples of pd"),
        ("--optimise --gap-h -1", "must be a number of hours"),
        ("--optimise --samples 1 --keep 1 --keep 2", "has 2 times for pk"),
        ("--optimise --step-h 0.01", "the limit is 3000"),
        ("--optimise --step-h nan", "must be a number of hours"),
    ],
)
def test_bad_input_is_refused_with_its_place_and_cause(prop, paper, options, message):
    assert message in prop.line(f"sampling --protocol {paper} {options}", status=(2,))
