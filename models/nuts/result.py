"""This module returns the posteriors from NUTS, with convergence diagnostics and each compared number's Monte Carlo
error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from models.arrays import Array, Mask
from models.efficacy import EfficacyPosterior, EfficacyProblem
from models.effort import Effort
from models.nuts.definitions import toxicity_inputs, toxicity_model
from models.nuts.libraries import az
from models.nuts.sampler import CHAINS, NutsDraws, density_of, effective_size, sample_chains
from models.nuts.twins import Sampler, sample_twin
from models.toxicity import ToxicityPosterior, ToxicityProblem

Quantity = tuple[str | int, str]

# Chains that never move have no R-hat, and JSON has no infinity.
_WORST_R_HAT = 100.0


@dataclass(frozen=True)
class Health:
    """These are the sampler's diagnostics for one model, each at its worst over the parameters.

    The effective sample size is the smaller of the bulk's and the tails'.
    """

    r_hat: float
    effective_sample_size: float
    divergences: int


@dataclass(frozen=True)
class NutsResult:
    """This holds the posteriors, the sampler's diagnostics and the Monte Carlo standard errors (`mcse`).

    `health` is by model: `toxicity`, each efficacy model's name, and any part that those share.

    `mcse` has the keys ("weight", model), ("control", "efficacy") and (regimen's index, quantity).
    `assigned_mcse` has the same for the assigned analysis, if there is one.
    """

    toxicity: ToxicityPosterior
    efficacy: EfficacyPosterior
    health: dict[str, Health]
    mcse: dict[Quantity, float]
    assigned: EfficacyPosterior | None = None
    assigned_mcse: dict[Quantity, float] = field(default_factory=dict)


def sample(
    toxicity: ToxicityProblem, efficacy: EfficacyProblem, seed: int, assigned: EfficacyProblem | None = None
) -> NutsResult:
    """Sample each model in four chains, of 1,000 draws after 1,000 for tuning. The same seed gives the same result."""
    rng = np.random.default_rng(seed % 2**128)
    chains = sample_chains(density_of(toxicity_model, toxicity_inputs(toxicity)), rng.spawn(1)[0], dimensions=3)
    toxicity_posterior = ToxicityPosterior(toxicity, chains.weighted_points(), Effort.FULL)
    health, sampler = {"toxicity": _health(chains)}, Sampler(rng)

    def averaged(problem: EfficacyProblem, prefix: str) -> tuple[EfficacyPosterior, dict[Quantity, float]]:
        names = [prefix + model.name for model in problem.models]
        by_model = tuple(sample_twin(model, name, sampler) for model, name in zip(problem.models, names, strict=True))
        health.update({name: _health(found.chains) for name, found in sampler.sampled.items() if name not in health})
        posterior = EfficacyPosterior(problem, by_model)
        evidence_errors = np.array([sampler.sampled[name].evidence_error for name in names])
        return posterior, _efficacy_errors(posterior, [health[name] for name in names], evidence_errors)

    efficacy_posterior, mcse = averaged(efficacy, "")
    mcse = _toxicity_errors(toxicity_posterior, health["toxicity"]) | mcse
    as_assigned = averaged(assigned, "assigned ") if assigned else (None, {})
    return NutsResult(toxicity_posterior, efficacy_posterior, health, mcse, *as_assigned)


def _health(chains: NutsDraws) -> Health:
    columns = np.moveaxis(chains.parameters, -1, 0)
    with np.errstate(all="ignore"):
        r_hat = np.max([az.rhat(column) for column in columns])
    size = min(effective_size(column, method) for column in columns for method in ("bulk", "tail"))
    return Health(float(r_hat) if r_hat < _WORST_R_HAT else _WORST_R_HAT, size, chains.divergences)


def _error_of_mean(values: Array | Mask, health: Health) -> float:
    """Return the Monte Carlo standard error of the mean of draws that are in chain order.

    A proportion is given one more draw each way, so that a proportion of 0 or 1 still has an error.
    """
    by_chain = values.astype(float).reshape(CHAINS, -1)
    size = effective_size(by_chain) if np.ptp(by_chain) > 1e-12 else health.effective_sample_size
    if values.dtype != bool:
        return float(by_chain.std() / np.sqrt(size))
    share = (by_chain.mean() * size + 1) / (size + 2)
    return float(np.sqrt(share * (1 - share) / size))


def _toxicity_errors(posterior: ToxicityPosterior, health: Health) -> dict[Quantity, float]:
    acute, cumulative = posterior.at_points
    quantities = {
        "acute_toxicity": acute,
        "cumulative_toxicity": cumulative,
        "p_acute_overdose": acute >= posterior.problem.acute_limit,
        "p_cumulative_overdose": cumulative >= posterior.problem.cumulative_limit,
    }
    return {(k, name): _error_of_mean(row, health) for name, rows in quantities.items() for k, row in enumerate(rows)}


def _efficacy_errors(
    posterior: EfficacyPosterior, health: Sequence[Health], evidence_errors: Array
) -> dict[Quantity, float]:
    """A weighted mean over the models is uncertain through each model's mean, and through the weights."""
    names, weights = list(posterior.weights), np.array(list(posterior.weights.values()))

    def through_weights(means: Array) -> float:
        return float(np.linalg.norm(weights * (means - weights @ means) * evidence_errors))

    def mixed(by_model: Sequence[Array | Mask]) -> float:
        within = weights * [_error_of_mean(*pair) for pair in zip(by_model, health, strict=True)]
        return float(np.hypot(np.linalg.norm(within), through_weights(np.mean(by_model, axis=1))))

    models = posterior.at_points
    errors: dict[Quantity, float] = {("control", "efficacy"): mixed([model.control for model in models])}
    for name, alone in zip(names, np.eye(len(names)), strict=True):
        errors["weight", name] = through_weights(alone)
    for k in range(len(models[0].efficacy)):
        errors[k, "efficacy"] = mixed([model.efficacy[k] for model in models])
        errors[k, "p_superior"] = mixed([model.superior[k] for model in models])
        if deaths := [model.mortality[1 + k] for model in models if model.mortality is not None]:
            errors[k, "mortality"] = mixed(deaths)
    return errors
