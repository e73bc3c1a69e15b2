"""The toxicity and efficacy models share this arithmetic on hazards. It works with logarithms, to avoid overflow."""

import numpy as np
from scipy.special import wrightomega

from models.arrays import Array
from models.distributions import Normal

LOG_OF_ZERO = -1e30


def bounded_exp(x: Array) -> Array:
    """exp(x), held far enough below overflow to be summed and multiplied."""
    return np.exp(np.minimum(x, 600.0))


def safe_log(x: Array) -> Array:
    """log(x), with `LOG_OF_ZERO` in place of minus infinity."""
    return np.log(x, out=np.full(np.shape(x), LOG_OF_ZERO), where=x > 0)


def event_probability(log_hazard: Array) -> Array:
    """1 - exp(-H), from the log of the cumulative hazard H."""
    return -np.expm1(-bounded_exp(log_hazard))


def log_event_probability(log_hazard: Array) -> Array:
    return np.log(event_probability(np.maximum(log_hazard, -40.0))) + np.minimum(log_hazard + 40, 0.0)


def log_sum_exp(x: Array) -> Array:
    """Compute log Σ exp(x) over the last axis. The axis may be empty, and the result is still finite.

    SciPy's `logsumexp` was measured to take six times as long on an array of the quadrature's size.
    """
    top = x.max(axis=-1, initial=LOG_OF_ZERO)
    return top + safe_log(np.exp(x - top[..., None]).sum(axis=-1))


def log_population_hazard(log_factor: Array, log_hazard: Array) -> Array:
    """log(-log(mean(exp(-H)))): the log cumulative hazard of a mixed population, as [F, ...].

    Its members have log H = log_factor[F] + log_hazard[..., M], and the mean is over M.
    """
    lowest, highest = log_hazard.min(axis=-1), log_hazard.max(axis=-1)
    log_factor = log_factor.reshape(-1, *[1] * lowest.ndim)
    # When all hazards are tiny, or all are huge, the answer is proportional to them. So they are brought within range.
    held = np.minimum(np.maximum(log_factor, -30 - highest), 30 - lowest)
    if (highest - lowest).max() < 300:
        least = np.exp(held + lowest)
        above_least = -least[..., None] * np.expm1(log_hazard - lowest[..., None])
    else:
        hazard = bounded_exp(held[..., None] + log_hazard)
        least = hazard.min(axis=-1)
        above_least = least[..., None] - hazard
    survival_gap = np.expm1(above_least, out=above_least).mean(axis=-1)
    return np.log(least - np.log1p(survival_gap)) + (log_factor - held)


def log_prior(x: Array, prior: Normal) -> Array:
    return -0.5 * ((x - prior.mean) / prior.sd) ** 2 - np.log(prior.sd * np.sqrt(2 * np.pi))


def log_rate_guess(events: int, log_exposure: Array, mean: Array | float, sd: Array | float) -> tuple[Array, Array]:
    """Approximate the posterior centre and SD of a log rate x, to place the quadrature's first nodes.

    x has a normal prior, and `events` is Poisson with mean exp(x + log_exposure).
    """
    variance = np.square(sd)
    pull = wrightomega(np.maximum(np.log(variance) + log_exposure + mean + events * variance, -700.0))
    mode = np.where(pull > 1, np.log(pull / variance) - log_exposure, mean + events * variance - pull)
    spread = sd / np.sqrt(1 + pull)
    # The density falls more slowly below its mode than above, by an amount that follows from its third derivative.
    return mode - spread * np.minimum(4 * spread**3 * pull / variance, 2.0), spread
