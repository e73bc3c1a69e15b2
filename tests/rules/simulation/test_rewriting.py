import numpy as np
import pytest
import yaml

from app.simulation.sources import scenario_yaml
from models.effort import Effort
from rules.analysis.prior_predictions import prior_predictions
from rules.design.planned_study import PlannedStudy
from rules.protocol import Protocol
from rules.simulation import Cohort, Scenario, true_values
from rules.simulation.clearance import clearance_parameter
from rules.simulation.compatibility import pairing_notes
from rules.simulation.placeholders import placeholder_pkpd, severity_score
from rules.simulation.rewriting import ICU_NULLS, RewritingError, icu_nulls, icu_works, rewritten
from rules.simulation.scenario import TruePkpd
from tests.rules.simulation.examples import PAPER, infusion, protocol, scenario

BANDS = [{"at_least": 10, "dose_mg_per_kg": 2}, {"at_least": 60, "dose_mg_per_kg": 4}]
# Nothing here is as in the paper. The clearance is stated as a half-life, and the marker rises as patients recover.
OTHER_DRUG = Protocol.model_validate(
    PAPER.model_dump(exclude_unset=True)
    | {
        "regimens": {"renal": {"dose_by": "crcl", "bands": BANDS, "every_h": 8, "doses": 3, "duration_h": 1}},
        "starting_regimens": ["renal"],
        "reference_regimen": "renal",
        "sites": ["Lyon", "Oslo"],
        "pkpd": {
            "equations": "d/dt(a) = -0.693 / half_life * a\npk = a / size\npd = level + t / 100 + pk / (1 + pk)\n",
            "outputs": {"pk": {"error": "proportional"}, "pd": {"error": "additive"}},
            "biomarker": {"good_direction": "rise", "scale": "log10"},
            "initial": {"size": 40, "half_life": 5, "level": 3, "pd_additive": 0.25},
        },
        "toxicity": PAPER.toxicity.model_dump() | {"follow_up_h": 96, "acute_limit": 0.05, "cumulative_limit": 0.2},
        "efficacy": PAPER.efficacy.model_dump()
        | {"follow_up_h": 96, "model": "competing_risks", "adjust_for": ["calendar_time", "age", "illness"]},
    }
)


@pytest.fixture(scope="module")
def nulls():
    return {each.name: each for each in icu_nulls(OTHER_DRUG).scenarios}


def simulated(true, count=1500):
    cohort = Cohort(OTHER_DRUG, true, seed=1)
    return cohort, cohort.records_of(dict.fromkeys(range(count), "renal"))


def test_the_nulls_are_safe_and_inert_with_the_discharge_that_the_priors_expect(nulls):
    assert tuple(nulls) == ICU_NULLS
    truth = true_values(OTHER_DRUG, nulls["icu-null"])
    assert (truth.unsafe, truth.effective, truth.gain("renal")) == ((), (), 0)
    # The priors' Weibull competes with a constant hazard, under which 10% would die if nobody were discharged.
    rng = np.random.default_rng(0)
    discharge_h, death_h = np.exp(5.25) * rng.weibull(1.3, 10**6), rng.exponential(96 / -np.log(0.9), 10**6)
    first_h = np.minimum(np.minimum(discharge_h, death_h), 96)
    expected = {"efficacy": np.mean(discharge_h == first_h), "mortality": np.mean(death_h == first_h)}
    assert truth.probabilities["control"] == pytest.approx(expected, abs=0.003)
    # The paper's most toxic starting arm has 31% against a limit of 40%, which is twice this one.
    assert truth.probabilities["renal"]["cumulative_toxicity"] == pytest.approx(0.31 / 2, abs=0.005)
    for each in nulls.values():
        assert Scenario.model_validate(yaml.safe_load(scenario_yaml(each))).model_dump() == each.model_dump()


def test_the_sicker_patients_clear_the_drug_faster_whatever_the_score_and_the_clearance_are_called(nulls):
    cohort, data = simulated(nulls["icu-confounded"])
    column = cohort.population.model.structure.parameters.index("half_life")
    half_lives = [np.log(cohort.true_parameters[patient.patient_id][column]) for patient in data.patients]
    scores = [patient.covariates["illness"] for patient in data.patients]
    assert np.corrcoef(scores, half_lives)[0, 1] == pytest.approx(-0.5 * 0.6, abs=0.07)
    assert {patient.site for patient in data.patients} == {"Lyon", "Oslo"}


def test_dosing_stops_while_doses_remain_the_marker_improves_and_a_quarter_die(nulls):
    plain, stopped = (len(simulated(nulls[name], 500)[1].doses) for name in ("icu-null", "icu-stopped"))
    assert 0.2 - 0.05 < (plain - stopped) / 500 < 0.4 + 0.05  # a fifth of patients lose one dose or two
    assert nulls["icu-recovery"].recovery.biomarker_ratio == pytest.approx(10 ** (2 * 0.25), rel=0.01)
    outcomes = simulated(nulls["icu-mortality"])[1].outcomes
    assert np.mean([bool(outcome.died_at) for outcome in outcomes]) == pytest.approx(0.25, abs=0.035)


def test_the_working_scenario_has_a_safe_arm_that_beats_the_margin():
    truth = true_values(OTHER_DRUG, *icu_works(OTHER_DRUG).scenarios)
    assert (truth.unsafe, truth.effective) == ((), ("renal",))


def test_priors_sampling_and_scenarios_assume_the_same_values_in_the_drugs_own_units():
    tree = OTHER_DRUG.model_dump(exclude_unset=True)
    tree["pkpd"] |= {"normal": ["level"], "outputs": {"pk": {"error": "additive"}, "pd": {"error": "additive"}}}
    tree["pkpd"]["initial"] |= {"size": 4e5, "half_life": 0.5}
    given = Protocol.model_validate(tree)
    values, priors = placeholder_pkpd(given)["values"], prior_predictions(given, Effort.QUICK)
    assert values == PlannedStudy(given).population.values
    assert {name: values[name] for name in priors.population} == priors.population
    peak = 4 * 70 / 4e5 * (1 - 0.25) / (2 * np.log(2))  # at the end of an infusion of two half-lives
    assert (values["omega_size"], values["omega_level"]) == (0.4, 1.2)
    assert values["pk_additive"] == pytest.approx(peak / 10, rel=0.02)


def test_a_simulation_notes_student_residuals_that_the_truth_lacks():
    note = "the residuals of pk and pd are Student in the fit, but truly normal"
    assert note in pairing_notes(protocol(pkpd={"residuals": "student"}), scenario())[0]
    assert not pairing_notes(PAPER, scenario())


def test_a_volume_is_not_taken_for_a_clearance_that_does_not_vary():
    pkpd = placeholder_pkpd(OTHER_DRUG)
    pkpd["values"]["omega_half_life"] = 0
    assert clearance_parameter(OTHER_DRUG, TruePkpd.model_validate(pkpd)) is None


@pytest.mark.parametrize(
    ("adjust_for", "score"), [(["age", "weight_kg"], None), (["lactate", "APACHE_II"], "APACHE_II"), (["x"], "x")]
)
def test_the_severity_score_is_found_among_the_adjustments(adjust_for, score):
    assert severity_score(protocol(efficacy={"model": "competing_risks", "adjust_for": adjust_for})) == score


def test_the_users_scenario_supplies_the_drug_and_a_null_that_cannot_apply_is_left_out():
    given, own = infusion()
    own = own.model_copy(update={"toxicity": own.toxicity.model_copy(update={"alpha0": 0.0})})
    found = icu_nulls(given, own)
    assert "icu-recovery is left out, since the protocol measures no biomarker." in found.notes
    null, truth = found.scenarios[0], true_values(given, own)
    assert (null.pkpd.values, null.covariates, null.arrivals_per_hour) == (own.pkpd.values, own.covariates, 0.05)
    null_truth = true_values(given, null)
    discharges = [each.probabilities["control"]["efficacy"] for each in (null_truth, truth)]
    assert discharges[0] == pytest.approx(discharges[1], abs=0.005)
    assert truth.unsafe and not null_truth.unsafe


def test_a_base_for_another_drug_is_refused():
    with pytest.raises(RewritingError, match=r"pkpd\.route: is oral"):
        rewritten("null", infusion()[0], scenario("1"))
