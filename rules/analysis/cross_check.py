"""The cross-check compares the posterior computed by quadrature with a NUTS sample of the same models."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from rules.analysis.evidence import Evidence
from rules.analysis.result import Comparison, CrossCheck, SamplerHealth
from rules.protocol import CONTROL

if TYPE_CHECKING:
    from models.nuts import NutsResult

MEAN_TOLERANCE = 0.01
PROBABILITY_TOLERANCE = 0.03
WEIGHT_TOLERANCE = 0.05
MONTE_CARLO_ERRORS = 4

# Beyond these a sample cannot vouch for anything, however well its numbers happen to agree.
MOST_R_HAT = 1.05
LEAST_EFFECTIVE_SAMPLE_SIZE = 100
MOST_DIVERGENCES = 40


def compare_engines(quadrature: Evidence, nuts: Evidence, sampled: "NutsResult") -> CrossCheck:
    comparisons = [
        Comparison(
            quantity=quantity,
            quadrature=exact,
            nuts=estimate,
            mcse=mcse,
            tolerance=tolerance,
            agrees=abs(exact - estimate) <= max(tolerance, MONTE_CARLO_ERRORS * mcse),
        )
        for quantity, exact, estimate, mcse, tolerance in _pairs(quadrature, nuts, sampled)
    ]
    samplers = {
        model: SamplerHealth(r_hat=h.r_hat, effective_sample_size=h.effective_sample_size, divergences=h.divergences)
        for model, h in sampled.health.items()
    }
    failures = [
        f"{c.quantity} is {c.quadrature:.3f} by quadrature and {c.nuts:.3f} by NUTS (Monte Carlo error {c.mcse:.3f})."
        for c in comparisons
        if not c.agrees
    ]
    failures += [
        f"NUTS did not sample the {model} model well: R-hat {h.r_hat:.3f}, "
        f"effective sample size {h.effective_sample_size:.0f}, {h.divergences} divergences."
        for model, h in samplers.items()
        if not _is_healthy(h)
    ]
    return CrossCheck(passed=not failures, failures=failures, samplers=samplers, comparisons=comparisons)


def _is_healthy(health: SamplerHealth) -> bool:
    return (
        health.r_hat <= MOST_R_HAT
        and health.effective_sample_size >= LEAST_EFFECTIVE_SAMPLE_SIZE
        and health.divergences <= MOST_DIVERGENCES
    )


def _pairs(
    quadrature: Evidence, nuts: Evidence, sampled: "NutsResult"
) -> Iterator[tuple[str, float, float, float, float]]:
    """Yield (quantity, value by quadrature, value by NUTS, Monte Carlo error, tolerance) for each number compared."""
    mcse = sampled.mcse
    for model, weight in quadrature.model_weights.items():
        yield f"model_weights.{model}", weight, nuts.model_weights[model], mcse["weight", model], WEIGHT_TOLERANCE
    if quadrature.control_efficacy and nuts.control_efficacy:
        means = quadrature.control_efficacy.mean, nuts.control_efficacy.mean
        yield f"{CONTROL}.efficacy", *means, mcse["control", "efficacy"], MEAN_TOLERANCE
    for index, (name, exact) in enumerate(quadrature.regimens.items()):
        estimate = nuts.regimens[name]
        for key in ("acute_toxicity", "cumulative_toxicity", "efficacy"):
            means = getattr(exact, key).mean, getattr(estimate, key).mean
            yield f"{name}.{key}", *means, mcse[index, key], MEAN_TOLERANCE
        for key in ("p_acute_overdose", "p_cumulative_overdose", "p_superior"):
            yield f"{name}.{key}", getattr(exact, key), getattr(estimate, key), mcse[index, key], PROBABILITY_TOLERANCE
