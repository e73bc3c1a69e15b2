"""A nested model is the same model with some values held where they switch a part of it off.

At its true maximum a model fits at least as well as any that is nested in it, so one that fits better exposes a
lesser maximum.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from models.pkpd.saem.runs import Runner
from models.pkpd.specification import Structure

# A value that cannot be zero is held at this share of its fitted size.
_NEXT_TO_NOTHING = 1e-5


class Nested(NamedTuple):
    """`held` switches the part off. `start` has the values that must then start from somewhere new."""

    description: str
    held: Mapping[str, float]
    start: Mapping[str, float]


def nested_models(runner: Runner, fitted: Mapping[str, float]) -> Iterator[Nested]:
    """Yield the simpler models that the fit contains. One that would change a fixed value is not nested."""
    for nested in _simplifications(runner, fitted):
        if nested.held and all(map(runner.is_free, (*nested.held, *nested.start))):
            yield nested


def _simplifications(runner: Runner, fitted: Mapping[str, float]) -> Iterator[Nested]:
    layout, model = runner.layout, runner.layout.model
    for name in model.structure.lags:
        yield Nested(f"{name} at zero", {name: _NEXT_TO_NOTHING * fitted[name]}, {})
    samples = runner.data.study.samples
    for index, (analyte, error) in enumerate(model.errors.items()):
        if error.startswith("combined"):
            yield Nested("additive error alone", _at_floor(runner, f"{analyte}_proportional"), {})
            # A zero that is predicted at zero would have an infinite density.
            if (samples.value[samples.analyte == index] > 0).all():
                yield Nested("proportional error alone", _at_floor(runner, f"{analyte}_additive"), {})
    yield Nested("no estimated covariate effect", _zeros(runner, layout.betas), {})
    yield Nested("no correlation", _zeros(runner, layout.correlations), {})
    if not isinstance(model.structure, Structure):
        return
    if "q" in fitted:
        yield Nested("one compartment", {"q": _NEXT_TO_NOTHING * min(fitted["q"], fitted["v"])}, {})
    if "km" in fitted:
        level = runner.data.level(0)
        km, cl = level / _NEXT_TO_NOTHING, fitted["vmax"] / (fitted["km"] + level)
        yield Nested("linear elimination", {"km": km}, {"vmax": cl * km})
    if "hill" in fitted:
        yield Nested("a Hill coefficient of 1", {"hill": 1.0}, {})


def _at_floor(runner: Runner, error_term: str) -> dict[str, float]:
    return {error_term: math.exp(runner.layout.lower[runner.layout.names.index(error_term)])}


def _zeros(runner: Runner, part: slice) -> dict[str, float]:
    return dict.fromkeys(filter(runner.is_free, runner.layout.names[part]), 0.0)
