"""This module checks a model's equations against its other keys, and builds the population model that they describe.

It needs no compiler, so the service can check a protocol in the process that answers requests.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from models.pkpd.specification import BiomarkerScale, CovariateEffect, System
from models.pkpd.structural.expressions import ZERO, Term, in_order, substitute
from models.pkpd.structural.language import TIME, EquationError, Formulas, parse

_RESERVED_PREFIXES = ("omega_", "corr_")
_PROBED_TIMES_H = (0.0, 0.37, 3.7, 37.0, 370.0, 3700.0)


@dataclass(frozen=True)
class Declaration:
    """A declaration says what the names in some equations are.

    `values` has a starting or fixed value for each parameter, and `references` the usual value of each covariate.
    """

    equations: str
    outputs: tuple[str, ...]
    values: Mapping[str, float] = field(hash=False)
    references: Mapping[str, float] = field(default_factory=dict, hash=False)
    normal: tuple[str, ...] = ()
    logit: tuple[str, ...] = ()
    doses_into: str | None = None
    exposure: str | None = None
    biomarker: str | None = None
    biomarker_scale: BiomarkerScale = "linear"

    def problems(self) -> list[tuple[str, str]]:
        """List what is wrong, as (key, cause). `system_of` may be called only if there is nothing."""
        try:
            formulas = parse(self.equations)
        except EquationError as error:
            return [("equations", str(error))]
        return [*self._name_problems(formulas), *self._dose_problems(formulas)] or [*self._value_problems(formulas)]

    def dosed_state(self, formulas: Formulas) -> str | None:
        return self.doses_into or next(iter(formulas.derivatives), None)

    def _name_problems(self, formulas: Formulas) -> Iterator[tuple[str, str]]:
        for name, line in formulas.inputs.items():
            if name.startswith(_RESERVED_PREFIXES):
                yield "equations", f"line {line}: {name} would pass for an SD or a correlation; use another name"
            elif name not in self.values and name.casefold() == "time":
                yield "equations", f"line {line}: {name} is not defined; the time is {TIME}"
            elif name not in self.values and name not in self.references:
                cause = "if it is a parameter, give it a value; if it is a covariate, list it in covariate_references"
                yield "equations", f"line {line}: {name} is not defined: {cause}"
        for name in self.outputs:
            if name not in formulas.variables and name not in formulas.derivatives:
                yield f"outputs.{name}", f"is not defined by the equations; add a line {name} = …"
        parameters = [name for name in formulas.inputs if name in self.values]
        if not parameters:
            yield "initial", "names no parameter of the equations"
        for key, names in (("normal", self.normal), ("logit", self.logit)):
            for name in names:
                if name not in parameters:
                    yield key, f'"{name}" is not a parameter of this model, which has {", ".join(parameters)}'
                elif key == "logit" and name in self.normal:
                    yield key, f"{name} cannot be both normal and logit-normal"

    def _dose_problems(self, formulas: Formulas) -> Iterator[tuple[str, str]]:
        dosed = self.dosed_state(formulas)
        if dosed and dosed not in formulas.derivatives:
            yield "doses_into", f'"{dosed}" is not a state; there are {", ".join(formulas.derivatives) or "none"}'
            return
        for state, line in (*formulas.bioavailability.items(), *formulas.lag.items()):
            if state != dosed:
                yield "equations", f"line {line.number}: would do nothing, since doses_into is {dosed}, not {state}"

    def _value_problems(self, formulas: Formulas) -> Iterator[tuple[str, str]]:
        values = {name: self.values.get(name, self.references.get(name, 0.0)) for name in formulas.inputs}
        at_start = values | _initial_states(formulas, values) | {TIME: _PROBED_TIMES_H[1]}
        sections = (formulas.initial_states, formulas.bioavailability, formulas.lag, formulas.derivatives)
        for line in sorted((line for section in sections for line in section.values()), key=lambda line: line.number):
            if not math.isfinite(_evaluated(line.term, at_start)):
                yield "equations", f"line {line.number}: gives no number at the initial values; does it divide by zero?"
                return

    def covariate_effects(self) -> tuple[CovariateEffect, ...]:
        """A covariate enters the equations as a held parameter, to which this effect gives each patient's value."""
        names = (name for name in parse(self.equations).inputs if name not in self.values)
        return tuple(CovariateEffect(name, name, self.references[name], "exponential", 1.0) for name in names)


@lru_cache(maxsize=32)
def system_of(declaration: Declaration) -> System:
    formulas = parse(declaration.equations)
    parameters = [name for name in formulas.inputs if name in declaration.values]
    covariates = tuple(name for name in formulas.inputs if name not in declaration.values)
    given = {**declaration.references, **declaration.values}
    # Nudged apart, so that two terms cannot cancel merely because their starting values are equal.
    values = {name: given[name] * (1 - 0.01 / math.sqrt(k)) + 1e-9 / k for k, name in enumerate(formulas.inputs, 2)}
    undosed = {name: _undosed_value(formulas, name, values) for name in declaration.outputs}
    return System(
        declaration.equations,
        (*parameters, *covariates),
        declaration.outputs,
        covariates,
        (*declaration.normal, *covariates),
        declaration.logit,
        declaration.dosed_state(formulas),
        lags=tuple(name for name in parameters if any(name in line.term.symbols for line in formulas.lag.values())),
        zero_until_dosed=tuple(name for name, value in undosed.items() if value == 0),
        with_own_course=tuple(name for name, value in undosed.items() if value is None),
        exposure=declaration.exposure,
        biomarker=declaration.biomarker,
        biomarker_scale=declaration.biomarker_scale,
    )


def _evaluated(term: Term, values: Mapping[str, float]) -> float:
    value = substitute([term], values)[0].value
    return math.nan if value is None else value


def _initial_states(formulas: Formulas, values: Mapping[str, float]) -> dict[str, float]:
    terms = dict.fromkeys(formulas.derivatives, ZERO) | {name: x.term for name, x in formulas.initial_states.items()}
    return {state: _evaluated(term, values) for state, term in terms.items()}


def _states_behind(formulas: Formulas, term: Term) -> Collection[str]:
    """Return the states on which a term depends, directly or through other states."""
    found: set[str] = set()
    while new := (term.symbols & formulas.derivatives.keys()) - found:
        found |= new
        term = sum((formulas.derivatives[state].term for state in sorted(found)), ZERO)
    return found


def depends_on_doses(system: System, output: str) -> bool:
    formulas = parse(system.equations)
    return system.doses_into in _states_behind(formulas, formulas.value_of(output))


def _used_terms(system: System) -> list[Term]:
    """Return the terms that set the outputs, directly or through the states and their doses."""
    formulas = parse(system.equations)
    terms = [formulas.value_of(output) for output in system.outputs]
    states = {state for term in terms for state in _states_behind(formulas, term)}
    sections = (formulas.derivatives, formulas.initial_states, formulas.bioavailability, formulas.lag)
    return terms + [line.term for section in sections for state, line in section.items() if state in states]


def used_names(system: System) -> set[str]:
    """Return the parameters, covariates and states on which any output depends, with `t` if it does."""
    return {name for term in _used_terms(system) for name in term.symbols}


@lru_cache(maxsize=256)
def is_logged(system: System, covariate: str) -> bool:
    """Say whether the equations take a logarithm or a fractional power of a multiple of this covariate.

    One that is under `min` or `max` does not count, since its author has allowed for any value.
    """
    logged = (term.operands[0] for term in in_order(_used_terms(system)) if term.operation == "log")
    return any(
        covariate in term.symbols and _evaluated(term, dict.fromkeys(term.symbols, 0.7) | {covariate: 0.0}) == 0
        for term in logged
        if not any(part.operation == "if_less" for part in in_order([term]))
    )


def _undosed_value(formulas: Formulas, output: str, values: Mapping[str, float]) -> float | None:
    """Return the value at which an output stays when there is no dose, or None if it has a course of its own."""
    term, start = formulas.value_of(output), _initial_states(formulas, values)
    at_times = [{**values, **start, TIME: time_h} for time_h in _PROBED_TIMES_H]
    behind = _states_behind(formulas, term)
    moving = {
        state
        for state in behind
        if any(abs(_evaluated(formulas.derivatives[state].term, at)) > 1e-10 * abs(start[state]) for at in at_times)
    }
    # A state that moves, such as a clock, need not move the output, which may be a multiple of an empty state.
    for _ in behind:
        at_times += [at | {state: 1.01 * start[state] + 0.01 for state in moving} for at in at_times[:2]]
        rates = {state: formulas.derivatives[state].term for state in behind if state not in moving}
        moved = {s for s, rate in rates.items() if abs(_evaluated(rate, at_times[-1])) > 1e-10 * abs(start[s])}
        if not moved:
            break
        moving |= moved
    first, *others = (_evaluated(term, at) for at in at_times)
    return first if all(math.isclose(value, first, rel_tol=1e-12) for value in others) else None
