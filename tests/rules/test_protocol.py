import pytest
from pydantic import ValidationError

from rules.protocol import Protocol
from tests.rules.builders import protocol_with

ONE_ARM = {"starting_regimens": ["a"], "reference_regimen": "a"}
NOT_NESTED = {"a": {"dose_mg": 1, "at_h": [0, 24, 48]}, "b": {"dose_mg": 1, "at_h": [0, 36]}}


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"efficacy": {"futility_probability": 0.9}}, "efficacy.futility_probability"),
        ({"efficacy": {"model_weights": {"pd": 0.7, "exposure": 0.7}}}, "efficacy.model_weights.pd"),
        ({"efficacy": {"margin": True}}, "efficacy.margin"),
        ({"efficacy": {"marign": 0.1}}, "efficacy.marign"),
        ({"toxicity": {"acute_limit": 25}}, "toxicity.acute_limit"),
        ({"toxicity": {"intervals_h": [0, 200]}}, "toxicity.intervals_h"),
        ({"enrolment": {"least_share": 0.3}}, "enrolment.least_share"),
        ({"time_zone": "Mars/Olympus"}, "time_zone"),
        ({"reference_regimen": "r10"}, "reference_regimen"),
        ({"starting_regimens": ["r2", "r2"]}, "starting_regimens"),
        ({"pkpd": {"initial": {"ka": 1}}}, "pkpd.initial"),
        ({"regimens": {"a": {"dose_mg": [1, 2], "at_h": [0]}}, **ONE_ARM}, "regimens.a.dose_mg"),
        ({"regimens": {"a": {"dose_mg": 1, "at_h": [0], "duration_h": 1}}, **ONE_ARM}, "regimens.a.duration_h"),
        ({"regimens": NOT_NESTED, **ONE_ARM}, "toxicity.intervals_h"),
    ],
)
def test_a_contradiction_is_refused_at_its_key(changes, key):
    with pytest.raises(ValidationError) as refusal:
        protocol_with(**changes)
    assert {".".join(map(str, error["loc"])) for error in refusal.value.errors()} == {key}


@pytest.mark.parametrize("name", ["UTC", "Europe/Paris"])
def test_a_time_zone_may_be_typed_in_lower_case(name):
    assert protocol_with(time_zone=name.lower()).time_zone == name


def test_toxicity_intervals_are_the_longest_schedules_unless_given():
    assert protocol_with().toxicity_edges_h == (0, 24, 48, 72, 96, 120, 144)
    assert protocol_with(toxicity={"follow_up_h": 96}).toxicity_edges_h == (0, 24, 48, 72, 96)
    given = protocol_with(regimens=NOT_NESTED, toxicity={"intervals_h": [0, 12, 72]}, **ONE_ARM)
    assert given.toxicity_edges_h == (0, 12, 72, 144)


def test_a_trial_with_no_biomarker_runs_on_the_exposure_model_alone():
    protocol = protocol_with(pkpd={"pd_error": None, "initial": {"ka": 1, "cl": 5, "v": 50}})
    assert protocol.prior_model_weights == {"exposure": 1.0}


def test_a_protocol_survives_being_stored_as_json():
    assert Protocol.model_validate_json(protocol_with().model_dump_json()) == protocol_with()
