"""Expected standard errors, against closed forms and a plain second implementation."""

import itertools
import json
import math

import numpy as np
import pytest
from scipy import integrate, stats

from models.pkpd.expected_information import information_shares
from reports.design.sampling import section
from reports.rendering import environment
from rules.design.optimal_times import Choice, grid_h, optimal_times, sampling_keys
from rules.design.planned_study import PlannedStudy
from rules.design.sampling import NoSamplingTimesError, Precision, sampling_precision
from rules.simulation import Scenario, builtin_scenario, default_protocol
from tests.support.sampling import ORAL_EQUATIONS, POPED_IN_EQUATIONS, POPED_PKPD, protocol_with

BOLUS = {"route": "bolus", "pk_error": "proportional", "pk_sampling_h": [1, 4, 12, 24]}
BOLUS_VALUES = {"cl": 4, "v": 30, "omega_cl": 0.3, "omega_v": 0.2}
SCALES = {
    "additive": lambda f, a, b: a + 0 * f,
    "proportional": lambda f, a, b: b * f,
    "combined1": lambda f, a, b: a + b * f,
    "combined2": lambda f, a, b: np.hypot(a, b * f),
    "lognormal": lambda f, a, b: a * f,
}


def slope(function, point, name):
    step = 1e-4 * (abs(point[name]) or 1)
    up, down = (function(point | {name: point[name] + sign * step}) for sign in (1, -1))
    return (up - down) / (2 * step)


def textbook_se(values, patients, fixed=()):
    """Each patient is (count, f, sd), where f takes the values with an `eta_` for each ω, and sd takes f and them."""
    varying = [name.removeprefix("omega_") for name in values if name.startswith("omega_")]
    point = values | {f"eta_{name}": 0.0 for name in varying}
    names = [name for name in values if name not in fixed]
    spreads = [name for name in names if name.startswith(("omega_", "corr_", "pk_", "pd_"))]
    means = [name for name in names if name not in spreads]
    first, second = 0, 0
    for count, f, sd in patients:
        jacobian = np.array([slope(f, point, f"eta_{name}") for name in varying]).T

        def covariance(at, f=f, sd=sd, jacobian=jacobian):
            rho = [[at.get(f"corr_{a}_{b}", at.get(f"corr_{b}_{a}", a == b)) for a in varying] for b in varying]
            scaled = jacobian * [at[f"omega_{name}"] for name in varying]
            return scaled @ np.array(rho, dtype=float) @ scaled.T + np.diag(sd(f(point), at) ** 2)

        inverse, x = np.linalg.inv(covariance(point)), np.array([slope(f, point, name) for name in means])
        slopes = [inverse @ slope(covariance, point, name) for name in spreads]
        first += count * x @ inverse @ x.T
        second += count * np.array([[np.trace(a @ b) / 2 for a in slopes] for b in slopes])
    errors = np.concatenate([np.sqrt(np.linalg.inv(block).diagonal()) for block in (first, second)])
    return dict(zip(means + spreads, errors, strict=True))


def bolus(time_h, doses=((0, 70),), crcl=90):
    def f(p):
        cl = p["cl"] * (crcl / 90) ** p.get("beta_cl_crcl", 0) * math.exp(p.get("eta_cl", 0))
        v, t = p["v"] * math.exp(p.get("eta_v", 0)), np.array(time_h, dtype=float)
        return sum(np.where(t > at_h, mg / v * np.exp(-cl / v * (t - at_h)), 0) for at_h, mg in doses)

    return f


def proportional(f, p):
    return p["pk_proportional"] * f


def scenario_with(pkpd, **changes):
    document = builtin_scenario("1").model_dump(mode="json", exclude_unset=True, exclude={"targets"})
    document["efficacy"]["model"] = "exposure"
    return Scenario.model_validate(document | {"pkpd": pkpd} | changes)


@pytest.mark.parametrize("error", SCALES)
def test_each_error_model_matches_the_textbook_with_correlation_and_two_regimens(error):
    terms = {"additive": ["additive"], "lognormal": ["additive"], "proportional": ["proportional"]}
    values = (
        BOLUS_VALUES | {"corr_cl_v": 0.5} | {f"pk_{t}": 0.1 for t in terms.get(error, ["additive", "proportional"])}
    )
    keys = {"pk_error": error, "initial": values, "correlated": [["cl", "v"]]}
    in_equations = {"route": None, "pk_error": None, "equations": "d/dt(a) = -cl / v * a\npk = a / v"}
    keys |= in_equations | {"outputs": {"pk": {"error": error}}} if error == "lognormal" else {}
    protocol = protocol_with(BOLUS | keys, {"dose_mg": 70, "at_h": [0]}, {"dose_mg": 200, "at_h": [0, 12]})

    def sd(f, p):
        return SCALES[error](f, p.get("pk_additive"), p.get("pk_proportional"))

    # The sample at 12 h is drawn before the second dose.
    arms = [(20, bolus([1, 4, 12, 24], doses), sd) for doses in ([(0, 70)], [(0, 200), (12, 200)])]
    assert sampling_precision(protocol, 40)["se"] == pytest.approx(textbook_se(values, arms), rel=1e-4)


def test_fixed_values_and_parameters_without_variability_are_not_estimated():
    fixed = {"v": 30, "omega_v": 0.2}
    keys = {"initial": {"cl": 4, "pk_proportional": 0.2}, "fixed": fixed, "no_variability": ["cl"]}
    expected = textbook_se(keys["initial"] | fixed, [(40, bolus([1, 4, 12, 24]), proportional)], fixed)
    assert sampling_precision(protocol_with(BOLUS | keys), 40)["se"] == pytest.approx(expected, rel=1e-4)


def test_a_scenario_gives_the_values_and_the_covariates_that_set_clearance_and_doses():
    values = BOLUS_VALUES | {"beta_cl_crcl": 0.7, "pk_additive": 0.3}
    keys = BOLUS | {"pk_error": "additive", "covariates": [{"parameter": "cl", "covariate": "crcl", "reference": 90}]}
    bands = [{"at_least": 0, "dose_mg_per_kg": 1}, {"at_least": 50, "dose_mg_per_kg": 3}]
    protocol = protocol_with(keys | {"initial": {"cl": 40, "v": 1}}, {"dose_by": "crcl", "bands": bands, "at_h": [0]})
    covariates = {
        "crcl": {"distribution": "categorical", "codes": [30, 120], "shares": [0.25, 0.75]},
        "weight_kg": {"distribution": "categorical", "codes": [60], "shares": [1]},
    }
    found = sampling_precision(protocol, 40, scenario_with(keys | {"values": values}, covariates=covariates))
    arms = [
        (count, bolus([1, 4, 12, 24], [(0, mg)], crcl), lambda f, p: p["pk_additive"] + 0 * f)
        for count, mg, crcl in ((10, 60, 30), (30, 180, 120))
    ]
    assert found["se"] == pytest.approx(textbook_se(values, arms), rel=1e-4)


def test_controls_inform_a_biomarker_with_its_own_course_and_normal_and_logit_parameters_keep_their_scales():
    values = {"v": 30, "base": -2, "fall": 0.05, "imax": 0.7, "omega_base": 0.8, "omega_imax": 0.5}
    values |= {"pk_proportional": 0.2, "pd_additive": 0.3}
    pkpd = {
        "equations": "d/dt(a) = -0.1 * a\npk = a / v\npd = base - fall * t - imax * pk",
        "outputs": {"pk": {"error": "proportional", "sampling_h": [2]}, "pd": {"error": "additive"}},
        "pd_sampling_h": [0, 2, 24],
        "biomarker": {"scale": "log10"},
    } | {"initial": values, "normal": ["base"], "logit": ["imax"], "no_variability": ["v", "fall"]}

    def f(p, mg):
        t, odds = np.array([0, 2, 24]), p["imax"] / (1 - p["imax"]) * math.exp(p["eta_imax"])
        pk = (t > 0) * mg / p["v"] * np.exp(-0.1 * t)
        pd = p["base"] + p["eta_base"] - p["fall"] * t - odds / (1 + odds) * pk
        return np.append(pd, pk[1]) if mg else pd

    def sd(f, p):
        return np.append([p["pd_additive"]] * 3, p["pk_proportional"] * f[3:])

    expected = textbook_se(values, [(30, lambda p: f(p, 70), sd), (10, lambda p: f(p, 0), sd)])
    found = sampling_precision(protocol_with(pkpd, control_share=0.25), 30)
    assert found["se"] == pytest.approx(expected, rel=1e-4)
    assert found["rse"]["base"] == pytest.approx(50 * expected["base"], rel=1e-4)


def test_the_papers_turnover_model_matches_scipy():
    scenario = builtin_scenario("1")
    pk_h, pd_h, values = scenario.pkpd.pk_sampling_h, scenario.pkpd.pd_sampling_h, scenario.pkpd.values
    protocol = protocol_with(default_protocol(scenario).pkpd, {"dose_mg": 300, "at_h": [0]})

    def f(p):
        ka, cl, v, kin, kout, ic50 = (p[name] * math.exp(p[f"eta_{name}"]) for name in list(values)[:6])

        def pk(t):
            return 300 / v * ka / (ka - cl / v) * (np.exp(-cl / v * t) - np.exp(-ka * t))

        pd = integrate.odeint(
            lambda y, t: kin * ic50 / (ic50 + pk(t)) - kout * y[0], kin / kout, pd_h, rtol=1e-11, atol=1e-11
        )
        return np.append(pk(np.array(pk_h)), pd)

    expected = textbook_se(
        values, [(60, f, lambda f, p: f * np.repeat([p["pk_proportional"], p["pd_proportional"]], 10))]
    )
    found = sampling_precision(protocol, 60, scenario.model_copy(update={"targets": None}))
    assert found["se"] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("law", [stats.norm(), stats.t(4)], ids=["normal", "student"])
@pytest.mark.parametrize("limit", [-np.inf, -1.0, 0.0, 1.5])
def test_the_information_of_a_censored_sample_matches_scipy(law, limit):
    def information(at):
        """`at` maps a value and a small change in the mean or the log scale to a standardised value."""

        def score(log_likelihood):
            return (log_likelihood(1e-5) - log_likelihood(-1e-5)) / 2e-5

        y = law.ppf(np.linspace(law.cdf(limit), 1, 200_001)[1::2])
        measured = score(lambda h: law.logpdf(at(y, h)) + np.log(at(1, h) - at(0, h)))
        below = score(lambda h: law.logcdf(at(limit, h))) if limit > -np.inf else 0
        return law.sf(limit) * np.mean(measured**2) + law.cdf(limit) * below**2

    expected = information(lambda y, h: y - h), information(lambda y, h: y * np.exp(-h)) / 2
    found = information_shares(np.array(stats.norm.ppf(law.cdf(limit))), law.dist.name == "t")
    assert found == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("keys", "share"),
    [({}, 1), ({"residuals": "student"}, 5 / 7), ({"pk_lloq": 2}, 1 / 2 + 1 / math.pi)],
    ids=["normal", "student", "half below the limit"],
)
def test_the_mean_of_repeated_samples_has_its_closed_form(keys, share):
    pkpd = BOLUS | {"pk_error": "additive", "initial": {"v": 35, "pk_additive": 0.2}, "fixed": {"cl": 1e-9}}
    found = sampling_precision(protocol_with(pkpd | {"no_variability": ["cl", "v"]} | keys), 25)
    assert found["rse"]["v"] == pytest.approx(10 / math.sqrt(25 * 4 * share), rel=1e-3)


@pytest.mark.parametrize("keys", [{"pk_sampling_h": [0, 1, 4, 12, 24]}, {"pk_sampling_h": [1, 4, 12, 24, 3000]}])
def test_a_sample_predicted_at_zero_adds_nothing_and_is_named(keys):
    pkpd = BOLUS | {"initial": BOLUS_VALUES}
    plain, found = (sampling_precision(protocol_with(each), 40) for each in (pkpd, pkpd | keys))
    assert found["se"] == pytest.approx(plain["se"])
    assert "predicted at zero" in found["warnings"][0]


def test_a_sample_far_below_the_limit_adds_nothing_and_without_a_limit_is_doubted():
    pkpd, late = BOLUS | {"initial": BOLUS_VALUES | {"omega_cl": 0.1}}, {"pk_sampling_h": [1, 4, 12, 24, 120]}
    plain, found = (sampling_precision(protocol_with(pkpd | {"pk_lloq": 0.01} | keys), 40) for keys in ({}, late))
    assert found["se"] == pytest.approx(plain["se"])
    assert "set pkpd.pk_lloq" in sampling_precision(protocol_with(pkpd | late), 40)["warnings"][0]


@pytest.mark.parametrize("patients", [10, 5000])
def test_bioavailability_is_not_identified_by_oral_doses_however_many_patients(patients):
    equations = ORAL_EQUATIONS + "f(depot) = bio"
    pkpd = POPED_IN_EQUATIONS | {"equations": equations, "no_variability": ["bio"]}
    found = sampling_precision(protocol_with(pkpd | {"initial": pkpd["initial"] | {"bio": 0.6}}), patients)
    assert set(found["unidentified"]) == {"bio", "cl", "v", "omega_cl", "omega_v"}
    assert all(found["rse"][name] is found["se"][name] is None for name in found["unidentified"])
    assert found["rse"]["ka"] == pytest.approx(13.9 * math.sqrt(32 / patients), rel=0.01)


@pytest.mark.parametrize("pkpd", [POPED_PKPD, POPED_IN_EQUATIONS], ids=["built in", "equations"])
@pytest.mark.parametrize("times_h", [[0], [24], [1, 24], [24, 24, 24, 24], [48, 72, 96, 120]])
def test_too_few_times_or_only_late_ones_do_not_identify_absorption(pkpd, times_h):
    found = sampling_precision(protocol_with(pkpd | {"pk_sampling_h": times_h}), 5000)
    assert {"ka", "v", "cl", "omega_ka"} <= set(found["unidentified"])
    assert any("cannot identify" in warning for warning in found["warnings"])


def test_values_that_are_not_stated_are_assumed_aloud():
    effect = {"parameter": "cl", "covariate": "crcl", "reference": 90}
    found = sampling_precision(protocol_with(BOLUS | {"initial": {"cl": 4, "v": 30}, "covariates": [effect]}))
    assert "beta_cl_crcl 0, omega_cl 0.4, omega_v 0.4 and pk_proportional 0.2" in found["notes"][1]
    assert "crcl is log-normal around 90" in found["notes"][2]
    assert found["patients"] == 40
    assert found["rse"]["beta_cl_crcl"] is None
    # Clearance is well measured, so this is nearly a regression on a covariate whose SD is 0.2.
    assert found["se"]["beta_cl_crcl"] == pytest.approx(0.4 / (0.2 * math.sqrt(40)), rel=0.08)


def test_a_scenario_with_other_residuals_and_no_variability_is_said_to_have_them():
    values = BOLUS_VALUES | {"omega_v": 0, "pk_proportional": 0.2}
    protocol = protocol_with(BOLUS | {"initial": BOLUS_VALUES, "residuals": "student"})
    found = sampling_precision(protocol, 40, scenario_with(BOLUS | {"values": values}))
    assert "the residuals of pk are Student in the fit, but truly normal" in found["notes"][1]
    assert found["unidentified"] == ["omega_v"]
    assert found["warnings"] == ["The scenario has omega_v at zero, where an SD has no standard error."]


def test_a_schedule_is_needed():
    with pytest.raises(NoSamplingTimesError):
        sampling_precision(default_protocol(builtin_scenario("1")))


def test_the_gain_of_a_sample_is_the_change_in_the_information():
    pkpd = POPED_PKPD | {"pk_error": "combined1", "pk_lloq": 2, "residuals": "student", "correlated": [["cl", "v"]]}
    study = PlannedStudy(protocol_with(pkpd | {"initial": pkpd["initial"] | {"corr_cl_v": -0.4}}))
    linearised, order = study.linearised(study.schedule, 8), np.random.default_rng(1).permutation(8)
    for count in range(8):
        before, candidates = order[:count], order[count:]
        changes = [
            linearised.information(np.append(before, one)) - linearised.information(before) for one in candidates
        ]
        np.testing.assert_allclose(linearised.gains(before, candidates), changes, atol=1e-9)


def test_the_search_finds_the_best_of_all_schedules_on_a_small_grid():
    study, grid = PlannedStudy(protocol_with(POPED_PKPD)), [0.5, 1, 2, 3, 4, 6, 8, 12, 24, 48, 72, 96, 120]
    linearised = study.linearised({"pk": grid}, 1)
    every = map(np.array, itertools.combinations(range(len(grid)), 4))
    best = max(every, key=lambda chosen: np.linalg.det(linearised.information(chosen)))
    assert optimal_times(study, {"pk": Choice(4, grid)}) == {"pk": [grid[place] for place in best]}


def test_the_search_does_not_rely_on_levels_that_no_assay_could_measure():
    study = PlannedStudy(protocol_with(BOLUS | {"initial": BOLUS_VALUES}))
    assert 24 < max(optimal_times(study, {"pk": Choice(3, grid_h([(0, 144)], 1))})["pk"]) < math.log(1000) * 30 / 4


def test_the_search_keeps_the_gap_even_where_only_one_schedule_does():
    study = PlannedStudy(protocol_with(POPED_PKPD))
    assert optimal_times(study, {"pk": Choice(4, grid_h([(1, 19)], 0.5), 6)}) == {"pk": [1, 7, 13, 19]}


def test_the_search_draws_no_drug_level_before_the_first_dose():
    study = PlannedStudy(protocol_with(POPED_PKPD | {"pk_error": "combined2"}))
    assert 0 not in optimal_times(study, {"pk": Choice(6, grid_h([(0, 24)], 1))})["pk"]


def test_twice_the_patients_is_twice_the_efficiency():
    study = PlannedStudy(protocol_with(POPED_PKPD))
    more, fewer = (Precision(study, study.schedule, patients) for patients in (64, 32))
    assert more.efficiency_against(fewer) == pytest.approx(200)
    assert more.efficiency_against(Precision(study, {"pk": [24]}, 32)) is None


def test_a_grid_keeps_to_its_windows():
    assert grid_h([(0.25, 0.7), (0.6, 0.8), (24, 24)], 0.1) == [0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 24]


def test_outputs_that_share_a_key_each_get_their_own():
    pkpd = {"library": "parent_metabolite", "initial": {"ka": 1, "cl": 5, "v": 60, "clm": 3, "vm": 40}}
    pkpd |= {"outputs": {name: {"error": "proportional"} for name in ("pk", "metabolite")}}
    keys = sampling_keys(protocol_with(pkpd).pkpd)
    assert keys == {name: ("pkpd", "outputs", name, "sampling_h") for name in ("pk", "metabolite")}


def test_the_report_section_shows_stored_results_and_keeps_text_as_text():
    keys = {"pd_error": "proportional", "biomarker": {"name": "<b>IL-6"}, "pk_lloq": 0.1}
    pkpd = POPED_PKPD | keys | {"initial": POPED_PKPD["initial"] | {"kin": 2, "kout": 0.2, "ic50": 1}}
    results = json.loads(json.dumps(sampling_precision(protocol_with(pkpd), 32), allow_nan=False))
    page = environment.get_template("sampling.html").module.sampling_section(section(results))
    assert all(text in page for text in ("32 dosed patients", ">13.9<", "not identified", "No sample of pd", "<figure"))
    assert "<b>IL-6" not in page
