import pytest

from models.pkpd.specification import CovariateEffect, PopulationModel, Structure, Turnover

WEIGHT = CovariateEffect("cl", "weight_kg", 70)
IMPOSSIBLE = {"corr_ka_cl": 0.9, "corr_ka_v": 0.9, "corr_cl_v": -0.9}


def model(structure=None, **settings):
    return PopulationModel(structure or Structure(), "proportional", **settings)


def with_biomarker(**settings):
    return model(Structure(turnover=Turnover(**settings)), pd_error="additive")


def test_a_sound_model_has_no_problems():
    sound = model(covariates=(WEIGHT,), fixed={"ka": 1, "omega_ka": 0}, correlated=(("cl", "v"),))
    assert sound.problems({"cl": 5, "beta_cl_weight_kg": -1, "corr_cl_v": -0.5, "pk_proportional": 1}) == []
    assert with_biomarker(action="stimulates_loss", imax=3).problems({}) == []


@pytest.mark.parametrize(
    ("faulty", "initial", "key"),
    [
        (model(), {"vmax": 1}, "initial.vmax"),
        (model(), {"pk_additive": 1}, "initial.pk_additive"),
        (model(), {"cl": 0}, "initial.cl"),
        (model(), {"cl": float("nan")}, "initial.cl"),
        (model(), {"omega_cl": 40}, "initial.omega_cl"),
        (model(Structure("bolus")), {"ka": 1}, "initial.ka"),
        (model(Structure("bolus", lag=True)), {}, "lag"),
        (model(Structure(compartments=3)), {}, "compartments"),
        (model(pd_error="additive"), {}, "pd_error"),
        (with_biomarker(imax=1.2), {}, "biomarker.imax"),
        (with_biomarker(imax=None), {"imax": 1}, "initial.imax"),
        (with_biomarker(hill=0), {}, "biomarker.hill"),
        (model(fixed={"v": -1}), {}, "fixed.v"),
        (model(fixed={"corr_cl_v": 0.5}), {}, "fixed.corr_cl_v"),
        (model(fixed={"omega_v": 0.2}, no_variability=("v",)), {}, "fixed.omega_v"),
        (model(no_variability=("km",)), {}, "no_variability"),
        (model(correlated=(("cl",),)), {}, "correlated"),
        (model(correlated=(("cl", "km"),)), {}, "correlated"),
        (model(correlated=(("cl", "v"), ("v", "ka"))), {}, "correlated"),
        (model(correlated=(("cl", "v"),), no_variability=("v",)), {}, "correlated"),
        (model(correlated=(("cl", "v"),)), {"corr_cl_v": 1}, "initial.corr_cl_v"),
        (model(correlated=(("ka", "cl", "v"),)), IMPOSSIBLE, "initial"),
        (model(correlated=(("ka", "cl", "v"),), fixed=IMPOSSIBLE), {}, "fixed"),
        (model(covariates=(CovariateEffect("q", "weight_kg", 70),)), {}, "covariates.0.parameter"),
        (model(covariates=(CovariateEffect("cl", "female", 0),)), {}, "covariates.0.reference"),
        (model(covariates=(WEIGHT, WEIGHT)), {}, "covariates.1"),
    ],
)
def test_each_fault_is_named_by_its_key(faulty, initial, key):
    assert [found for found, _ in faulty.problems(initial)] == [key]
