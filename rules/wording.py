"""These functions write percentages, counts and lists for the sentences of an analysis."""

from collections.abc import Sequence

_MODEL_TITLES = {"pd": "biomarker"}


def model_title(name: str) -> str:
    """What a reader calls a model, as in "the biomarker model"."""
    return " ".join(_MODEL_TITLES.get(word, word) for word in name.split())


def percent(probability: float, *thresholds: float) -> str:
    """A percentage that never rounds onto or across a threshold, nor to 0% or 100%."""
    if probability < 0.001:
        return "under 0.1%"
    if probability > 0.999:
        return "over 99.9%"
    for digits in range(1, 8):
        shown = round(100 * probability, digits)
        if all((shown >= round(100 * limit, 9)) == (probability >= limit) for limit in thresholds):
            return f"{shown:.{digits}f}%"
    return f"under {shown:g}%"


def limit_percent(limit: float) -> str:
    """A protocol's own number, in full."""
    return f"{100 * limit:g}%"


def count_of(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def some_of(names: Sequence[str], most: int = 6) -> str:
    """List the first few names, and count the rest."""
    return listed(names if len(names) <= most else [*names[:most], f"{len(names) - most} more"])
