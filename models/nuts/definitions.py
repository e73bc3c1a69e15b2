"""This module writes the toxicity and Weibull models in PyMC, from the equations. It shares no arithmetic with the
quadrature.

Data and priors are variables of the compiled models, so one compilation serves every trial. Each model samples three
unconstrained `coordinates`, and reports its `parameters` in the order that its posterior takes them. The change of
variables only helps the sampler: its Jacobian is in the density, which is therefore normalised but for the evidence.
"""

from typing import Any

import numpy as np

from models.arrays import Array
from models.efficacy import WeibullModel
from models.nuts.libraries import pm, pt
from models.toxicity import ToxicityProblem

Tensor = Any
PymcInputs = dict[str, Array]

# The log of a time of zero, and of a chance so small that it cannot matter.
_NEVER = -1e30
_NOTHING = 1e-200


def toxicity_inputs(problem: ToxicityProblem) -> PymcInputs:
    data, priors = problem.data, problem.priors
    first, later = [], []
    later_survived = 0.0
    for auc, survived_days, event in zip(data.auc.clip(0), data.survived_days, data.event_interval, strict=True):
        if auc[0] > 0:
            first.append(
                (np.log(auc[0] / data.reference_auc[0]), survived_days[0], data.interval_days[0] * (event == 0))
            )
        for g in range(1, len(auc)):
            if (accumulated := auc[1 : g + 1].sum()) > 0:
                factor = 2 * accumulated / (accumulated + data.reference_auc[1:].sum())
                later_survived += factor * survived_days[g]
                later += [factor * data.interval_days[g]] * int(event == g)
    log_ratio, survived, event_days = np.reshape(first, (-1, 3)).T
    return {
        "priors": np.array([[p.mean, p.sd] for p in (priors.log_alpha1, priors.alpha0, priors.alpha2)]),
        "survivors": np.array([log_ratio[survived > 0], np.log(survived[survived > 0])]),
        "first_events": np.array([log_ratio[event_days > 0], np.log(event_days[event_days > 0])]),
        "later_events": np.log(later),
        "totals": np.array([later_survived, (event_days > 0).sum(), len(later)]),
    }


def toxicity_model() -> pm.Model:
    """Build the TACT-PK model. Its parameters are (log α1, α0, α2)."""
    with pm.Model(check_bounds=False) as model:
        priors = pm.Data("priors", np.ones((3, 2)))
        survivor_log_ratio, survivor_log_days = _rows(pm.Data("survivors", np.ones((2, 2))), 2)
        event_log_ratio, event_log_days = _rows(pm.Data("first_events", np.ones((2, 2))), 2)
        later_events = pm.Data("later_events", np.ones(2))
        later_survived, first_count, later_count = _rows(pm.Data("totals", np.ones(3)), 3)
        x = pm.Flat("coordinates", shape=3)

        log_alpha1, log_alpha1_jacobian = _near_prior(x[0], priors[0])
        alpha1 = pt.exp(pt.minimum(log_alpha1, 15))
        log_risks = alpha1 * survivor_log_ratio + survivor_log_days
        log_first_survived = pt.log(pt.exp(pt.minimum(log_risks, 600)).sum() + _NOTHING)
        log_later_survived = pt.log(later_survived + _NOTHING)
        alpha0, alpha0_jacobian = _log_rate(x[1], first_count, log_first_survived, priors[1, 0], priors[1, 1])
        alpha2, alpha2_jacobian = _log_rate(x[2], later_count, log_later_survived, priors[2, 0], priors[2, 1])

        survival = -pt.exp(alpha0 + log_first_survived) - pt.exp(alpha2 + log_later_survived)
        events = _log_chance(alpha0 + alpha1 * event_log_ratio + event_log_days) + _log_chance(alpha2 + later_events)
        pm.Potential("likelihood", survival + events)
        pm.Potential("prior", _normal(log_alpha1, priors[0]) + _normal(alpha0, priors[1]) + _normal(alpha2, priors[2]))
        pm.Potential("jacobian", log_alpha1_jacobian + alpha0_jacobian + alpha2_jacobian)
        pm.Deterministic("parameters", pt.stack([log_alpha1, alpha0, alpha2]))
    return model


def efficacy_inputs(model: WeibullModel) -> PymcInputs:
    """Pack one efficacy model's data and priors into the arrays that `efficacy_model` reads.

    Time is a share of follow-up. A patient's time at risk is some whole cells and then a last stretch.
    """
    data, priors = model.data, model.priors
    edges_h, exit_h, discharged = data.grid.edges_h, data.at_risk_h, data.discharged.astype(bool)
    treated = data.z.any(axis=1)
    whole = (edges_h[1:] < exit_h[:, None]) & np.reshape(treated, (-1, 1))
    last_cell = whole.sum(axis=1)

    def log_share(time_h: Array) -> Array:
        return np.log(time_h / edges_h[-1], out=np.full(len(time_h), _NEVER), where=time_h > 0)

    return {
        "priors": np.array([[p.mean, p.sd] for p in (priors.beta, priors.shape, priors.log_scale_h)]),
        "cells": np.array([log_share(edges_h[:-1]), log_share(edges_h[1:])]),
        "z": (data.z * whole)[treated],
        "whole": whole[treated].astype(float),
        "last": np.array([log_share(edges_h[last_cell]), log_share(exit_h), data.z[np.arange(len(exit_h)), last_cell]]),
        "totals": np.array(
            [discharged.sum(), np.log(exit_h[discharged]).sum(), data.z_at_exit[discharged].sum(), np.log(edges_h[-1])]
        ),
    }


def efficacy_model() -> pm.Model:
    """Build the Weibull model, which serves for either covariate. Its parameters are (β, log ν, log λ)."""
    with pm.Model(check_bounds=False) as model:
        priors = pm.Data("priors", np.ones((3, 2)))
        cell_start, cell_end = _rows(pm.Data("cells", -np.eye(2)), 2)
        z, whole = pm.Data("z", np.ones((2, 2))), pm.Data("whole", np.ones((2, 2)))
        last_start, last_end, last_z = _rows(pm.Data("last", np.zeros((3, 2))), 3)
        discharges, sum_log_time, sum_z, log_follow_up = _rows(pm.Data("totals", np.ones(4)), 4)
        x = pm.Flat("coordinates", shape=3)

        beta, beta_jacobian = _near_prior(x[0], priors[0])
        shape, shape_jacobian = _positive_near_prior(x[1], priors[1])
        in_cells = pt.exp(beta * z) * whole * (pt.exp(shape * cell_end) - pt.exp(shape * cell_start))
        in_last = pt.exp(beta * last_z) * (pt.exp(shape * last_end) - pt.exp(shape * last_start))
        log_exposure = pt.log(in_cells.sum() + in_last.sum() + _NOTHING)
        # (T/λ)^ν is a rate, and the prior on log λ is a normal prior on its logarithm.
        rate_prior = shape * (log_follow_up - priors[2, 0]), shape * priors[2, 1]
        log_rate, log_rate_jacobian = _log_rate(x[2], discharges, log_exposure, *rate_prior)
        log_scale = log_follow_up - log_rate / shape

        log_hazards = discharges * (pt.log(shape) - shape * log_scale) + (shape - 1) * sum_log_time + beta * sum_z
        pm.Potential("likelihood", log_hazards - pt.exp(log_rate + log_exposure))
        above_zero = pt.log(pt.erfc(-priors[1, 0] / priors[1, 1] / np.sqrt(2)) / 2)
        shape_prior = _normal(shape, priors[1]) - above_zero
        pm.Potential("prior", _normal(beta, priors[0]) + shape_prior + _normal(log_scale, priors[2]))
        pm.Potential("jacobian", beta_jacobian + shape_jacobian + log_rate_jacobian - pt.log(shape))
        pm.Deterministic("parameters", pt.stack([beta, pt.log(shape), log_scale]))
    return model


def _rows(data: Tensor, count: int) -> list[Tensor]:
    """Unpack an input's rows. Inputs are packed into few arrays, since each one lengthens compilation."""
    return [data[row] for row in range(count)]


def _normal(value: Tensor, prior: Tensor) -> Tensor:
    return pm.logp(pm.Normal.dist(prior[0], prior[1]), value)


def _log_chance(log_hazard: Tensor) -> Tensor:
    """Σ log(1 - exp(-H)), with a gradient that stays finite at both extremes."""
    held = pt.clip(log_hazard, -30, 5)
    return (pt.log(-pt.expm1(-pt.exp(held))) + pt.minimum(log_hazard + 30, 0)).sum()


def _near_prior(x: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """Map a coordinate to a parameter, and return it with the log Jacobian.

    Under a wide prior, steps are short near its mean and long in its tails.
    """
    step = pt.minimum(prior[1], 1)
    extra = prior[1] - step
    value = prior[0] + step * x + extra * (pt.softplus(x - 6) - pt.softplus(-x - 6))
    return value, pt.log(step + extra * (pt.sigmoid(x - 6) + pt.sigmoid(-x - 6)))


def _positive_near_prior(x: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """Map a coordinate to a positive parameter, and return it with the log Jacobian.

    This uses softplus. On the log scale the prior's upper tail would fall so steeply that trajectories diverge.
    """
    step = pt.minimum(prior[1], 1)
    unbounded = pt.maximum(prior[0], 0) / step + x
    return step * pt.softplus(unbounded), pt.log(step) - pt.softplus(-unbounded)


def _log_rate(x: Tensor, events: Tensor, log_exposure: Tensor, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    """A log rate and its log Jacobian, measured from its conditional mode in conditional SDs.

    The mode of a Poisson count under a normal prior is a Lambert W, for which this is Winitzki's approximation. It
    straightens the bend along which few events tie a rate to the other parameters.
    """
    log_variance = 2 * pt.log(sd)
    argument = log_variance + log_exposure + mean + events * sd**2
    soft = pt.softplus(pt.maximum(argument, -30))
    lambert = soft * (1 - pt.log1p(soft) / (2 + soft))
    mode = pt.log(lambert) + pt.minimum(argument + 30, 0) - log_variance - log_exposure
    step = sd / pt.sqrt(1 + lambert)
    # With few events the density falls off a cliff above its mode, so steps are shorter on that side.
    easing = 1 - 1 / pt.sqrt(1 + 5 * step**2 * lambert / (1 + lambert))
    return mode + step * (x - easing * pt.softplus(x)), pt.log(step * (1 - easing * pt.sigmoid(x)))
