"""The cross-check compares the posterior computed by quadrature with a NUTS sample of the same models."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from rules.analysis.evidence import Evidence
from rules.analysis.result import AssignedAnalysis, Comparison, CrossCheck, SamplerHealth
from rules.protocol import CONTROL

if TYPE_CHECKING:
    from models.nuts import NutsResult
    from models.nuts.result import Quantity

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
    yield from _analysis_pairs("", quadrature, nuts, sampled.mcse)
    if quadrature.assigned and nuts.assigned:
        yield from _analysis_pairs("assigned.", quadrature.assigned, nuts.assigned, sampled.assigned_mcse)


def _analysis_pairs(
    prefix: str,
    quadrature: Evidence | AssignedAnalysis,
    nuts: Evidence | AssignedAnalysis,
    mcse: Mapping["Quantity", float],
) -> Iterator[tuple[str, float, float, float, float]]:
    """Of each regimen's estimates, compare those that this analysis gives."""
    for model, weight in quadrature.model_weights.items():
        weights = weight, nuts.model_weights[model]
        yield f"{prefix}model_weights.{model}", *weights, mcse["weight", model], WEIGHT_TOLERANCE
    if quadrature.control_efficacy and nuts.control_efficacy:
        means = quadrature.control_efficacy.mean, nuts.control_efficacy.mean
        yield f"{prefix}{CONTROL}.efficacy", *means, mcse["control", "efficacy"], MEAN_TOLERANCE
    for index, (name, exact) in enumerate(quadrature.regimens.items()):
        estimate = nuts.regimens[name]
        for key in ("acute_toxicity", "cumulative_toxicity", "efficacy", "mortality"):
            if getattr(exact, key, None) is not None:
                means = getattr(exact, key).mean, getattr(estimate, key).mean
                yield f"{prefix}{name}.{key}", *means, mcse[index, key], MEAN_TOLERANCE
        for key in ("p_acute_overdose", "p_cumulative_overdose", "p_superior"):
            if getattr(exact, key, None) is not None:
                chances = getattr(exact, key), getattr(estimate, key)
                yield f"{prefix}{name}.{key}", *chances, mcse[index, key], PROBABILITY_TOLERANCE
