"""This module compiles a model once, samples it by NUTS, and estimates its marginal likelihood by bridge sampling.

Meng and Wong (1996), Statistica Sinica 6, 831-860.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
from scipy.special import expit, logsumexp
from scipy.stats import multivariate_t

from models.arrays import Array
from models.caches import kept_on_disk
from models.nuts.definitions import PymcInputs
from models.nuts.libraries import az, clone_replace, config, from_pyfunc, grad, nutpie, pm
from models.quadrature import WeightedPoints

CHAINS = 4
TUNING_DRAWS = 1000
DRAWS = 1000
# A compiled function keeps its arguments in itself while it runs.
_ONE_AT_A_TIME = Lock()
# Read at import, so that a process that outlives an upgrade cannot keep its old models under the new code's key.
_SOURCES = [source.read_bytes() for source in sorted(Path(__file__).parent.glob("*.py"))]

Density = Callable[[Array], tuple[float, Array, Array]]


@dataclass(frozen=True)
class NutsDraws:
    """These are one model's draws. `coordinates` and `parameters` are [chains, draws, d], and `log_density` [chains,
    draws] is the density of the coordinates.
    """

    coordinates: Array
    parameters: Array
    log_density: Array
    divergences: int

    def weighted_points(self) -> WeightedPoints:
        return WeightedPoints.of_draws(np.ascontiguousarray(np.concatenate(self.parameters).T))


def density_of(build: Callable[[], pm.Model], inputs: PymcInputs) -> Density:
    """A function from coordinates to the log density, its gradient and the parameters, given these data and priors."""
    with _ONE_AT_A_TIME:
        function, names = _compiled(build)
    arrays = [np.array(inputs[name], dtype=float, order="C") for name in names]

    def density(coordinates: Array) -> tuple[float, Array, Array]:
        with _ONE_AT_A_TIME:
            value, gradient, parameters = function(np.array(coordinates), *arrays)
        return float(value), gradient, parameters

    return density


@cache
def _compiled(build: Callable[[], pm.Model]) -> tuple[Any, list[str]]:
    """Return the model's compiled log density and gradient, with the names of its inputs.

    PyTensor keeps the machine code on disk, but would take seconds in every process to rewrite the graph that leads to
    it. So the rewritten graph is kept too. It holds no trial's data, which are its arguments.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        function, examples = kept_on_disk(_cache_key(build), partial(_compile, build))
        # Numba compiles, or loads its code, at the first call.
        function(np.zeros(3), *examples.values())
    return function, list(examples)


def _cache_key(build: Callable[[], pm.Model]) -> bytes:
    """A compiled model depends on this package's source, on the libraries, and on the size of a float."""
    versions = [sys.version, *map(version, ("numba", "numpy", "pymc", "pytensor", "scipy"))]
    return repr((_SOURCES, build.__module__, build.__qualname__, versions, config.floatX)).encode()


def _compile(build: Callable[[], pm.Model]) -> tuple[Any, PymcInputs]:
    """Return the function, and an example of each input. nutpie's `compile_pymc_model` could not be kept on disk."""
    model = build()
    (coordinates,) = model.value_vars
    log_density = model.logp()
    (parameters,) = model.replace_rvs_by_values([model["parameters"]])
    arguments = {data: data.type(data.name) for data in model.data_vars}
    gradient: Any = grad(log_density, coordinates)
    outputs = clone_replace([log_density, gradient, parameters], arguments)
    function = pm.compile([coordinates, *arguments.values()], outputs, mode="NUMBA")
    function.trust_input = True
    return function, {data.name: data.get_value() for data in arguments}


def sample_chains(
    density: Density, rng: np.random.Generator, dimensions: int, target_acceptance: float = 0.9
) -> NutsDraws:
    """Run the chains. If any trajectory diverges, as it can with few data, run them again with shorter steps."""
    chains = run_chains(density, rng, dimensions, target_acceptance)
    return run_chains(density, rng, dimensions, target_acceptance=0.99) if chains.divergences else chains


def run_chains(density: Density, rng: np.random.Generator, dimensions: int, target_acceptance: float) -> NutsDraws:
    """Run the chains one after another, on one core."""
    model = from_pyfunc(
        ndim=dimensions,
        make_logp_fn=lambda: lambda x: density(x)[:2],
        make_expand_fn=lambda *_: lambda x: {"coordinates": np.array(x), "parameters": density(x)[2]},
        expanded_dtypes=[np.dtype(float)] * 2,
        expanded_shapes=[(dimensions,)] * 2,
        expanded_names=["coordinates", "parameters"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, dimensions),
    )
    trace = nutpie.sample(
        model,
        chains=CHAINS,
        tune=TUNING_DRAWS,
        draws=DRAWS,
        cores=1,
        seed=int(rng.integers(2**63)),
        target_accept=target_acceptance,
        save_warmup=False,
        progress_bar=False,
    )
    return NutsDraws(
        trace.posterior["coordinates"].values,
        trace.posterior["parameters"].values,
        trace.sample_stats["logp"].values,
        int(trace.sample_stats["diverging"].values.sum()),
    )


def bridge_sample(chains: NutsDraws, density: Density, rng: np.random.Generator) -> tuple[float, float]:
    """Estimate the log marginal likelihood and its Monte Carlo error by bridge sampling, with the optimal bridge.

    The first half of each chain shapes a Student t proposal, and the second half is bridged to as many draws from it.
    """
    shaping, kept = np.split(chains.coordinates, 2, axis=1)
    shaping = np.concatenate(shaping)
    proposal = multivariate_t(shaping.mean(axis=0), np.cov(shaping.T) + 1e-12 * np.eye(shaping.shape[1]), df=8)
    proposed = proposal.rvs(len(shaping), random_state=rng).reshape(shaping.shape)
    at_draws = np.split(chains.log_density, 2, axis=1)[1] - proposal.logpdf(kept)
    at_proposed = np.array([density(point)[0] for point in proposed]) - proposal.logpdf(proposed)
    # The density overflows only where it is next to nothing.
    at_proposed[~np.isfinite(at_proposed)] = -np.inf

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
    """Return the effective sample size of values[chains, draws]. It is 1 if it cannot be estimated, as when no chain
    moves.
    """
    with np.errstate(all="ignore"):
        size = float(az.ess(values, method=method, **({"prob": (0.05, 0.95)} if method == "tail" else {})))
    return size if size >= 1 and np.ptp(values) > 0 else 1.0
