import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import wrightomega

from models.effort import Effort
from models.pkpd.data import Dosing, Reset
from models.pkpd.specification import Structure, Turnover
from models.pkpd.structural.profiles import predict, predict_auc
from tests.models.pkpd.structural.reference import scipy_profiles
from tests.support.pkpd_cohorts import TYPICAL, daily

VALUES = TYPICAL | {"q": 8, "v2": 150, "tlag": 0.8, "imax": 0.8, "hill": 2}
TIMES_H = np.array([0, 0.3, 1, 3.3, 6.3, 23.5, 24, 24.5, 27.2, 45.2, 66.2, 84.1, 105, 123, 144])
PAPER = Structure(turnover=Turnover())
SATURABLE = Structure(elimination="michaelis_menten", turnover=Turnover())
EVERYTHING = Structure("oral", "michaelis_menten", 2, True, Turnover("inhibits_loss", None, None))


def patients(structure, n, omega=0.6, **changes):
    typical = np.array([(VALUES | changes)[name] for name in structure.parameters], dtype=float)
    parameters = typical * np.exp(omega * np.random.default_rng(0).standard_normal((n, len(typical))))
    for column in map(structure.parameters.index, structure.logit):
        parameters[:, column] /= 1 + parameters[:, column]
    return parameters


def worst_error(structure, parameters, dosing, effort=Effort.FULL):
    """Relative, but for values under a millionth of the patient's largest."""
    ours = predict(structure, parameters, dosing, TIMES_H, effort)
    theirs = np.array([scipy_profiles(structure, row, dosing, TIMES_H) for row in parameters]).swapaxes(0, 1)
    pairs = zip((ours.concentration, ours.auc, ours.biomarker), theirs, strict=True)
    return max(np.max(np.abs(a - b) / (b + 1e-6 * b.max(axis=1, keepdims=True))) for a, b in pairs if a is not None)


@pytest.mark.parametrize(
    ("structure", "changes"),
    [
        (PAPER, {}),
        (PAPER, {"ka": 30, "ic50": 0.05, "kout": 2}),
        (PAPER, {"cl": 500, "ka": 6}),
        (SATURABLE, {}),
        (SATURABLE, {"km": 0.05, "ka": 20}),
        (Structure(elimination="michaelis_menten"), {"km": 0.2, "ka": 0.2}),
        (EVERYTHING, {}),
        (Structure("oral", "linear", 2, True), {"tlag": 15}),
        (Structure("infusion", "linear", 2, turnover=Turnover("stimulates_loss", 4, 3)), {}),
        (Structure("infusion", "michaelis_menten", 2), {"vmax": 100}),
        (Structure("bolus", "michaelis_menten", turnover=Turnover("stimulates_production", 4, 1)), {"kout": 5}),
    ],
)
def test_the_solver_matches_scipy_to_a_thousandth(structure, changes):
    dosing = daily(300, 4, duration_h=2.0 if structure.route == "infusion" else 0.0)
    assert worst_error(structure, patients(structure, 10, **changes), dosing) < 1e-3


@pytest.mark.parametrize("structure", [PAPER, SATURABLE])
def test_quick_effort_is_within_a_hundredth_for_the_papers_population(structure):
    assert worst_error(structure, patients(structure, 10, omega=0.4), daily(200, 6), Effort.QUICK) < 1e-2


def test_a_loading_bolus_and_overlapping_infusions_match_scipy():
    structure = Structure("infusion", "linear", 2, turnover=Turnover())
    dosing = Dosing(np.array([0, 0, 12, 24.0]), np.array([200, 300, 100, 50.0]), np.array([0, 24, 30, 0.5]))
    assert worst_error(structure, patients(structure, 4), dosing) < 1e-3


def test_saturable_elimination_after_a_bolus_matches_the_wright_omega_function():
    vmax, km, v, time_h = 10, 2, 100, TIMES_H[1:]
    exact = km * wrightomega(np.log(3 / km) + (3 - vmax / v * time_h) / km)
    ours = predict(Structure("bolus", "michaelis_menten"), [[vmax, km, v]], daily(300, 1), time_h)
    assert ours.concentration[0] == pytest.approx(exact, rel=1e-4)


def test_equal_absorption_and_elimination_rates_give_the_limiting_curve():
    ours = predict(Structure(), [[0.05, 5, 100]], daily(100, 1), TIMES_H)
    assert ours.concentration[0] == pytest.approx(0.05 * TIMES_H * np.exp(-0.05 * TIMES_H))


def test_the_whole_auc_is_dose_over_clearance():
    structure = Structure(compartments=2)
    parameters = patients(structure, 20)
    assert predict(structure, parameters, daily(100, 3), [1e5]).auc[:, 0] == pytest.approx(300 / parameters[:, 1])


def test_a_sample_at_the_instant_of_a_dose_is_drawn_before_it():
    ours = predict(Structure("bolus"), [[5, 100]], daily(100, 2), [-1, 0, 24, 24 + 1e-9])
    assert ours.concentration[0] == pytest.approx([0, 0, np.exp(-1.2), 1 + np.exp(-1.2)])


def test_without_doses_the_biomarker_stays_at_baseline():
    ours = predict(PAPER, [[2, 5, 100, 2, 0.2, 1.3]], Dosing(), TIMES_H)
    assert (ours.auc == 0).all() and (ours.biomarker == 10).all() and (ours.relative_biomarker == 1).all()


def test_a_patients_profile_does_not_depend_on_the_others_or_on_the_order_of_times():
    parameters, dosing = patients(EVERYTHING, 20), daily(200, 3)
    together = predict(EVERYTHING, parameters, dosing, TIMES_H).biomarker
    order = np.random.default_rng(1).permuted(np.tile(np.arange(len(TIMES_H)), (20, 1)), axis=1)
    alone = predict(EVERYTHING, parameters, [dosing] * 20, TIMES_H[order]).biomarker
    assert np.array_equal(alone, np.take_along_axis(together, order, axis=1))
    assert np.array_equal(predict(EVERYTHING, parameters, dosing, TIMES_H[order[0]]).biomarker, together[:, order[0]])


def test_patients_who_share_a_dosing_get_their_own_profiles_wherever_their_rows_lie():
    parameters, courses = patients(EVERYTHING, 40), [daily(200, 3), daily(50, 1), Dosing()]
    dosings = [courses[k] for k in np.random.default_rng(1).integers(3, size=40)]
    alone = [predict(EVERYTHING, [row], own, TIMES_H).auc[0] for row, own in zip(parameters, dosings, strict=True)]
    assert np.array_equal(predict_auc(EVERYTHING, parameters, dosings, TIMES_H), alone)


@pytest.mark.parametrize(("rows", "times"), [(0, 3), (2, 0)])
@pytest.mark.parametrize("shared_dosing", [True, False])
def test_no_patients_or_no_times_give_empty_profiles(rows, times, shared_dosing):
    dosing = daily(100, 1) if shared_dosing else [daily(100, 1)] * rows
    assert predict(PAPER, patients(PAPER, rows), dosing, TIMES_H[:times]).biomarker.shape == (rows, times)


@given(st.lists(st.floats(-15, 15), min_size=12, max_size=12))
def test_absurd_parameters_give_finite_profiles(logs):
    parameters = np.exp([logs])
    imax = EVERYTHING.parameters.index("imax")
    parameters[0, imax] /= 1 + parameters[0, imax]
    ours = predict(EVERYTHING, parameters, daily(300, 4), TIMES_H, Effort.QUICK)
    values = np.array([ours.concentration, ours.auc, ours.biomarker])
    assert np.isfinite(values).all() and (values >= 0).all()


@pytest.mark.parametrize("parameters", [[[2, 5]], [[2, -5, 100]], [[2, np.nan, 100]], [2, 5, 100]])
def test_unusable_parameters_are_refused(parameters):
    with pytest.raises(ValueError, match="ka, cl, v"):
        predict(Structure(), parameters, daily(100, 1), TIMES_H)


def test_a_steady_state_has_the_textbook_accumulation_and_a_reset_forgets_it():
    ka, cl, v, lag_h, f, interval_h = 1.5, 5.0, 50.0, 0.5, 0.6, 12.0
    resets = Reset(100.0, interval_h, 200.0, doses=32), Reset(106.0)
    dosing = Dosing(np.array([0.0, 100, 106]), np.array([50.0, 200, 50]), np.zeros(3), resets=resets)
    time_h = np.array([2.0, 100, 100.2, 103, 106.2, 108])
    structure, parameters = Structure(lag=True, bioavailability=True), np.array([[ka, cl, v, lag_h, f]] * 2)

    def curve(dose_mg, since_h, every_h):
        rates = np.array([cl / v, ka])
        terms = np.exp(-rates * ((since_h - lag_h) % every_h)) / (1 - np.exp(-rates * every_h))
        return f * dose_mg * ka / (v * ka - cl) * (terms[0] - terms[1])

    single = curve(50, 2, np.inf)
    expected = [single, *(curve(200, since_h, interval_h) for since_h in (0, 0.2, 3)), 0, single]
    for doses, times_h in ((dosing, time_h), ([dosing] * 2, time_h), (dosing, np.array([time_h] * 2))):
        assert predict(structure, parameters, doses, times_h).concentration[1] == pytest.approx(expected)
