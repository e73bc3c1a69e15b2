"""This module finds the TACT-PK posterior by quadrature.

The posterior has two independent parts: the first interval informs (α0, α1), and the later ones inform α2.
"""

import numpy as np

from models.arrays import Array
from models.batches import in_batches
from models.effort import Effort
from models.hazards import bounded_exp, log_event_probability, log_prior, log_rate_guess, log_sum_exp, safe_log
from models.quadrature import Axis, place_grid, to_weighted_points
from models.toxicity.model import TactPkPriors, ToxicityData, ToxicityProblem, alpha1_from_log, relative_exposure
from models.toxicity.posterior import ToxicityPosterior

# Wider priors can leave most points on a plateau, and too few of the quick lattice's where toxicity crosses a limit.
_WIDE_PRIOR_SD = 3.0


def toxicity_by_quadrature(problem: ToxicityProblem, effort: Effort = Effort.FULL) -> ToxicityPosterior:
    if max(prior.sd for prior in vars(problem.priors).values()) > _WIDE_PRIOR_SD:
        effort = Effort.FULL
    relative = relative_exposure(problem.data.auc, problem.data.reference_auc)
    axes = (_first_interval(problem.data, relative, problem.priors), _later(problem.data, relative, problem.priors))
    return ToxicityPosterior(problem, to_weighted_points([place_grid(axis, effort) for axis in axes], effort), effort)


def _first_interval(data: ToxicityData, relative: Array, priors: TactPkPriors) -> Axis:
    """Return the posterior of log α1 and then α0, as nested axes of the grid."""
    exposed = relative[:, 0] > 0
    log_ratio = np.log(relative[exposed, 0])
    log_survived = safe_log(data.survived_days[exposed, 0])
    had_event = data.event_interval[exposed] == 0

    def given_log_alpha1(log_alpha1: Array) -> Axis:
        log_risk = alpha1_from_log(log_alpha1)[:, None] * log_ratio
        at_events = log_risk[:, had_event] + np.log(data.interval_days[0])
        survived = log_sum_exp(log_risk + log_survived)
        prior = log_prior(log_alpha1, priors.log_alpha1)[:, None]
        return Axis(
            *log_rate_guess(at_events.shape[1], survived, priors.alpha0.mean, priors.alpha0.sd),
            lambda alpha0: prior + log_prior(alpha0, priors.alpha0) + _log_likelihood(alpha0, survived, at_events),
        )

    # Data can only tell apart slopes near 1. Under a wide prior the search starts there, so as not to step over them.
    prior = priors.log_alpha1
    centre, spread = (prior.mean, prior.sd) if prior.sd <= 1 else (prior.mean / prior.sd**2, 1.0)
    return Axis(centre, spread, given_log_alpha1)


def _later(data: ToxicityData, relative: Array, priors: TactPkPriors) -> Axis:
    """Return the posterior of α2, as an axis of the grid."""
    patients = np.flatnonzero(data.event_interval > 0)
    intervals = data.event_interval[patients]
    exposure = relative[patients, intervals] * data.interval_days[intervals]
    at_events = np.log(exposure[exposure > 0])
    survived = safe_log(np.asarray((relative[:, 1:] * data.survived_days[:, 1:]).sum()))
    return Axis(
        *log_rate_guess(len(at_events), survived, priors.alpha2.mean, priors.alpha2.sd),
        lambda alpha2: log_prior(alpha2, priors.alpha2) + _log_likelihood(alpha2, survived, at_events),
    )


def _log_likelihood(log_rate: Array, log_survived: Array, log_at_events: Array) -> Array:
    """Return the log likelihood at log_rate[..., K], from the logs of the exposure that was survived [...] and of the
    exposure in each event's interval [..., events].
    """
    total = -bounded_exp(log_rate + log_survived[..., None])
    for batch in in_batches(log_at_events.shape[-1], log_rate.size):
        total += log_event_probability(log_rate[..., None, :] + log_at_events[..., batch, None]).sum(axis=-2)
    return total
