"""Compile a model once, sample it, and estimate its marginal likelihood."""

import ctypes
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from threading import Lock
from typing import Any

import numpy as np
from scipy.special import expit, logsumexp
from scipy.stats import multivariate_t

from models.arrays import Array
from models.nuts.definitions import Inputs
from models.nuts.libraries import az, nutpie, pm, pytensor

CHAINS = 4
TUNING_DRAWS = 1000
DRAWS = 1000
_TARGET_ACCEPTANCE = 0.9
_COMPILING = Lock()


@dataclass(frozen=True)
class Chains:
    """`coordinates` and `parameters` are [chains, draws, 3]. `log_density` is of the coordinates, as [chains, draws]."""

    coordinates: Array
    parameters: Array
    log_density: Array
    divergences: int


def with_inputs(build: Callable[[], pm.Model], inputs: Inputs) -> Any:
    """The compiled model, holding these data and priors."""
    with _COMPILING:
        return _compiled(build).with_data(**inputs)


@cache
def _compiled(build: Callable[[], pm.Model]) -> Any:
    # nutpie always compiles the density with Numba. The mode is for its starting points, which need no speed.
    with warnings.catch_warnings(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        warnings.simplefilter("ignore")
        return nutpie.compile_pymc_model(build())


def run_chains(model: Any, rng: np.random.Generator, cores: int | None = None) -> Chains:
    trace = nutpie.sample(
        model,
        chains=CHAINS,
        tune=TUNING_DRAWS,
        draws=DRAWS,
        cores=cores,
        seed=int(rng.integers(2**63)),
        target_accept=_TARGET_ACCEPTANCE,
        save_warmup=False,
        progress_bar=False,
    )
    return Chains(
        trace.posterior["coordinates"].values,
        trace.posterior["parameters"].values,
        trace.sample_stats["logp"].values,
        int(trace.sample_stats["diverging"].values.sum()),
    )


def log_density_at(model: Any, coordinates: Array) -> Array:
    """The density that the sampler saw, at coordinates[n, 3]. Only nutpie's C entry point knows the swapped-in data."""
    evaluate = model.compiled_logp_func.ctypes
    point, gradient, value = (ctypes.c_double * 3)(), (ctypes.c_double * 3)(), (ctypes.c_double * 1)()
    found = np.empty(len(coordinates))
    for row, values in enumerate(coordinates.tolist()):
        point[:] = values
        failed = evaluate(3, point, gradient, value, model.user_data.ctypes.data)
        found[row] = -np.inf if failed else value[0]
    return found


def bridge_sample(
    chains: Chains, log_density: Callable[[Array], Array], rng: np.random.Generator
) -> tuple[float, float]:
    """The log marginal likelihood and its Monte Carlo error, by the optimal bridge of Meng and Wong.

    The first half of each chain shapes a Student t proposal, and the second half is bridged to as many draws from it.
    """
    shaping, kept = np.split(chains.coordinates, 2, axis=1)
    shaping = shaping.reshape(-1, 3)
    proposal = multivariate_t(shaping.mean(axis=0), np.cov(shaping.T) + 1e-12 * np.eye(3), df=8)
    proposed = proposal.rvs(len(shaping), random_state=rng)
    at_draws = np.split(chains.log_density, 2, axis=1)[1] - proposal.logpdf(kept)
    at_proposed = log_density(proposed) - proposal.logpdf(proposed)

    log_evidence = float(np.median(at_draws))
    for _ in range(200):
        from_proposal = -np.logaddexp(0, log_evidence - at_proposed)
        step = float(logsumexp(from_proposal) - logsumexp(-np.logaddexp(0, at_draws - log_evidence)))
        log_evidence += step
        if abs(step) < 1e-10:
            break
    independent, correlated = expit(at_proposed - log_evidence), expit(log_evidence - at_draws)
    variance = independent.var() / independent.mean() ** 2 / independent.size
    variance += correlated.var() / correlated.mean() ** 2 / effective_size(correlated)
    return log_evidence, float(np.sqrt(variance))


def effective_size(values: Array, method: str = "mean") -> float:
    """Of values[chains, draws]. Where it cannot be estimated, as when no chain moves, it is 1."""
    with np.errstate(all="ignore"):
        size = float(az.ess(values, method=method, **({"prob": (0.05, 0.95)} if method == "tail" else {})))
    return size if size >= 1 and np.ptp(values) > 0 else 1.0
