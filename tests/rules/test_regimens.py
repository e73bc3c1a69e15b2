from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
import yaml

from app.intake.folders import load_folder, write_folder
from app.intake.protocols import protocol_yaml, read_document, read_protocol
from app.problems import InvalidInputError
from app.simulation.sources import copy_scenario, load_scenario
from models.effort import Effort
from models.pkpd.population import Population
from models.toxicity import hazard_per_day
from reports import formats
from rules.analysis.adjustment import Adjustment
from rules.analysis.evidence import Options
from rules.analysis.model_inputs import ModelInputs
from rules.analysis.trust.posterior_predictive import PosteriorDraw, new_course
from rules.analysis.two_stage import fit_models
from rules.cut import at_cut
from rules.follow_up import courses, regimen_dosing
from rules.protocol import Protocol
from rules.records import Patient, hours_between
from rules.regimens import DosingCovariateError, Regimen
from rules.schedule import Kind
from rules.simulation import Cohort, true_values
from rules.simulation.compatibility import conflicts
from tests.rules.simulation.examples import PAPER, scenario
from tests.rules.simulation.test_cohort import assert_rate

BY_WEIGHT = "{dose_mg_per_kg: 3, max_dose_mg: 300, every_h: 24, doses: 6}"
RENAL = (
    "{dose_by: crcl, bands: [{at_least: 10, dose_mg: [200, 50, 50]}, {at_least: 60, dose_mg: 200}],"
    " every_h: 24, doses: 3}"
)
IN_ICU = "{dose_mg: 200, every_h: 24, doses: 6, stop_at_discharge: true}"
COVARIATES = {
    "weight_kg": {"distribution": "uniform", "minimum": 50, "maximum": 130},
    "crcl": {"distribution": "uniform", "minimum": 10, "maximum": 110},
}
TRUE = scenario("null", covariates=COVARIATES)


def regimen(text):
    return read_document(text, "regimen", Regimen)


def ordering(**texts):
    regimens = {name: yaml.safe_load(text) for name, text in texts.items()}
    changes = {"regimens": regimens, "starting_regimens": list(texts), "reference_regimen": next(iter(texts))}
    return Protocol.model_validate(PAPER.model_dump(exclude_unset=True) | changes)


ORDERS = ordering(weight=BY_WEIGHT, renal=RENAL, icu=IN_ICU)


def amounts(text, **covariates):
    return [dose.amount_mg for dose in regimen(text).planned_doses(covariates)]


def simulated(under, true, arms, patients):
    data = Cohort(under, true, 1).records_of({index: arms[index % len(arms)] for index in range(patients)})
    return at_cut(data, data.latest_time() + timedelta(days=7))


def test_a_patients_doses_follow_their_weight_and_their_band():
    assert regimen(BY_WEIGHT).at_h == (0, 24, 48, 72, 96, 120)
    assert (amounts(BY_WEIGHT, weight_kg=73.4), amounts(BY_WEIGHT, weight_kg=120)) == ([220.2] * 6, [300] * 6)
    assert [amounts(RENAL, crcl=crcl)[1] for crcl in (10, 59.9, 60, 200)] == [50, 50, 200, 200]
    mixed = "{dose_by: crcl, bands: [{at_least: 0, dose_mg: 90}, {at_least: 30, dose_mg_per_kg: 2}], doses: 1}"
    assert (amounts(mixed, crcl=20), amounts(mixed, crcl=40, weight_kg=60)) == ([90], [120])


@pytest.mark.parametrize(
    ("text", "covariates", "message"),
    [
        (BY_WEIGHT, {}, "weight_kg is needed"),
        (BY_WEIGHT, {"weight_kg": -99}, "weight_kg is -99"),
        (BY_WEIGHT, {"weight_kg": 72000}, "weight_kg is 72000"),
        (RENAL, {"weight_kg": 70}, "crcl is needed"),
        (RENAL, {"crcl": 9}, "no dose is set below 10"),
        (RENAL, {"crcl": float("nan")}, "crcl is nan"),
    ],
)
def test_a_dose_to_give_is_never_guessed(text, covariates, message):
    with pytest.raises(DosingCovariateError, match=message):
        regimen(text).planned_doses(covariates)


def test_the_typical_patient_has_the_reference_covariates_or_else_70_kg_and_the_full_dose():
    assert [regimen_dosing(ORDERS, ORDERS.regimens[name]).amount_mg[1] for name in ("weight", "renal")] == [210, 200]
    effects = [{"parameter": "cl", "covariate": name, "reference": 50} for name in ("weight_kg", "crcl")]
    document = ORDERS.model_dump()
    document["pkpd"]["covariates"] = effects
    under = Protocol.model_validate(document)
    assert [regimen_dosing(under, under.regimens[name]).amount_mg[1] for name in ("weight", "renal")] == [150, 50]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{dose_mg: 1}", "at_h: is needed, or else every_h and doses"),
        ("{dose_mg: 1, every_h: 12}", "doses: is needed with every_h"),
        ("{dose_mg: 1, doses: 3}", "every_h: is needed"),
        ("{dose_mg: 1, every_h: 12, doses: 2, at_h: [0, 24]}", "at_h: disagrees"),
        ("{dose_mg: 1, every_h: 5000, doses: 3}", "every_h: puts the last dose past"),
        ("{dose_mg: 1, dose_mg_per_kg: 1, doses: 1}", "dose_mg_per_kg: cannot be given with dose_mg"),
        ("{dose_mg: 900, max_dose_mg: 800, doses: 1}", "max_dose_mg: caps a dose_mg_per_kg"),
        ("{doses: 1}", "dose_mg: is needed"),
        (RENAL.replace("60", "5"), "bands: must be listed with at_least increasing"),
        (RENAL.replace("dose_by: crcl, ", ""), "dose_by: names the covariate"),
        (RENAL.replace("doses: 3", "doses: 4"), "bands.1.dose_mg: has 3 values for 4 dose times"),
    ],
)
def test_an_unclear_order_is_refused(text, message):
    with pytest.raises(InvalidInputError, match=message):
        regimen(text)


def test_orders_read_back_from_yaml_and_json():
    assert read_protocol(protocol_yaml(ORDERS)) == Protocol.model_validate_json(ORDERS.model_dump_json()) == ORDERS


def test_reports_say_what_was_ordered():
    assert [formats.regimen(regimen(text)) for text in (BY_WEIGHT, RENAL, IN_ICU)] == [
        "3 mg/kg (at most 300 mg) every 24 h, 6 doses",
        "200 mg for crcl from 60; 200 mg, then 50 mg × 2, from 10; every 24 h, 3 doses",
        "200 mg every 24 h, 6 doses, stopped at discharge",
    ]


def test_each_patient_is_checked_against_their_own_doses(tmp_path):
    cut = simulated(ORDERS, TRUE, ("weight", "renal", "icu"), 45)

    def about_doses(data, name):
        write_folder(tmp_path / name, ORDERS, data)
        found = map(str, load_folder(tmp_path / name, cut.cut).warnings)
        return [text for text in found if any(words in text for words in ("regimen", "no dose", "cannot be checked"))]

    assert about_doses(cut.data, "as given") == []
    found = courses(ORDERS, cut)
    impaired = next(c for c in found if c.patient.arm == "renal" and c.doses[-1].amount_mg == 50)
    left = next(c for c in found if c.patient.arm == "icu" and len(c.doses) < 6 and not c.toxicity.event)
    late = replace(left.doses[-1], dosed_at=left.doses[-1].dosed_at + timedelta(days=1))
    doses = [replace(dose, amount_mg=200) if dose is impaired.doses[-1] else dose for dose in cut.data.doses]
    unweighed = replace(cut.data.patients[0], covariates={"crcl": 80})
    wrong = replace(cut.data, patients=(unweighed, *cut.data.patients[1:]), doses=(*doses, late))
    warnings = "\n".join(about_doses(wrong, "wrong"))
    assert warnings.count("\n") == 2
    assert all(words in warnings for words in ("gives 50 mg", "stopped at their discharge", "weight_kg: is needed"))


def total_auc(under, found):
    """Each regimen's mean AUC in a population whose clearance of 50 L/h leaves no drug by the end of follow-up."""
    population = Population(under.pkpd.model, {"ka": 2, "cl": 50, "v": 20, "kin": 2, "kout": 0.2, "ic50": 1})
    return ModelInputs.of(under, population, found, Effort.QUICK).regimen_auc.sum(axis=2).mean(axis=1)


def test_estimates_average_over_the_enrolled_patients_own_doses_and_stays():
    true = scenario("null", covariates=COVARIATES, toxicity={"alpha0": -50, "alpha2": -50})
    found = courses(ORDERS, simulated(ORDERS, true, ("icu",), 64))
    weights, clearances = (np.array([c.patient.covariates[name] for c in found]) for name in ("weight_kg", "crcl"))
    given_mg = [
        6 * np.minimum(3 * weights, 300),
        np.where(clearances < 60, 300, 600),
        [200 * len(c.doses) for c in found],
    ]
    assert total_auc(ORDERS, found) == pytest.approx(np.mean(given_mg, axis=1) / 50, rel=0.01)
    unknown = replace(found[0], patient=replace(found[0].patient, covariates={}), doses=())
    assert total_auc(ORDERS, [*found, *[unknown] * 30]) == pytest.approx(total_auc(ORDERS, found))
    assert total_auc(ORDERS, found[::-1]) == pytest.approx(total_auc(ORDERS, found))


@pytest.mark.parametrize("text", [BY_WEIGHT, IN_ICU])
def test_simulated_toxicity_is_the_truth_of_the_regimen_as_ordered(text):
    under = ordering(arm=text)
    under = under.model_copy(
        update={"pkpd": under.pkpd.model_copy(update={"pk_sampling_h": (1,), "pd_sampling_h": (0,)})}
    )
    true = scenario("null", covariates=COVARIATES, toxicity={"alpha2": -1.5}, efficacy={"scale_h": 60})
    found = courses(under, simulated(under, true, ("arm",), 3000))
    expected = true_values(under, true).probabilities["arm"]["cumulative_toxicity"]
    assert np.mean([course.toxicity.event for course in found]) == pytest.approx(expected, abs=0.03)
    stays = [(c.doses[-1].dosed_at, c.outcome.discharged_at) for c in found if c.outcome.discharged_at]
    assert any(hours_between(*stay) < 0 for stay in stays) == (text == BY_WEIGHT)


def test_the_forecast_gives_new_patients_their_own_doses_and_none_after_a_discharge_that_ends_them():
    true = scenario("null", covariates=COVARIATES, toxicity={"alpha2": -1.5}, efficacy={"scale_h": 60})
    cut = simulated(ORDERS, true, ("control", "weight", "icu"), 30)
    found, rng = courses(ORDERS, cut), np.random.default_rng(0)
    fitted = fit_models(ORDERS, found, Kind.INTERIM, 1, Options.bare())
    adjustment = Adjustment.of(ORDERS, [course.patient for course in found])
    draw = PosteriorDraw(fitted.inputs, adjustment, np.array([-50, 1, -1.5]), *fitted.efficacy.draw(1, rng)[0], rng)
    covariates = {"weight_kg": 90, "crcl": 80}
    new = [new_course(Patient(str(n), ("weight", "icu")[n % 2], cut.cut, None, covariates)) for n in range(800)]
    typical = dict.fromkeys((course.patient.patient_id for course in new), fitted.pkpd.population.typical())
    finished = draw.complete_follow_up(new, typical, cut.cut)
    assert {dose.amount_mg for course in finished[::2] for dose in course.doses} == {270}
    left = [course for course in finished[1::2] if course.discharged_at]
    assert all(course.doses[-1].dosed_at <= course.discharged_at for course in left)
    # Those who leave on the first day have had a single dose, and so have its hazards.
    exposure, early = fitted.inputs.exposure, [course for course in left if course.efficacy.time_h < 24]
    auc = exposure.interval_auc(fitted.pkpd.population.typical()[None], early[0].dosing)
    expected = -np.expm1(-hazard_per_day(-50, 1, -1.5, auc, exposure.reference_auc).sum())
    assert_rate([course.toxicity.event for course in early], expected)


def test_a_scenario_must_give_every_patient_a_dose_and_a_copy_does(tmp_path):
    assert [key for key, _ in conflicts(ORDERS, scenario("null"))] == ["covariates"] * 2
    wide = COVARIATES | {"crcl": {"distribution": "normal", "mean": 80, "sd": 30}}
    assert [key for key, _ in conflicts(ORDERS, scenario("null", covariates=wide))] == ["covariates.crcl"]
    copy_scenario("icu-recovery", tmp_path / "mine.yaml", ORDERS)
    assert not list(conflicts(ORDERS, load_scenario(str(tmp_path / "mine.yaml"))))
