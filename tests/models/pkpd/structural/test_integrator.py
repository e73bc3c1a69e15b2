from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import erf

from models.pkpd.data import Dosing, Reset
from models.pkpd.specification import UnsolvableError
from models.pkpd.structural.library import LIBRARY
from models.pkpd.structural.profiles import predict, predict_outputs
from tests.support.pkpd_equations import tmdd_population
from tests.support.pkpd_library import CASES, by_scipy, model_of

ORAL = "d/dt(depot) = -ka * depot; d/dt(central) = ka * depot - k * central; pk = central"


def solved(equations, values, dosing, time_h, output="pk", **keys):
    structure = model_of(equations, {output: "additive"}, dict.fromkeys(values, 0.5), **keys).structure
    rows = np.column_stack(np.broadcast_arrays(*(np.atleast_1d(values[name]) for name in structure.parameters)))
    return predict_outputs(structure, rows, dosing, np.asarray(time_h, dtype=float))[output]


def doses(*time_h, mg=100.0, over_h=0.0, **keys):
    ones = np.ones(len(time_h))
    return Dosing(np.array(time_h, dtype=float), mg * ones, over_h * ones, **keys)


def bateman(ka, k, since_h):
    since_h = np.maximum(since_h, 0)
    return 100 * ka / (ka - k) * (np.exp(-k * since_h) - np.exp(-ka * since_h))


@pytest.mark.parametrize("name", LIBRARY)
def test_a_library_model_agrees_with_scipys_stiff_solver(name):
    assert CASES[name].largest_error(patients=1) < 1e-3


def test_target_mediated_disposition_agrees_with_scipys_stiff_solver():
    population, time_h = tmdd_population(), np.array([1e-3, 1, 24, 96, 168, 240, 336, 672])
    structure, row = population.model.structure, population.typical()
    p = SimpleNamespace(**dict(zip(structure.parameters, row, strict=True)))

    def rates(t, drug, target, bound):
        net = p.kon * drug / p.v * target - p.koff * bound
        return -p.cl / p.v * drug - p.v * net, p.kdeg * (p.baseline - target) - net, net - p.kint * bound

    drug, target, bound = by_scipy(rates, [0, p.baseline, 0], doses(0, mg=30), time_h)
    found = predict_outputs(structure, row[None], doses(0, mg=30), time_h)
    assert found["pk"][0] == pytest.approx(drug / p.v, rel=1e-3)
    assert found["total"][0] == pytest.approx(target + bound, rel=1e-3)


def test_the_tail_of_a_state_that_no_output_reads_is_followed_where_it_matters():
    time_h = np.array([1.0, 24, 100, 200])
    flip_flop = solved(ORAL, {"ka": 0.05, "k": 3.0}, doses(0), time_h)
    assert flip_flop[0] == pytest.approx(bateman(0.05, 3, time_h), rel=1e-3)
    # The effect wears off only when a hundred thousandth of the dose is left.
    effect = solved("d/dt(a) = -k * a; d/dt(y) = a / (a + 0.001)", {"k": 0.1}, doses(0), time_h, "y")
    assert effect[0] == pytest.approx(10 * np.log(100.001 / (100 * np.exp(-0.1 * time_h) + 0.001)), rel=1e-3)


def test_each_lane_has_its_own_lag_and_bioavailability():
    lag_h, share, time_h = np.linspace(0.1, 9, 20)[:, None], np.linspace(0.2, 0.9, 20)[:, None], np.arange(0.0, 30, 2)
    values = {"ka": 1.5, "k": 0.1, "lag": lag_h[:, 0], "share": share[:, 0]}
    found = solved(f"{ORAL}; alag(depot) = lag; f(depot) = share", values, doses(0, 4, 12), time_h)
    expected = share * sum(bateman(1.5, 0.1, time_h - at_h - lag_h) for at_h in (0, 4, 12))
    assert found == pytest.approx(expected, rel=1e-3)


def test_doses_can_be_infused_into_another_state_and_a_sample_at_a_dose_comes_first():
    found = solved(ORAL, {"ka": 1.0, "k": 0.2}, doses(0, over_h=2), [0, 1, 2, 7], doses_into="central")
    rise = 250 * (1 - np.exp(-0.2 * np.array([0, 1, 2, 2])))
    assert found[0] == pytest.approx(rise * np.exp([0, 0, 0, -1]), rel=1e-3)
    found = solved(ORAL, {"ka": 1.0, "k": 0.2}, doses(0, 5), [0, 5, 5 + 1e-7], doses_into="central")
    assert found[0] == pytest.approx([0, 100 / np.e, 100 / np.e + 100], rel=1e-3)


def test_steady_state_matches_its_closed_form():
    dosing, time_h = doses(50, resets=(Reset(50.0, 12.0, 100.0),)), np.array([50.0, 52, 60])
    expected = sum(bateman(1.5, 0.1, time_h - 50 + 12 * earlier) for earlier in range(100))
    assert solved(ORAL, {"ka": 1.5, "k": 0.1}, dosing, time_h)[0] == pytest.approx(expected, rel=1e-3)


def test_the_clock_starts_at_the_origin_and_states_wait_until_then():
    equations = "d/dt(depot) = -k * depot; d/dt(y) = exp(-k * t^2); y(0) = 1"
    found = solved(equations, {"k": 0.04}, doses(0, origin_h=-3), [-5, -3, 0, 7], "y")
    assert found[0] == pytest.approx(1 + 2.5 * np.sqrt(np.pi) * erf(0.2 * np.array([0, 0, 3, 10])), rel=1e-3)


def test_a_state_that_starts_to_fill_between_samples_is_followed():
    found = solved("d/dt(y) = max(t - onset, 0)", {"onset": 30.0}, Dosing(), [10, 40], "y")
    assert found[0] == pytest.approx([0, 50], rel=1e-3)


def test_the_solution_is_smooth_enough_to_differentiate_numerically():
    k, time_h = np.geomspace(0.02, 0.6, 2000)[:, None], np.array([1.0, 8, 23, 40])
    here, beside = (solved(ORAL, {"ka": 2.0, "k": x[:, 0]}, doses(0, 24), time_h) for x in (k, k * (1 + 1e-6)))
    exact = [bateman(2, x, time_h) + bateman(2, x, time_h - 24) for x in (k, k * (1 + 1e-6))]
    assert np.log(beside / here) * 1e6 == pytest.approx(np.log(exact[1] / exact[0]) * 1e6, rel=0.01, abs=0.01)


def test_a_lane_does_not_depend_on_its_neighbours():
    values = {"ka": np.array([2.0, 1e6, 1e-6]), "k": 0.1}
    assert (solved(ORAL, values, doses(0), [3, 9])[0] == solved(ORAL, values | {"ka": 2.0}, doses(0), [3, 9])[0]).all()


def test_a_solution_that_blows_up_is_an_error_and_no_number():
    equations = "d/dt(y) = k * y^2; y(0) = 1"
    assert solved(equations, {"k": 1.0}, Dosing(), [0.5], "y").item() == pytest.approx(2, rel=1e-3)
    with pytest.raises(UnsolvableError):
        solved(equations, {"k": 1.0}, Dosing(), [2.0], "y")


@pytest.mark.parametrize(("biomarker", "scale"), [("10^(6 - fallen)", "linear"), ("6 - fallen", "log10")])
def test_the_biomarker_is_relative_to_the_same_patients_course_without_doses(biomarker, scale):
    equations = f"d/dt(pk) = -k * pk; d/dt(fallen) = 0.02 + 0.001 * pk; pd = {biomarker}"
    keys = {"exposure": "pk", "biomarker": "pd", "biomarker_scale": scale}
    structure = model_of(equations, {"pk": "additive", "pd": "additive"}, {"k": 0.1}, **keys).structure
    time_h = np.array([-4.0, 0, 10, 100])
    found = predict(structure, np.array([[0.1]] * 2), [doses(0, origin_h=-8), doses(0)], time_h)
    auc = np.tile(1000 * (1 - np.exp(-0.1 * np.maximum(time_h, 0))), (2, 1))
    assert found.auc == pytest.approx(auc, rel=1e-3)
    assert found.relative_biomarker == pytest.approx(10 ** (-0.001 * auc), rel=1e-3)


@pytest.mark.parametrize("hill", [0.4, 1.0, 2.5])
def test_a_hill_term_leaves_no_drug_before_a_dose(hill):
    equations = "d/dt(pk) = -k * pk^hill; effect = pk^hill / (1 + pk^hill)"
    structure = model_of(equations, {"pk": "additive", "effect": "additive"}, {"k": 0.1, "hill": hill}).structure
    assert structure.zero_until_dosed == ("pk", "effect")
    found = solved(equations, {"k": 0.1, "hill": hill}, doses(1), [0.5, 6])[0]
    expected = 100 * np.exp(-0.5) if hill == 1 else (100 ** (1 - hill) - 0.5 * (1 - hill)) ** (1 / (1 - hill))
    assert found[0] == 0 and found[1] == pytest.approx(expected, rel=1e-3)
