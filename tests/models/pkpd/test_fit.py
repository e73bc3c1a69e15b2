import json
from dataclasses import asdict, replace

import numpy as np
import pytest

from models.effort import Effort
from models.pkpd.data import Dosing, Observations, Subject
from models.pkpd.fit import fit
from models.pkpd.population import Population
from models.pkpd.saem import algorithm, runs
from models.pkpd.specification import CovariateEffect, PopulationModel, Structure, Turnover
from tests.support.pkpd_cohorts import SAMPLING_H, TYPICAL, daily, paper_population, poor_initial, simulate_subjects

PAPER = paper_population()
MODEL, INITIAL = PAPER.model, poor_initial(PAPER.model)
SUBJECTS = simulate_subjects(PAPER, 24, np.random.default_rng(0))
VALUES = TYPICAL | {"q": 8, "v2": 150, "tlag": 0.5, "imax": 0.8, "hill": 2, "beta_cl_weight_kg": 0.75, "corr_cl_v": 0.6}
VALUES |= {f"omega_{name}": 0.3 for name in VALUES} | {"pk_additive": 0.05, "pd_additive": 0.3}
VALUES |= {"pk_proportional": 0.15, "pd_proportional": 0.1}


def quick(subjects=SUBJECTS, model=MODEL, initial=INITIAL, seed=1, **flags):
    """A fit, which whatever the data must be finite throughout."""
    result = fit(model, subjects, initial, seed, Effort.QUICK, **flags)
    parts = [asdict(result.summary), result.diagnostics and asdict(result.diagnostics), result.individual.tolist()]
    json.dumps(parts, allow_nan=False)
    assert result.individual.shape == (len(subjects), len(model.structure.parameters))
    return result


def warned(result, text):
    return any(text in warning for warning in result.summary.warnings)


def biomarker(action, imax=None, hill=1.0):
    structure = Structure("bolus", turnover=Turnover(action, imax, hill))
    return PopulationModel(structure, "proportional", "combined2", no_variability=structure.parameters[5:])


@pytest.mark.parametrize(
    "model",
    [
        MODEL,
        paper_population("michaelis_menten").model,
        PopulationModel(Structure("infusion", compartments=2), "combined1", no_variability=("q",)),
        PopulationModel(Structure(lag=True), "combined2", fixed={"ka": 2, "omega_ka": 0.3}),
        PopulationModel(
            Structure(), "additive", covariates=(CovariateEffect("cl", "weight_kg", 70),), correlated=(("cl", "v"),)
        ),
        biomarker("inhibits_production", hill=None),
        biomarker("stimulates_production"),
        biomarker("inhibits_loss"),
        biomarker("stimulates_loss", imax=2.0),
    ],
)
def test_simulated_patients_give_back_the_truth_from_no_initial_values(model):
    rng = np.random.default_rng(0)
    regimens = [daily(amount, 4, 1.0 if model.structure.route == "infusion" else 0.0) for amount in (50, 200, 500)]
    covariates = [{"weight_kg": weight} for weight in rng.uniform(40, 130, 90)]
    subjects = simulate_subjects(Population(model, VALUES), 90, rng, regimens=regimens, covariates=covariates)
    summary = quick(subjects, model, None).summary
    assert summary.converged and list(summary.parameters) == list(model.value_names)
    for name, found in summary.parameters.items():
        if name in model.fixed:
            assert (found.estimate, found.se) == (model.fixed[name], None)
        else:
            assert abs(found.estimate - VALUES[name]) < 3.5 * found.se, name
            assert found.se < VALUES[name] * (1 if name.startswith("omega_") else 0.4), name
            assert found.lower < found.estimate < found.upper


def test_the_order_of_subjects_and_the_flags_change_no_estimate():
    plain, full = quick(standard_errors=False, likelihood=False), quick(SUBJECTS[::-1], diagnostics=True)
    assert plain.population.values == full.population.values != quick(seed=2).population.values
    assert np.array_equal(plain.individual, full.individual[::-1])
    assert plain.summary.parameters["cl"].se is None and plain.summary.aic is None


def test_the_clocks_origin_changes_no_estimate():
    def shifted(part):
        return replace(part, time_h=part.time_h - 1000)

    moved = [replace(s, dosing=shifted(s.dosing), pk=shifted(s.pk), pd=shifted(s.pd)) for s in SUBJECTS]
    assert quick(moved).population.values == pytest.approx(quick().population.values, rel=1e-3)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_unit_of_concentration_only_rescales_the_fit(factor):
    scaled = [replace(s, pk=replace(s.pk, value=factor * s.pk.value)) for s in SUBJECTS]
    ours, expected = quick(scaled, initial=None).population.values, quick(initial=None).population.values
    assert (ours["cl"] * factor, ours["ic50"] / factor) == pytest.approx((expected["cl"], expected["ic50"]), rel=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_initial_values_a_million_times_off_reach_the_same_maximum(seed):
    rng = np.random.default_rng(seed)
    wild = quick(initial={name: value * 10 ** rng.uniform(-6, 6) for name, value in INITIAL.items()}).summary
    assert wild.minus_2_log_likelihood == pytest.approx(quick().summary.minus_2_log_likelihood, abs=3)


def test_true_flip_flop_kinetics_are_kept_where_the_initial_values_say_so():
    model, truth = PopulationModel(Structure(), "proportional"), VALUES | {"ka": 0.05, "cl": 50}
    subjects = simulate_subjects(Population(model, truth), 60, np.random.default_rng(0))
    result = quick(subjects, model, {"ka": 0.1, "cl": 30, "v": 70})
    assert result.population.values["ka"] == pytest.approx(0.05, rel=0.15) and warned(result, "flip-flop")
    assert warned(fit(model, subjects, None, 1), "give initial values that say so")


def test_a_run_that_cannot_reach_the_maximum_is_not_converged(monkeypatch):
    monkeypatch.setattr(algorithm, "_LONGEST_STEP", 1e-4)
    result = quick(SUBJECTS[:12])
    assert not result.summary.converged and warned(result, "had not settled")


def test_an_unsettled_first_run_does_not_hand_the_fit_to_its_flip_flop_twin(monkeypatch):
    hurried = replace(runs.SCHEDULES[Effort.QUICK], most_exploring=1, least_smoothing=2, most_smoothing=2)
    monkeypatch.setitem(runs.SCHEDULES, Effort.QUICK, hurried)
    assert quick(initial=INITIAL | {"pk_proportional": 30}).population.values["ka"] == pytest.approx(2, rel=0.2)


def test_ordinary_small_interims_converge():
    for seed, elimination in enumerate(["linear", "michaelis_menten"] * 8):
        population = paper_population(elimination)
        subjects = simulate_subjects(population, 10, np.random.default_rng(seed))
        assert quick(subjects, population.model, poor_initial(population.model)).summary.converged


def test_an_omega_at_zero_is_a_warning_and_its_interval_starts_at_zero():
    first = SUBJECTS[0]
    result = quick([replace(first, id=str(k)) for k in range(12)])
    assert result.summary.converged and warned(result, "Estimated at zero: omega_ka, omega_cl")
    assert result.summary.parameters["omega_cl"].lower == 0 < result.summary.parameters["omega_cl"].upper


def test_a_value_that_the_data_cannot_identify_is_named_and_has_no_interval():
    late = simulate_subjects(
        PAPER, 24, np.random.default_rng(0), sampling_h={"pk": np.array([20, 44.0]), "pd": np.array([0.0])}
    )
    result = quick(late)
    assert warned(result, "do not identify") and result.summary.parameters["ic50"].se is None


@pytest.mark.parametrize("subjects", [[], [Subject("1", daily(100, 2))]])
def test_without_samples_the_initial_values_come_back_unconverged(subjects):
    result = quick(subjects, diagnostics=True)
    assert not result.summary.converged and warned(result, "no samples")
    assert result.population.typical() == pytest.approx(list(INITIAL.values()))
    assert len(result.perturbed(2, 1)) == 2


def below_limit(subject):
    return replace(subject, pk=Observations(subject.pk.time_h, np.full(10, 50.0), np.ones(10, dtype=bool)))


@pytest.mark.parametrize(
    ("subjects", "reason"),
    [
        ([replace(s, pd=Observations()) for s in SUBJECTS], "no PD samples"),
        ([replace(s, pk=Observations()) for s in SUBJECTS], "no PK samples"),
        ([replace(s, dosing=Dosing()) for s in SUBJECTS], "has a dose"),
        ([below_limit(s) for s in SUBJECTS[:6]], "below the limit"),
        (SUBJECTS[:1], "Variability between patients cannot be estimated"),
    ],
)
def test_thin_data_are_not_converged_and_say_why(subjects, reason):
    result = quick(subjects, diagnostics=True)
    assert not result.summary.converged and warned(result, reason)


def test_constant_measurements_break_nothing():
    flat = [replace(s, pd=replace(s.pd, value=np.full(10, 5.0))) for s in SUBJECTS[:6]]
    assert quick(flat, diagnostics=True).summary.warnings


def test_a_patient_without_samples_is_typical_and_changes_nothing():
    result = quick([Subject("new", daily(100, 1)), *SUBJECTS])
    assert result.population.values == quick().population.values
    assert result.individual[0] == pytest.approx(result.population.typical())


@pytest.mark.parametrize(
    ("time_h", "value", "reason"),
    [(0, 0.1, "before the first dose"), (5, 0, "at or below zero"), (5, -1, "at or below zero")],
)
def test_samples_without_a_proportional_likelihood_are_left_out_by_name(time_h, value, reason):
    pk = SUBJECTS[3].pk
    pk = Observations(np.append(pk.time_h, time_h), np.append(pk.value, value), np.append(pk.censored, False))
    result = quick([*SUBJECTS[:3], replace(SUBJECTS[3], pk=pk), *SUBJECTS[4:]])
    assert result.population.values == quick().population.values
    assert warned(result, reason) and warned(result, "patient 00003")


def test_a_missing_covariate_is_reported_even_for_a_patient_without_samples():
    model = replace(MODEL, covariates=(CovariateEffect("cl", "weight_kg", 70, coefficient=0.75),))
    weighed = [replace(subject, covariates={"weight_kg": 80}) for subject in SUBJECTS[1:]]
    result = quick([Subject("new", daily(100, 1)), SUBJECTS[0], *weighed], model)
    assert warned(result, "no usable weight_kg for patients 00000, new,")


def test_an_unusable_model_is_refused():
    with pytest.raises(ValueError, match=r"initial\.cl"):
        quick(initial=INITIAL | {"cl": -1})


def test_perturbed_populations_spread_as_the_standard_errors_say():
    result = quick([Subject("new", daily(100, 1)), *SUBJECTS])
    draws = result.perturbed(150, 1)
    for name in ("cl", "kout", "omega_v", "pk_proportional"):
        spread = np.std([population.values[name] for population, _ in draws])
        assert spread == pytest.approx(result.summary.parameters[name].se, rel=0.3)
    for population, individual in draws:
        assert individual[0] == pytest.approx(population.typical())
        assert individual[1:, 1] == pytest.approx(result.individual[1:, 1], rel=0.3)


def test_diagnostics_of_a_true_model_look_right():
    result = quick(simulate_subjects(PAPER, 60, np.random.default_rng(0), pk_lloq=0.2), diagnostics=True)
    assert {name: trace[-1] for name, trace in result.diagnostics.trace.items()} == result.population.values
    for analyte in result.diagnostics.analytes.values():
        weighted = np.array(analyte.residuals.weighted_residual, dtype=float)
        assert np.array_equal(np.isnan(weighted), analyte.residuals.censored)
        assert len(weighted) == 600 and 0.75 < np.nanstd(weighted) < 1 and len(analyte.curves) == 60
        bands = analyte.predictive_check
        inside = [np.less_equal(b.lower, b.observed) & np.less_equal(b.observed, b.upper) for b in bands]
        assert np.size(inside) >= 24 and np.mean(inside) > 0.75


def test_the_predictive_check_has_one_bin_for_each_nominal_sampling_time():
    rng = np.random.default_rng(0)
    jittered = [replace(s, pk=replace(s.pk, time_h=s.pk.time_h + rng.uniform(-0.02, 0.02, 10))) for s in SUBJECTS]
    band = quick(jittered, diagnostics=True).diagnostics.analytes["pk"].predictive_check[0]
    assert band.time_h == pytest.approx(SAMPLING_H["pk"], abs=0.02)
