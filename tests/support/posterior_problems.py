"""Toxicity and efficacy problems simulated from known parameters, without the PK/PD fit or the trial's rules.

Patients follow the paper's nine regimens and its oral one-compartment model. The biomarker's turnover is stepped on a
fine time grid, and discharges are drawn from that grid, so they do not depend on the models' own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeVar

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from models.arrays import Array
from models.distributions import Normal
from models.efficacy import EfficacyData, EfficacyProblem, WeibullModel, WeibullPriors, time_grid
from models.effort import Effort
from models.toxicity import TactPkPriors, ToxicityData, ToxicityProblem

Priors = TypeVar("Priors", TactPkPriors, WeibullPriors)

FOLLOW_UP_H = 144.0
REGIMENS = [(dose_mg, doses) for dose_mg in (100, 200, 300) for doses in (2, 4, 6)]
TOXICITY_PRIORS = TactPkPriors(Normal(-2.25, 1.5), Normal(0, 1), Normal(-3.11, 2))
EFFICACY_PRIORS = {
    "pd": WeibullPriors(Normal(5.25, 0.5), Normal(1.3, 2), Normal(0.8, 1)),
    "exposure": WeibullPriors(Normal(5.25, 0.5), Normal(1.3, 2), Normal(0.6, 1)),
}
_STARTING, _REFERENCE = (1, 5, 7), 4
_STEP_H = 0.25
_TIME_H = np.arange(0, FOLLOW_UP_H + _STEP_H, _STEP_H)
_TYPICAL, _OMEGA = np.array([2, 5, 100, 0.2, 1.3]), np.array([0.2, 0.4, 0.4, 0.3, 0.4])


@dataclass(frozen=True)
class Truth:
    alpha0: float = -2.25
    alpha1: float = 1.0
    alpha2: float = -3.11
    scale_h: float = 190.9
    shape: float = 1.3
    beta: float = 0.8
    model: str = "pd"


NO_EVENTS = Truth(alpha0=-40, alpha2=-40, scale_h=1e9)
# Patients, the truth, and the SD of every prior if it is not the paper's.
AWKWARD: dict[str, tuple[int, Truth, float | None]] = {
    "80 patients": (80, Truth(), None),
    "40 patients, steep toxicity": (40, Truth(-1.82, 5.92, -1.86, beta=1.1), None),
    "40 patients, inert drug": (40, Truth(beta=0), None),
    "8 patients": (8, Truth(), None),
    "no patients": (0, Truth(), None),
    "no events": (40, NO_EVENTS, None),
    "all events": (40, Truth(alpha0=5, scale_h=10), None),
    "1,000 patients": (1000, Truth(beta=0.4), None),
    "narrow priors": (40, Truth(), 0.001),
    "flat priors": (80, Truth(), 100),
    "wide priors, 8 patients": (8, Truth(), 10),
    "wide priors, no events": (40, NO_EVENTS, 10),
}


def simulate_problems(
    patients: int, seed: int, truth: Truth | None = None, effort: Effort = Effort.QUICK, members: int = 128
) -> tuple[ToxicityProblem, EfficacyProblem]:
    """Simulate the outcome models' inputs. A quarter of the patients are controls, and a tenth are censored early."""
    truth, rng = truth or Truth(), np.random.default_rng(seed)
    grid = time_grid(FOLLOW_UP_H, effort)
    arm = np.arange(patients) % 4 - 1
    dose_mg, doses = np.array(REGIMENS)[np.take(_STARTING, arm)].T
    auc, z = _profiles(rng.standard_normal((patients, 5)), dose_mg * (arm >= 0), doses)
    seen_h = np.where(rng.random(patients) < 0.1, rng.uniform(0, FOLLOW_UP_H, patients), FOLLOW_UP_H)
    regimen_auc, regimen_z = _population(members, effort)

    baseline = np.diff((_TIME_H / truth.scale_h) ** truth.shape)
    hazard = np.cumsum(baseline * np.exp(truth.beta * _at(z[truth.model], _TIME_H[1:] - _STEP_H / 2)), axis=1)
    draws = zip(rng.exponential(size=patients), hazard, strict=True)
    discharge_h = np.array([np.interp(draw, np.append(0, row), _TIME_H, right=np.inf) for draw, row in draws])
    exit_h = np.minimum(discharge_h, seen_h)
    models = []
    for name, values in z.items():
        at_exit = np.array([np.interp(time, _TIME_H, row) for time, row in zip(exit_h, values, strict=True)])
        data = EfficacyData(grid, _at(values, grid.nodes_h), exit_h, discharge_h <= seen_h, at_exit)
        models.append(WeibullModel(name, 0.5, EFFICACY_PRIORS[name], data, regimen_z[name]))
    toxicity = _toxicity_data(_by_day(auc[arm >= 0]), seen_h[arm >= 0] / 24, truth, rng)
    return ToxicityProblem(toxicity, TOXICITY_PRIORS, regimen_auc, 0.25, 0.4), EfficacyProblem(tuple(models), 0.1)


def _toxicity_data(auc: Array, seen_days: Array, truth: Truth, rng: np.random.Generator) -> ToxicityData:
    reference = _by_day(_reference_auc())[0]
    later = np.cumsum(auc[:, 1:], axis=1)
    first = np.exp(truth.alpha0) * (auc[:, :1] / reference[0]) ** truth.alpha1
    hazard = np.hstack([first, np.exp(truth.alpha2) * 2 * later / (later + reference[1:].sum())])
    # Follow-up ends at the end of an interval, where the likelihood is exact.
    days = np.arange(6)
    seen = days < np.floor(seen_days)[:, None]
    events = seen & (rng.exponential(size=auc.shape) < hazard)
    interval = np.where(events.any(axis=1), events.argmax(axis=1), -1)
    survived = seen & ((interval[:, None] < 0) | (days < interval[:, None]))
    return ToxicityData(np.ones(6), auc, survived.astype(float), interval, reference)


@cache
def _population(members: int, effort: Effort) -> tuple[Array, dict[str, Array]]:
    normals = ndtri(qmc.Sobol(5, seed=1).random(members))
    nodes_h = time_grid(FOLLOW_UP_H, effort).nodes_h
    aucs, covariates = [], {name: [] for name in EFFICACY_PRIORS}
    for dose_mg, doses in REGIMENS:
        auc, z = _profiles(normals, np.full(members, dose_mg), np.full(members, doses))
        aucs.append(_by_day(auc))
        for name, values in z.items():
            covariates[name].append(_at(values, nodes_h))
    return np.array(aucs), {name: np.array(values) for name, values in covariates.items()}


@cache
def _reference_auc() -> Array:
    dose_mg, doses = REGIMENS[_REFERENCE]
    return _pharmacokinetics(_TYPICAL[None], np.array([dose_mg]), np.array([doses]))[1]


def _profiles(normals: Array, dose_mg: Array, doses: Array) -> tuple[Array, dict[str, Array]]:
    """The cumulative AUC, and each model's covariate, on the fine grid."""
    parameters = _TYPICAL * np.exp(_OMEGA * normals)
    concentration, auc = _pharmacokinetics(parameters, dose_mg, doses)
    kept, ic50 = np.exp(-parameters[:, 3] * _STEP_H), parameters[:, 4:]
    inhibition = (concentration / (ic50 + concentration)).T
    fall = np.zeros_like(inhibition)
    for k in range(1, len(_TIME_H)):
        fall[k] = kept * fall[k - 1] + (1 - kept) * (inhibition[k - 1] + inhibition[k]) / 2
    return auc, {"pd": -np.log1p(-fall.T), "exposure": np.log1p(auc / _reference_auc()[0, -1])}


def _pharmacokinetics(parameters: Array, dose_mg: Array, doses: Array) -> tuple[Array, Array]:
    ka, clearance, volume = parameters.T[:3, :, None]
    k = clearance / volume
    single = dose_mg[:, None] / volume * ka / (ka - k) * (np.exp(-k * _TIME_H) - np.exp(-ka * _TIME_H))
    concentration = single.copy()
    for day in range(1, 6):
        steps = round(24 * day / _STEP_H)
        concentration[:, steps:] += single[:, :-steps] * (doses > day)[:, None]
    return concentration, _STEP_H * (np.cumsum(concentration, axis=1) - concentration / 2)


def _by_day(auc: Array) -> Array:
    return np.diff(auc[:, :: round(24 / _STEP_H)], axis=1)


def _at(values: Array, time_h: Array) -> Array:
    step, share = np.divmod(time_h / _STEP_H, 1)
    return values[:, step.astype(int)] * (1 - share) + values[:, step.astype(int) + 1] * share


def with_priors(
    problems: tuple[ToxicityProblem, EfficacyProblem], change: Callable[[Normal], Normal]
) -> tuple[ToxicityProblem, EfficacyProblem]:
    """The same problems, with every prior changed."""
    toxicity, efficacy = problems

    def changed(priors: Priors) -> Priors:
        return replace(priors, **{name: change(prior) for name, prior in vars(priors).items()})

    models = tuple(replace(model, priors=changed(model.priors)) for model in efficacy.models)
    return replace(toxicity, priors=changed(toxicity.priors)), replace(efficacy, models=models)


def awkward_problems(name: str, seed: int = 1) -> tuple[ToxicityProblem, EfficacyProblem]:
    """One of `AWKWARD`, with three regimens and 16 population members, which is few enough for brute force."""
    patients, truth, prior_sd = AWKWARD[name]
    toxicity, efficacy = simulate_problems(patients, seed, truth, members=16)
    models = tuple(replace(model, regimen_z=model.regimen_z[list(_STARTING)]) for model in efficacy.models)
    problems = replace(toxicity, regimen_auc=toxicity.regimen_auc[list(_STARTING)]), replace(efficacy, models=models)
    return with_priors(problems, lambda prior: Normal(prior.mean, prior_sd or prior.sd))


def barely_informed(patients: int, seed: int) -> EfficacyProblem:
    """A few patients under the widest priors that a protocol allows, with one regimen and two population members."""
    _, efficacy = with_priors(simulate_problems(patients, seed, members=2), lambda prior: Normal(prior.mean, 100))
    return replace(efficacy, models=tuple(replace(m, regimen_z=m.regimen_z[[_REFERENCE]]) for m in efficacy.models))
