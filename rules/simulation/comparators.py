"""The comparator designs estimate toxicity and efficacy from dose alone, and then apply the protocol's own rules."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import logit

from models.arrays import Array
from models.comparators.dice import DiceData, fit_dice
from models.comparators.magile import Group, probability_effective
from models.distributions import Normal
from models.efficacy import EfficacyData, EfficacyProblem, WeibullModel, efficacy_by_quadrature, time_grid
from models.effort import Effort
from models.pkpd.data import Dosing
from models.quadrature import summarise
from rules.analysis.evidence import Estimator, Evidence
from rules.analysis.model_inputs import efficacy_priors, toxicity_outcomes
from rules.analysis.result import RegimenEstimates
from rules.analysis.two_stage import rankings
from rules.follow_up import Course, regimen_dosing
from rules.protocol import CONTROL, Protocol
from rules.regimens import Regimen
from rules.simulation.designs import Design

_LOG_CUMULATIVE_SLOPE = Normal(0.0, 1.0)


def comparator(design: Design) -> Estimator:
    return _dice_magile if design is Design.DICE_MAGILE else _dice_dose_efficacy


def _mean_dosing(protocol: Protocol, regimen: Regimen, courses: Sequence[Course]) -> Dosing:
    """A comparator has no population, so a regimen stands for its full course at the enrolled patients' mean doses."""
    typical = regimen_dosing(protocol, regimen)
    if not (regimen.covariate_names and courses):
        return typical
    amounts_mg = [regimen_dosing(protocol, regimen, course.patient.covariates).amount_mg for course in courses]
    return replace(typical, amount_mg=np.mean(amounts_mg, axis=0))


def _dice_dose_efficacy(protocol: Protocol, courses: Sequence[Course], seed: int, effort: Effort) -> Evidence:
    """doseEff is the Weibull model with z(t) = log(1 + cumulative dose / the reference regimen's total dose)."""
    grid = time_grid(protocol.efficacy.follow_up_h, effort)
    reference_mg = _mean_dosing(protocol, protocol.regimens[protocol.reference_regimen], courses).amount_mg.sum()

    def z(dosing: Dosing, time_h: Array) -> Array:
        given_mg = np.concatenate([[0.0], np.cumsum(dosing.amount_mg)])
        return np.log1p(given_mg[np.searchsorted(dosing.time_h, time_h)] / reference_mg)

    followed = [(course, course.efficacy) for course in courses if course.efficacy]
    patient_z = np.array(
        [
            z(course.efficacy_dosing(protocol), np.append(grid.nodes_h, risk.time_h) - course.first_dose_h)
            for course, risk in followed
        ]
    ).reshape(len(followed), len(grid.nodes_h) + 1)
    exit_h = np.array([risk.time_h for _, risk in followed])
    discharged = np.array([risk.event for _, risk in followed], dtype=bool)
    data = EfficacyData(grid, patient_z[:, :-1], exit_h, discharged, patient_z[:, -1])
    regimen_z = np.array(
        [z(_mean_dosing(protocol, regimen, courses), grid.nodes_h)[None] for regimen in protocol.regimens.values()]
    )
    model = WeibullModel("dose", 1.0, efficacy_priors(protocol, "exposure"), data, regimen_z)
    posterior = efficacy_by_quadrature(EfficacyProblem((model,), protocol.efficacy.margin), effort)
    toxicities = _dice(protocol, courses, effort)
    regimens = {
        name: RegimenEstimates(**toxicity, efficacy=benefit.efficacy, gain=benefit.gain, p_superior=benefit.p_superior)
        for name, toxicity, benefit in zip(protocol.regimens, toxicities, posterior.regimens, strict=True)
    }
    rank = partial(rankings, protocol, posterior)
    return Evidence(regimens, posterior.control, rank, posterior.weights, posterior.parameters)


def _dice_magile(protocol: Protocol, courses: Sequence[Course], seed: int, effort: Effort) -> Evidence:
    """mAGILE estimates no efficacy and ranks no regimens. An arm with nobody at risk keeps its prior, one half."""
    priors = efficacy_priors(protocol, "exposure")

    def group(arm: str) -> Group:
        at_risk = [c.efficacy for c in courses if c.patient.arm == arm and c.efficacy and c.efficacy.time_h > 0]
        return Group(np.array([risk.time_h for risk in at_risk]), np.array([risk.event for risk in at_risk], bool))

    control, regimens = group(CONTROL), {}
    for name, toxicity in zip(protocol.regimens, _dice(protocol, courses, effort), strict=True):
        arm = group(name)
        p = probability_effective(arm, control, priors.log_scale_h, priors.shape, effort) if len(arm.exit_h) else 0.5
        regimens[name] = RegimenEstimates(**toxicity, efficacy=None, gain=None, p_superior=p)
    return Evidence(regimens, None, lambda regimens: ())


def _dice(protocol: Protocol, courses: Sequence[Course], effort: Effort) -> list[dict]:
    """Each regimen's toxicity, as the fields of `RegimenEstimates`.

    The priors of a and b carry over the protocol's for α0 and log α1, so both designs start from the same belief.
    """
    edges_h, limits = np.array(protocol.toxicity_edges_h), protocol.toxicity

    def by_interval(dosing: Dosing) -> Array:
        # A dose given a little early belongs to the interval that it was meant to open.
        nearest = np.searchsorted(edges_h[1:] - 0.1 * np.diff(edges_h), dosing.time_h, side="right")
        return np.bincount(nearest, dosing.amount_mg, len(edges_h))[:-1].astype(float)

    survived_days, event_interval = toxicity_outcomes(protocol, courses)
    dose_mg = np.array([by_interval(course.dosing) for course in courses if course.toxicity])
    planned_mg = np.array(
        [by_interval(_mean_dosing(protocol, regimen, courses)) for regimen in protocol.regimens.values()]
    )
    data = DiceData(
        dose_mg.reshape(survived_days.shape),
        event_interval,
        (survived_days >= np.diff(edges_h) / 24 - 1e-9).sum(axis=1),
        planned_mg[list(protocol.regimens).index(protocol.reference_regimen)],
    )
    alpha0, log_alpha1 = limits.priors.alpha0, limits.priors.log_alpha1
    prior_acute = np.clip(-np.expm1(-np.exp(alpha0.mean) * edges_h[1] / 24), 1e-9, 1 - 1e-9)
    a_prior, b_prior = Normal(float(logit(prior_acute)), alpha0.sd), Normal(log_alpha1.mean, log_alpha1.sd)
    posterior = fit_dice(data, a_prior, b_prior, _LOG_CUMULATIVE_SLOPE, effort)
    joint, (acute, cumulative) = posterior.joint, posterior.toxicity(planned_mg)
    by_end = [summarise(posterior.toxicity_by(planned_mg, index), joint.weights) for index in range(len(edges_h) - 1)]
    columns: dict[str, list] = {
        "acute_toxicity": by_end[0],
        "cumulative_toxicity": by_end[-1],
        "toxicity_by_interval": [list(summaries) for summaries in zip(*by_end, strict=True)],
        "p_acute_overdose": joint.probability(acute >= limits.acute_limit),
        "p_cumulative_overdose": joint.probability(cumulative >= limits.cumulative_limit),
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
