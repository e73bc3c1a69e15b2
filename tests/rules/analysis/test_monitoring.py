import json
from dataclasses import replace

import pytest

from app.intake.folders import load_folder
from app.intake.protocols import read_protocol
from app.reference import EXAMPLE_FOLDER
from models.effort import Effort
from rules.analysis.evidence import Options
from rules.analysis.monitoring import OverdoseRisks, _without_biomarker, calls_for_check, check_safety
from rules.analysis.run import analyse
from rules.arms import ArmHistory
from rules.cut import at_cut
from rules.protocol import Protocol
from rules.records import Dose, Patient, TrialData
from rules.schedule import Kind
from tests.rules.builders import START, at, event, outcome, protocol_with

MONITORED = protocol_with(monitoring={"each_event": True}, toxicity={"observed_stop_probability": 0.975})


def on_r8(dosed, toxic=0, dead=0):
    names = [f"p{index}" for index in range(max(dosed, toxic))]
    return TrialData(
        tuple(Patient(name, "r8", START) for name in names),
        tuple(Dose(name, START, 300.0) for name in names[:dosed]),
        adverse_events=tuple(event(5, patient_id=name) for name in names[:toxic]),
        outcomes=tuple(outcome(name, died=30) for name in names[:dead]),
    )


@pytest.mark.parametrize(
    ("data", "p_overdose", "fires"),
    [
        (on_r8(3, 1), 0.95, True),
        (on_r8(3, 1), 0.94, False),  # an interim would stop it
        (on_r8(2, 2), 0.99, False),
        (on_r8(3, 3), 0.1, True),  # Beta(4, 1) is above 0.25 with probability 0.996
        (on_r8(3, 2), 0.1, False),  # and Beta(3, 2) with 0.949
        (on_r8(20, dead=20), 0.1, False),
    ],
)
def test_a_check_fires_by_the_model_or_own_counts_from_three_dosed_patients(data, p_overdose, fires):
    protocol = MONITORED.model_copy(update={"deaths": protocol_with(deaths={"stop_probability": 0.9}).deaths})
    risks = OverdoseRisks({"r8": (0.0, p_overdose)})
    check = check_safety(protocol, at_cut(data, at(200)), ArmHistory.at_start(protocol), 1, model=lambda *_: risks)
    assert check.fired == ["r8"] * fires


def test_a_check_agrees_with_a_whole_analysis_on_the_same_data(example):
    folder, cut, _ = example()
    data = at_cut(folder.data, cut)
    check = check_safety(folder.protocol, data, folder.history, 1, Effort.QUICK)
    analysis = analyse(folder.protocol, data, folder.history, Kind.SAFETY, 1, Options.bare())
    for name, arm in check.arms.items():
        assert arm.p_acute_overdose == pytest.approx(analysis.arms[name].p_acute_overdose, abs=0.02)
        assert arm.p_cumulative_overdose == pytest.approx(analysis.arms[name].p_cumulative_overdose, abs=0.02)


def test_a_new_event_a_death_or_the_dose_that_makes_an_event_count_calls_for_a_check():
    assert calls_for_check(MONITORED, on_r8(3), on_r8(3, 1))
    assert calls_for_check(MONITORED, on_r8(3), on_r8(3, dead=1))
    assert calls_for_check(MONITORED, on_r8(3, 4), on_r8(4, 4))
    assert calls_for_check(MONITORED, on_r8(2, 2), on_r8(3, 2))
    assert not calls_for_check(MONITORED, on_r8(3, 1), on_r8(4, 1))
    assert not calls_for_check(protocol_with(), on_r8(3), on_r8(3, 1))
    severe_only = protocol_with(monitoring={"each_event": True}, toxicity={"counts": {"minimum_grade": 3}})
    assert not calls_for_check(severe_only, on_r8(3), replace(on_r8(3), adverse_events=(event(5, patient_id="p0"),)))


def test_prop_monitor_fires_on_the_toxic_arm_long_before_the_interim(prop, trials):
    done = prop("monitor", trials / "toxic-arms", "--cut", "2026-03-15T00:00Z", "--effort", "quick", "--json")
    assert (done.status, json.loads(done.out)["fired"]) == (1, ["r8"])


def example_with(**pkpd):
    protocol = read_protocol((EXAMPLE_FOLDER / "protocol.yaml").read_bytes(), "protocol.yaml").model_dump()
    return Protocol.model_validate(protocol | {"pkpd": protocol["pkpd"] | pkpd})


DRUG = "d/dt(central) = -cl * (crcl / 90)^0.75 / v * central; pk = central / v\n"
VIRUS = "d/dt(cleared) = slope / 24 * (1 + emax * pk / (ec50 + pk)); pd = v0 - cleared\n"


@pytest.mark.parametrize(
    ("equations", "dropped"),
    [
        (DRUG + VIRUS, True),
        ("pk = central / v\n" + VIRUS + "d/dt(central) = -cl * (crcl / 90)^0.75 * pk", True),
        (DRUG.replace("-cl", "-cl * exp(cleared / 10)") + VIRUS, False),  # the virus acts on the drug
        (DRUG + VIRUS.replace("24", "v"), False),  # its samples inform the volume
        (DRUG.replace("crcl", "90") + VIRUS.replace("24", "crcl"), False),  # it alone sets the typical patient's dose
    ],
)
def test_a_check_drops_a_biomarker_in_equations_only_if_the_drug_is_the_same_without_it(equations, dropped):
    protocol = example_with(equations=equations, doses_into="central")
    alone = _without_biomarker(protocol)
    assert alone.pkpd.model.structure.outputs == (("pk",) if dropped else ("pk", "pd"))
    if dropped:
        assert set(alone.pkpd.model.parameters) == {"cl", "v"}
        Protocol.model_validate(alone.model_dump(exclude={"efficacy": {"model_weights"}}))


def test_a_check_without_the_viral_load_agrees_with_the_whole_analysis():
    folder = load_folder(EXAMPLE_FOLDER, at(1e5))
    data = at_cut(folder.data, folder.data.latest_time())
    whole = analyse(folder.protocol, data, folder.history, Kind.SAFETY, 1, Options.bare())
    for name, arm in check_safety(folder.protocol, data, folder.history, 1, Effort.QUICK).arms.items():
        assert arm.p_acute_overdose == pytest.approx(whole.arms[name].p_acute_overdose, abs=0.02)
        assert arm.p_cumulative_overdose == pytest.approx(whole.arms[name].p_cumulative_overdose, abs=0.02)
