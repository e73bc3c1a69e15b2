import json

import pytest
from scipy.stats import binomtest

from app.intake.protocols import protocol_yaml, read_protocol
from app.simulation import read_trials
from app.simulation.sources import load_scenario, scenario_yaml
from tests.rules.simulation.examples import PAPER, infusion, protocol

QUICKLY = "--trials 2 --seed 1 --workers 1"
SMALL_SEARCH = "--null-trials 10 --alternative-trials 3 --confirm-trials 4 --skip-saem --workers 1 --out c --json"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_an_exported_trial_analysed_from_its_folder_gives_the_simulations_result(prop, tmp_path):
    prop.line(f"simulate --scenario 5 {QUICKLY} --out run --no-report")
    lines = prop.line("simulation export run 1 trial").splitlines()
    *interims, final = (prop.line(f"{line.strip()[5:]} --json") for line in lines if "prop analyse" in line)
    saved = list(read_trials(tmp_path / "run"))[1]
    assert final["pkpd"]["parameters"]["cl"]["estimate"] == saved.pkpd["cl"].estimate
    for name, arm in saved.arms.items():
        assert final["arms"][name].get("decision") == arm.decision
        assert final["arms"][name]["efficacy"]["mean"] == pytest.approx(arm.estimates["efficacy"].mean, abs=1e-12)
    noted = json.loads((tmp_path / "trial/simulated.json").read_text())["analyses"]
    assert [analysis["add_arm"] for analysis in (*interims, final)] == [analysis["add_arm"] for analysis in noted]
    assert "already exists" in prop.line("simulation export run 1 trial", status=(2,))
    assert "are 0 to 1" in prop.line("simulation export run 2 other", status=(2,))


def test_the_null_scenario_gives_the_documented_json(prop):
    results = prop.line(f"simulate --scenario null {QUICKLY} --trust --json")
    assert (results["scenario"], results["trials"], results["failed_trials"]) == ("null", 2, 0)
    assert results["targets"]["stop_futility"] == ["r2", "r6", "r8"]
    assert results["mcse"]["decisions"]["stop_futility"].keys() == results["decisions"]["stop_futility"].keys()
    assert {"bias", "coverage"} <= results["pkpd"]["cl"].keys() & results["mcse"]["pkpd"]["cl"].keys()


def test_a_copied_scenario_runs_as_the_built_in_one_does(prop):
    assert "confounded" in prop.line("scenario list")
    prop.line("scenario copy 3 mine.yaml")
    copied, built_in = (
        prop.line(f"simulate --scenario {s} --design dice-magile {QUICKLY} --json") for s in ("mine.yaml", 3)
    )
    assert (copied["scenario"], copied["estimates"]) == ("mine", built_in["estimates"])
    assert "cannot be created" in prop.line("scenario copy 1 mine.yaml", status=(2,))


def test_a_built_in_scenario_is_refused_for_another_drug_until_it_is_rewritten(prop, tmp_path):
    (tmp_path / "iv.yaml").write_text(protocol_yaml(infusion()[0]))
    refusal = prop.line(f"simulate --scenario null --protocol iv.yaml {QUICKLY} --out run", status=(2,))
    assert "pkpd.route: is oral, but the protocol's route is infusion" in refusal and "prop scenario copy" in refusal
    assert not (tmp_path / "run").exists()
    prop.line("scenario copy confounded mine.yaml --protocol iv.yaml")
    assert "high" in prop.line(f"simulate --scenario mine.yaml --protocol iv.yaml {QUICKLY} --skip-saem")


def test_the_protocols_allocation_is_the_default_design(prop, tmp_path):
    (tmp_path / "p.yaml").write_text(protocol_yaml(protocol(enrolment={"allocation": "fixed"})))
    assert prop.line(f"simulate --scenario 1 --protocol p.yaml {QUICKLY} --skip-saem --json")["design"] == "prop-fixed"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"simulate --scenario 7 {QUICKLY}", "neither a file nor a built-in scenario"),
        ("simulate --scenario 1 --trials 0 --seed 1", "--trials: must be greater than or equal to 1"),
        ("simulate --scenario 1 --trials 1 --seed -1", "--seed: must be greater than or equal to 0"),
        (f"simulate --scenario 1 {QUICKLY} --protocol absent.yaml", "absent.yaml: cannot be read"),
        (f"simulate --scenario 1 {QUICKLY} --design dice-rar --skip-saem", "--skip-saem: is only for the PROP"),
        ("simulation compare .", "results.json: cannot be read"),
        ("calibrate --out c --false-graduation 2.5", "--false-graduation: must be less than or equal to 0.5"),
        ("calibrate --out c --futility 0.9999", "--futility: must be below the highest graduation threshold"),
        ("calibrate --out c --alternative lethal", "cannot measure power"),
        ("calibrate --out c --vary both --sample-sizes 4,80", "4 does not fit the protocol"),
    ],
)
def test_bad_input_is_refused_before_any_work(prop, tmp_path, command, message):
    assert message in prop.line(command, status=(2,))
    assert not list(tmp_path.iterdir())


def test_calibration_writes_the_chosen_protocol_and_resumes(prop, tmp_path):
    results = prop.line(f"calibrate --false-graduation 0.1 {SMALL_SEARCH}", status=(1,))
    assert (results["confirmed"], results["trials_needed"]["confirm_trials"]) == (False, 210)
    assert any("--null icu" in note for note in results["notes"])
    assert "NOT CONFIRMED: Too few trials" in (tmp_path / "c/protocol.yaml").read_text()
    rate = results["confirmation"]["calibrated"]["false_graduation"]["null"]
    assert rate["upper"] == pytest.approx(100 * binomtest(rate["count"], 4).proportion_ci().high, abs=1e-3)
    assert f"{rate['lower']:.2f} to {rate['upper']:.2f}" in (tmp_path / "c/report.html").read_text()
    assert (tmp_path / "c/report.pdf").read_bytes().startswith(b"%PDF")
    assert all(row["false_graduation"]["null"]["percent"] <= 10 for row in results["search"])
    assert results["confirmation"]["seed"] != results["seed"]
    thresholds = {key: value for key, value in results["chosen"].items() if key != "maximum"}
    assert thresholds["graduate_probability"] != PAPER.efficacy.graduate_probability
    assert read_protocol((tmp_path / "c/protocol.yaml").read_text()) == protocol(efficacy=thresholds)
    assert prop.line(f"calibrate --false-graduation 0.1 {SMALL_SEARCH} --no-report", status=(1,)) == results


def test_calibration_writes_no_protocol_when_no_sample_size_is_enough(prop, tmp_path):
    goal = "--false-graduation 0.5 --vary sample-size --sample-sizes 8,12 --power 0.99"
    results = prop.line(f"calibrate {goal} {SMALL_SEARCH} --no-report", status=(1,))
    assert [(row["maximum"], row["graduate_probability"]) for row in results["search"]] == [(8, 0.8), (12, 0.8)]
    assert results["chosen"] is None and not (tmp_path / "c/protocol.yaml").exists()


def test_the_icus_set_is_rewritten_for_the_alternatives_drug_and_saved(prop, tmp_path):
    given, own = infusion()
    earlier = "# Calibrated for prop-rar to 5.00% false graduation.\n# NOT CONFIRMED: stale\n"
    (tmp_path / "iv.yaml").write_text(f"{earlier}# Our own words\n{protocol_yaml(given)}")
    (tmp_path / "own.yaml").write_text(scenario_yaml(own))
    files = "--protocol iv.yaml --null icu --alternative own.yaml --design dice-magile --false-graduation 0.5"
    trials = "--null-trials 2 --alternative-trials 1 --confirm-trials 1 --futility 0.1 --workers 1"
    results = prop.line(f"calibrate {files} {trials} --out c --no-report --json", status=(1,))
    names = ["icu-null", "icu-confounded", "icu-stopped", "icu-mortality"]
    assert list(results["search"][0]["false_graduation"]) == names
    assert sorted(path.stem for path in (tmp_path / "c/scenarios").iterdir()) == sorted(names)
    assert load_scenario("c/scenarios/icu-stopped.yaml").pkpd.values == own.pkpd.values
    written = (tmp_path / "c/protocol.yaml").read_text()
    assert "# Our own words" in written and "stale" not in written
    assert read_protocol(written).efficacy.graduate_probability == results["chosen"]["graduate_probability"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"enrolment": {"minimum_per_arm": 31}}, "an arm can expect 30.0 at most"),
        # The arms are truly safe, so only the trials can show that this rule stops them all.
        ({"toxicity": {"stop_probability": 1e-9}}, "in 100% of 6 trials, every arm that should not graduate stopped"),
    ],
)
def test_calibration_refuses_rules_under_which_no_arm_could_graduate(prop, tmp_path, changes, message):
    (tmp_path / "p.yaml").write_text(protocol_yaml(protocol(**changes)))
    options = "--false-graduation 0.2 --null-trials 6 --design dice-magile --workers 1 --out c"
    assert message in prop.line(f"calibrate --protocol p.yaml {options}", status=(2,))
    assert not (tmp_path / "c/protocol.yaml").exists()
