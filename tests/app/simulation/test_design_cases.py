"""Release 1.0.0 went wrong on each of these designs."""

from datetime import timedelta

import pytest

from app.simulation.sources import load_protocol, load_scenario
from rules.simulation import simulate_trial, true_values
from tests.rules.simulation.examples import scripted

ONE_TRIAL = "--trials 1 --seed 1 --workers 1"


@pytest.fixture(autouse=True)
def beside_the_cases(shared, tmp_path, monkeypatch):
    for folder in ("design", "efficacy"):
        (tmp_path / folder).symlink_to(shared / "cases" / folder)
    monkeypatch.chdir(tmp_path)


def test_a_copy_keeps_the_toxicity_by_the_end_of_follow_up_and_a_null_with_no_safe_arm_is_refused(prop, tmp_path):
    protocol = "efficacy/antibody-protocol.yaml"
    prop.line(f"scenario copy null mine.yaml --protocol {protocol}")
    truth = true_values(load_protocol(tmp_path / protocol), load_scenario("mine.yaml"))
    # The paper's most toxic starting arm has 31%, against a limit of 40% where this protocol has 35%.
    assert truth.probabilities["t800"]["cumulative_toxicity"] == pytest.approx(0.31 * 35 / 40, abs=0.005)
    assert truth.unsafe == ()
    scenarios = "--null design/every-arm-unsafe.yaml --alternative mine.yaml"
    assert "every arm is truly unsafe" in prop.line(f"calibrate --protocol {protocol} {scenarios} --out c", status=(2,))
    assert not (tmp_path / "c").exists()


def test_a_simulation_warns_that_acute_covers_all_of_a_single_doses_follow_up(prop):
    files = "--protocol design/single-dose-protocol.yaml --scenario design/slow-board.yaml"
    notes = prop.line(f"simulate {files} {ONE_TRIAL} --design dice-magile --json")["notes"]
    assert "toxicity.intervals_h" in notes[0] and "covers all 672 h" in notes[0]


def test_prior_predictions_give_the_same_warning(prop):
    assert (
        "toxicity.intervals_h" in prop.line("priors --protocol design/single-dose-protocol.yaml --json")["warnings"][-1]
    )


def test_each_of_the_boards_delays_runs_from_its_own_cut(tmp_path):
    protocol = load_protocol(tmp_path / "design/many-interims-protocol.yaml")
    trial = simulate_trial(protocol, load_scenario("design/slow-board.yaml"), "prop-fixed", 1, 0, scripted())
    assert len(trial.analyses) == 7
    assert trial.analyses[-1].cut == trial.data.patients[-1].randomised_at + timedelta(hours=672)


def test_fixed_coefficients_are_marked_mortality_is_shown_and_no_trough_is_queried(prop):
    files = "--protocol design/antiviral-protocol.yaml --scenario design/antiviral-works.yaml"
    lines = prop.line(f"simulate {files} {ONE_TRIAL} --out run --no-report").splitlines()
    assert [line.split()[0] for line in lines if " fixed " in line] == [f"beta_{p}_weight_kg" for p in ("v", "v2", "q")]
    assert any("died in the ICU" in line for line in lines)
    prop.line("simulation export run 0 trial")
    _, output, errors = prop("check", "trial")
    assert "has no pk sample" in output + errors and "check the unit" not in output + errors
