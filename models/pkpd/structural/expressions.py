"""A `Term` is an arithmetic expression held as data, which can be differentiated, evaluated and compiled.

Equal terms are one object, so a subexpression that is written twice is computed once. Nothing here recurses, so no
length of expression can exhaust the stack.
"""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from weakref import WeakValueDictionary

_SMALLEST, _LARGEST, _LARGEST_EXPONENT = 1e-300, 1e300, 700.0
_LARGEST_MULTIPLIED_POWER = 16

# Each operation on plain numbers. The compiled code clips `exp`, `log` and `sqrt` in the same way.
_OPERATIONS: Mapping[str, Callable[..., float]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": lambda a, b: a / b if b else a * math.inf,
    "exp": lambda x: math.exp(min(max(x, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)),
    "log": lambda x: math.log(min(max(x, _SMALLEST), _LARGEST)),
    "sqrt": lambda x: math.sqrt(max(x, 0.0)),
    "absolute": abs,
    "if_less": lambda a, b, then, otherwise: then if a < b else otherwise,
}
_KNOWN: "WeakValueDictionary[tuple[object, ...], Term]" = WeakValueDictionary()


class Term:
    """A term is a `number`, a `symbol`, or an operation on other terms. `symbols` names all that it depends on."""

    __slots__ = ("__weakref__", "name", "operands", "operation", "symbols", "value")

    operation: str
    operands: tuple["Term", ...]
    value: float | None
    name: str
    symbols: frozenset[str]

    def __new__(cls, operation: str, *operands: "Term", value: float | None = None, name: str = "") -> "Term":
        key = (operation, *map(id, operands), value, name)
        if (term := _KNOWN.get(key)) is None:
            term = super().__new__(cls)
            term.operation, term.operands, term.value, term.name = operation, operands, value, name
            term.symbols = frozenset([name] if name else ()).union(*(operand.symbols for operand in operands))
            _KNOWN[key] = term
        return term

    def __add__(self, other: "Operand") -> "Term":
        other = as_term(other)
        return self if other.value == 0 else other if self.value == 0 else apply("add", self, other)

    def __sub__(self, other: "Operand") -> "Term":
        return self if as_term(other).value == 0 else apply("subtract", self, other)

    def __mul__(self, other: "Operand") -> "Term":
        other = as_term(other)
        if self.value == 0 or other.value == 1:
            return self
        return other if other.value == 0 or self.value == 1 else apply("multiply", self, other)

    def __truediv__(self, other: "Operand") -> "Term":
        return self if self.value == 0 or as_term(other).value == 1 else apply("divide", self, other)

    def __pow__(self, other: "Operand") -> "Term":
        exponent = as_term(other).value
        if exponent is None or not exponent.is_integer() or abs(exponent) > _LARGEST_MULTIPLIED_POWER:
            # `log` is clipped, and would leave a trace of drug in a Hill term where there is none.
            power = exp(log(self) * other)
            return if_less(self, _SMALLEST, if_less(0, other, 0, power), power)
        product = math.prod([self] * int(abs(exponent)), start=ONE)
        return product if exponent > 0 else ONE / product

    def __neg__(self) -> "Term":
        return ZERO - self

    def __abs__(self) -> "Term":
        return apply("absolute", self)


Operand = Term | float


def as_term(operand: Operand) -> Term:
    return operand if isinstance(operand, Term) else Term("number", value=float(operand))


def symbol(name: str) -> Term:
    return Term("symbol", name=name)


ZERO, ONE = as_term(0), as_term(1)


def apply(operation: str, *operands: Operand) -> Term:
    terms = [as_term(operand) for operand in operands]
    if all(term.value is not None for term in terms):
        return as_term(_OPERATIONS[operation](*(term.value for term in terms)))
    return Term(operation, *terms)


def exp(x: Term) -> Term:
    return apply("exp", x)


def log(x: Term) -> Term:
    return apply("log", x)


def sqrt(x: Term) -> Term:
    return apply("sqrt", x)


def if_less(a: Operand, b: Operand, then: Operand, otherwise: Operand) -> Term:
    """`then` where a < b, and `otherwise` elsewhere, which includes where either is NaN."""
    return as_term(then) if as_term(then) is as_term(otherwise) else apply("if_less", a, b, then, otherwise)


def minimum(a: Operand, b: Operand) -> Term:
    return if_less(a, b, a, b)


def maximum(a: Operand, b: Operand) -> Term:
    return if_less(b, a, a, b)


def in_order(terms: Iterable[Term], is_leaf: Callable[[Term], bool] = lambda term: False) -> list[Term]:
    """List these terms and all their parts, each once and after its operands. The parts of a leaf are left out."""
    listed: dict[Term, None] = {}
    waiting = list(terms)[::-1]
    while waiting:
        term = waiting[-1]
        if missing := [] if is_leaf(term) else [operand for operand in term.operands if operand not in listed]:
            waiting += missing[::-1]
        else:
            listed[waiting.pop()] = None
    return list(listed)


def substitute(terms: Iterable[Term], values: Mapping[str, Operand]) -> list[Term]:
    """Replace the named symbols. A term whose every symbol becomes a number is then itself a number."""
    terms, new = list(terms), dict[Term, Term]()
    for term in in_order(terms, lambda term: term.symbols.isdisjoint(values)):
        if term.symbols.isdisjoint(values):
            new[term] = term
        elif term.name:
            new[term] = as_term(values[term.name])
        else:
            new[term] = apply(term.operation, *(new[operand] for operand in term.operands))
    return [new[term] for term in terms]


def with_reciprocals(terms: Iterable[Term], constants: frozenset[str]) -> list[Term]:
    """Turn each division by a constant into a multiplication, which is several times as fast."""
    terms, new = list(terms), dict[Term, Term]()
    for term in in_order(terms, lambda term: term.symbols <= constants):
        if term.symbols <= constants or term.name:
            new[term] = term
        elif term.operation == "divide" and term.operands[1].symbols <= constants:
            new[term] = new[term.operands[0]] * (ONE / term.operands[1])
        else:
            new[term] = apply(term.operation, *(new[operand] for operand in term.operands))
    return [new[term] for term in terms]


def differentiate(terms: Iterable[Term], name: str) -> list[Term]:
    """Return each term's partial derivative with respect to the named symbol."""
    terms, slopes = list(terms), dict[Term, Term]()
    for term in in_order(terms, lambda term: name not in term.symbols):
        slopes[term] = _slope(term, [slopes[part] for part in term.operands]) if name in term.symbols else ZERO
    return [slopes[term] for term in terms]


def _slope(term: Term, slope: list[Term]) -> Term:
    """The chain rule, given the slope of each operand."""
    operand = term.operands
    match term.operation:
        case "symbol":
            return ONE
        case "add":
            return slope[0] + slope[1]
        case "subtract":
            return slope[0] - slope[1]
        case "multiply":
            return slope[0] * operand[1] + operand[0] * slope[1]
        case "divide":
            return (slope[0] - term * slope[1]) / operand[1]
        case "exp":
            return term * slope[0]
        case "log":
            return slope[0] / operand[0]
        case "sqrt":
            return slope[0] * 0.5 / term
        case "if_less":
            return if_less(operand[0], operand[1], slope[2], slope[3])
    raise NotImplementedError(f"no equation has the operation {term.operation}")
