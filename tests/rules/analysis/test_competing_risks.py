from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from pydantic import ValidationError

from app.intake.folders import load_folder
from models.distributions import Summary
from models.effort import Effort
from rules.analysis.adjustment import Adjustment
from rules.analysis.competing_risks import competing_risks_problems
from rules.analysis.decisions import ArmEvidence, decide, is_borderline
from rules.analysis.evidence import Options
from rules.analysis.model_inputs import ModelInputs
from rules.analysis.prior_predictions import prior_predictions
from rules.analysis.result import DischargeCurves
from rules.analysis.run import analyse
from rules.analysis.trust.curves import misfits
from rules.analysis.trust.review import Groups
from rules.arms import ArmHistory
from rules.cut import at_cut
from rules.records import Patient
from rules.schedule import Kind
from tests.rules.analysis.examples import INDIVIDUAL, POPULATION
from tests.rules.builders import at, course_of, outcome, protocol_with

KEYS = {"model": "competing_risks", "adjust_for": ("calendar_time",)}
PROTOCOL = protocol_with(efficacy=KEYS)


def with_competing_risks(protocol):
    return protocol.model_copy(update={"efficacy": protocol.efficacy.model_copy(update=KEYS)})


def analysis_of(folder, cut, options=None):
    data = at_cut(folder.data, cut)
    return analyse(
        with_competing_risks(folder.protocol), data, folder.history, Kind.INTERIM, 1, options or Options.bare()
    )


# Regression values: the biomarker model's weight, control's efficacy, and each arm's gain and chance.
@pytest.mark.parametrize(
    ("name", "weight", "control", "gains", "chances"),
    [
        ("saturable", 0.615, 0.438, (0.138, 0.356, 0.448), (0.819, 0.985, 0.992)),
        ("toxic-arms", 0.419, 0.454, (0.021, 0.042, 0.050), (0.085, 0.312, 0.357)),
        ("weak-effect", 0.414, 0.586, (0.024, 0.048, 0.053), (0.121, 0.334, 0.377)),
    ],
)
def test_the_assigned_analysis_of_a_shipped_trial_matches_the_reference(example, name, weight, control, gains, chances):
    assigned = analysis_of(*example(name)[:2]).assigned
    arms = [assigned.regimens[arm] for arm in ("r2", "r6", "r8")]
    assert assigned.model_weights["pd"] == pytest.approx(weight, abs=0.06)
    assert assigned.control_efficacy.mean == pytest.approx(control, abs=0.015)
    assert [arm.gain.mean for arm in arms] == pytest.approx(gains, abs=0.015)
    assert [arm.p_superior for arm in arms] == pytest.approx(chances, abs=0.04)


def test_an_inert_drug_that_is_stopped_in_patients_who_worsen_does_not_graduate(shared):
    folder = load_folder(shared / "cases/analysis/dosing-stopped-when-worse", datetime.now(UTC))
    analysis = analysis_of(folder, datetime(2025, 9, 1, 3, tzinfo=UTC))
    assert "graduate" not in analysis.decisions.values()
    assert [analysis.arms[arm].p_superior_assigned for arm in ("r6", "r8")] == pytest.approx([0.53, 0.59], abs=0.04)


@pytest.mark.parametrize(
    ("individual", "assigned", "support", "decision", "borderline"),
    [
        (0.9, 0.8, None, "graduate", True),
        (0.9, 0.79, None, "continue", True),
        (0.81, 0.5, None, "continue", False),
        (0.7, 0.99, None, "continue", False),
        (0.9, 0.7, 0.6, "graduate", False),
        (0.9, 0.01, 0, "graduate", False),
        (0.1, 0.1, None, "stop_futility", False),
        (0.1, 0.2, None, "continue", True),
        (0.19, 0.5, 0, "continue", False),
        (0.5, 0.1, None, "continue", False),
    ],
)
def test_graduation_and_futility_need_both_analyses(individual, assigned, support, decision, borderline):
    protocol = protocol_with(efficacy=KEYS | {"support_probability": support})
    arm = ArmEvidence(20, 0.0, individual, p_assigned=assigned)
    assert (decide(arm, protocol, Kind.INTERIM), is_borderline(arm, protocol, Kind.INTERIM)) == (decision, borderline)


def test_baseline_terms_are_centred_and_a_missing_value_is_the_mean():
    efficacy = KEYS | {"adjust_for": ("sofa", "calendar_time", "same")}
    protocol = protocol_with(efficacy=efficacy, enrolment={"interim_every": 2})
    values = [{"sofa": 4, "same": 1}, {"sofa": 8, "same": 1}, {}, {"sofa": 4}, {"sofa": 8}]
    patients = [Patient(str(k), "r2", at(k), covariates=given) for k, given in enumerate(values)]
    adjustment = Adjustment.of(protocol, patients)
    expected = [
        [-1, 1, 0, -1, 1],
        [-0.4, -0.2, 0, 0.2, 0.4],
        [-0.6, -0.6, 0.4, 0.4, 0.4],
        [-0.2, -0.2, -0.2, -0.2, 0.8],
    ]
    assert pytest.approx(np.array(expected)) == adjustment.terms(patients).T
    assert [prior.sd for prior in adjustment.priors("gamma").values()] == [0.5, 0.5, 2, 2]
    assert "sofa" in protocol.covariate_names
    assert "calendar_time" not in protocol.covariate_names


def hourly(count):
    return [Patient(str(k), "r2", at(k)) for k in range(1, count + 1)]


@pytest.mark.parametrize(("enrolled", "like"), [(40, 40), (41, 40), (49, 40), (50, 50), (80, 80), (82, 80)])
def test_a_forecast_does_not_rest_on_a_step_that_few_patients_have_taken(enrolled, like):
    patients = hourly(enrolled)
    future, known = Adjustment.of(PROTOCOL, patients).terms([Patient("future", "r2", at(99)), patients[like - 1]])
    assert future.tolist() == known.tolist()


@pytest.mark.parametrize(("enrolled", "steps"), [(40, ()), (43, ()), (44, (40,)), (63, (40,)), (80, (40, 60))])
def test_an_interim_with_a_delayed_cut_has_no_step_at_its_own_threshold(enrolled, steps):
    enrolment = {"interim_every": None, "interim_at": [40, 60], "cut_delay_h": 3}
    assert Adjustment.of(protocol_with(efficacy=KEYS, enrolment=enrolment), hourly(enrolled)).thresholds == steps


def problems_of(course):
    return competing_risks_problems(ModelInputs.of(PROTOCOL, POPULATION, [course], Effort.QUICK), [course], INDIVIDUAL)


@pytest.mark.parametrize("discharged", [None, 22.5])
def test_a_death_ends_the_time_at_risk_and_the_dosing_even_with_a_discharge_at_that_instant(discharged):
    model = problems_of(course_of(outcome=outcome(died=22.5, discharged=discharged)))[0].models[0]
    assert model.discharge.cause.share[0, :9].tolist() == [1] * 7 + [0.5, 0]
    assert (model.discharge.cause.events.sum(), model.death.cause.events[0, 7]) == (0, 1)
    assert model.discharge.z == pytest.approx(
        problems_of(course_of(outcome=outcome(seen=144)))[0].models[0].discharge.z
    )


def test_the_assigned_analysis_ignores_the_doses_that_a_patient_took():
    full, none = (problems_of(course_of(doses=doses, outcome=outcome(seen=144))) for doses in ((5, 29, 53, 77), ()))
    assert full[0].models[0].discharge.z.any()
    assert not none[0].models[0].discharge.z.any()
    assert (full[1].models[0].discharge.z == none[1].models[0].discharge.z).all()


def test_prior_mortality_follows_the_protocol_when_the_baselines_are_held_to_their_guesses():
    priors = PROTOCOL.efficacy.priors.model_dump() | {"log_scale_h": {"mean": 30, "sd": 1}}
    priors["beta_death"] = {"mean": 0, "sd": 0.001}
    protocol = protocol_with(efficacy=KEYS | {"priors": priors, "prior_patients": 5000}, deaths={"expected": 0.3})
    assert prior_predictions(protocol, Effort.QUICK).regimens["r5"].mortality.mean == pytest.approx(0.3, abs=0.002)


@pytest.mark.parametrize("keys", [{"adjust_for": ["calendar_time"]}, {"support_probability": 0}])
def test_keys_that_the_weibull_model_would_ignore_are_refused(keys):
    with pytest.raises(ValidationError, match="needs model: competing_risks"):
        protocol_with(efficacy=keys)


def test_a_site_code_is_not_taken_for_a_measurement():
    with pytest.raises(ValidationError, match='"site" is not one'):
        protocol_with(efficacy=KEYS | {"adjust_for": ["site"]})


def test_the_checks_for_the_board_use_both_analyses(example, monkeypatch):
    monkeypatch.setattr("rules.analysis.trust.predictive_probability._continuations", lambda review: 3)
    analysis = analysis_of(*example("weak-effect")[:2], replace(Options.bare(), trust=True, forecast=True))
    rows = {row.name: row for row in analysis.trust.sensitivity}
    mixed = sum(
        weight * rows[f"{model}_model_alone"].p_superior_assigned["r8"]
        for model, weight in analysis.assigned.model_weights.items()
    )
    assert mixed == pytest.approx(analysis.assigned.regimens["r8"].p_superior)
    assert rows["sceptical_prior"].p_superior_assigned["r8"] < mixed
    control = analysis.trust.discharge_curves["control"]
    assert control.modelled_death[-1].mean == pytest.approx(analysis.arms["control"].mortality.mean)
    assert sum(analysis.trust.forecast.arms["r8"].values()) == pytest.approx(1)


def test_under_the_weibull_model_page_one_warns_of_graduations_that_the_assigned_analysis_fails(shared):
    folder = load_folder(shared / "cases/analysis/dosing-stopped-when-worse", datetime.now(UTC))
    data, options = at_cut(folder.data, datetime(2025, 9, 1, 3, tzinfo=UTC)), replace(Options.bare(), trust=True)
    analysis = analyse(folder.protocol, data, folder.history, Kind.INTERIM, 1, options)
    (row,) = (row for row in analysis.trust.sensitivity if row.name == "assigned")
    assert (analysis.assigned, analysis.decisions["r8"], row.decisions["r8"]) == (None, "graduate", "continue")
    assert [row.p_superior[arm] for arm in ("r6", "r8")] == pytest.approx([0.53, 0.59], abs=0.04)
    assert any("does not confirm the graduation of r6 and r8" in warning for warning in analysis.warnings)


def test_a_covariate_that_the_patients_lack_is_not_dropped_silently(example):
    folder, cut, _ = example()
    protocol = protocol_with(efficacy=KEYS | {"adjust_for": ["sofa"]})
    analysis = analyse(protocol, at_cut(folder.data, cut), folder.history, Kind.INTERIM, 1, Options.bare())
    assert any("adjusted for sofa, but 40 of the 40 patients have no value" in warning for warning in analysis.warnings)


# Two-sided binomial chances under a half: 3 of 20 has 0.0026, and 2 of 20 has 0.0004.
@pytest.mark.parametrize(
    ("discharged", "seen_h", "missed"), [(2, 144, True), (3, 144, False), (18, 144, True), (0, 20, False)]
)
def test_a_curve_misses_when_the_observed_share_is_too_unlikely_among_those_followed(discharged, seen_h, missed):
    stays = [outcome(discharged=50)] * discharged + [outcome(seen=seen_h)] * (20 - discharged)
    groups = Groups([course_of("control", (), outcome=stay) for stay in stays], ArmHistory(()))
    observed = {f"observed_{key}": [] for key in ("time_h", "discharge", "death")}
    curve = DischargeCurves(**observed, modelled_time_h=[0, 144], modelled=[Summary(0, 0, 0), Summary(0.5, 0.4, 0.6)])
    found = [(miss.arm, miss.time_h, miss.observed) for miss in misfits(groups, {"control": curve})]
    assert found == [(arm, 144, pytest.approx(discharged / 20)) for arm in (None, "control") if missed]
