"""This module reads a model's equations, which are written in the style of rxode2 and mrgsolve.

    line       = target ("=" | "<-") sum
    target     = name | "d/dt(" state ")" | state "(0)" | "f(" state ")" | "alag(" state ")"
    sum        = product {("+" | "-") product}
    product    = signed {("*" | "/") signed}
    signed     = ("+" | "-") signed | atom [("^" | "**") signed]
    atom       = number | name | function "(" sum {"," sum} ")" | "(" sum ")"

A line ends at a line break or `;`, unless a bracket is open or an operator is waiting. `#` starts a comment.

Equations arrive over HTTP, so they are only ever data. This grammar is all that is accepted, their size is limited,
and the result is a graph of `Term`s. No part of the text is run, and none of it reaches the compiler.
"""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from models.pkpd.structural.expressions import Term, as_term, exp, in_order, log, maximum, minimum, sqrt, symbol

TIME = "t"
MOST_CHARACTERS = 20_000
MOST_STATES = 25
MOST_INPUTS = 40
_MOST_TOKENS = 3000
_MOST_OPERATIONS = 1000
# The Jacobian has about one part for each operation and state that it depends on. This bounds the time to compile.
_MOST_SLOPES = 3000
_DEEPEST_NESTING = 30
_LONGEST_NAME = 40

_FUNCTIONS: Mapping[str, tuple[int, Callable[..., Term]]] = {
    "exp": (1, exp),
    "log": (1, log),
    "log10": (1, lambda x: log(x) * (1 / math.log(10))),
    "sqrt": (1, sqrt),
    "min": (2, minimum),
    "max": (2, maximum),
}
_TOKEN = re.compile(
    r"(?P<space>[ \t\r]+|#[^\n]*)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z][A-Za-z0-9_]*)"
    r"|(?P<operator>\*\*|<-|[-+*/^=,(])"
    r"|(?P<close>\))"
    r"|(?P<end>[\n;])"
    r"|(?P<other>.)"
)
_TARGETS = "name = …, d/dt(state) = …, state(0) = …, f(state) = … or alag(state) = …"


class EquationError(ValueError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")
        self.line = line


class Line(NamedTuple):
    """The right-hand side of an equation, and the number of the line on which the equation starts."""

    term: Term
    number: int


@dataclass(frozen=True)
class Formulas:
    """These are the parsed equations, by the name that each defines, in terms of the states, `t` and the inputs.

    An input is a name that no line defines: a parameter or a covariate. `inputs` gives the line that first uses each.
    """

    inputs: Mapping[str, int]
    variables: Mapping[str, Line]
    derivatives: Mapping[str, Line]
    initial_states: Mapping[str, Line]
    bioavailability: Mapping[str, Line]
    lag: Mapping[str, Line]

    def value_of(self, name: str) -> Term:
        """The term for a variable or a state."""
        return self.variables[name].term if name in self.variables else symbol(name)


class _Token(NamedTuple):
    kind: str
    text: str
    line: int

    def __str__(self) -> str:
        return "the end of the line" if self.kind == "end" else f'"{self.text[:_LONGEST_NAME]}"'


class _Statement(NamedTuple):
    """`kind` is a field of `Formulas`. `tokens` are those after the equals sign."""

    kind: str
    name: str
    line: int
    tokens: list[_Token]


@lru_cache(maxsize=32)
def parse(text: str) -> Formulas:
    """Read the equations, or raise an EquationError that names the line and the cause."""
    statements = [_statement(tokens) for tokens in _lines(text)]
    if not statements:
        raise EquationError(1, f"there is no equation; write {_TARGETS}")
    _check_targets(statements)
    reader = _Reader(statements)
    found: dict[str, dict[str, Line]] = {
        kind: {} for kind in ("derivatives", "initial_states", "bioavailability", "lag")
    }
    found["variables"] = reader.variables
    parts: set[Term] = set()
    slopes = 0
    for statement in statements:
        term = reader.read(statement)
        found[statement.kind][statement.name] = Line(term, statement.line)
        changing = term.symbols & {TIME, *reader.states}
        if changing and statement.kind not in ("variables", "derivatives"):
            raise EquationError(statement.line, f"may use only parameters and covariates, but uses {min(changing)}")
        new = [part for part in in_order([term], parts.__contains__) if part not in parts]
        parts.update(new)
        slopes += sum(len(part.symbols & reader.states) for part in new)
        if len(parts) > _MOST_OPERATIONS or slopes > _MOST_SLOPES:
            raise EquationError(statement.line, "by here the equations have more operations than can be compiled")
    return Formulas(reader.inputs, **found)


def without_output(text: str, output: str, others: Collection[str]) -> str | None:
    """Return only the equations that the `others` need.

    That is None if `output` shares anything with them but their own values, since its samples then inform them too.
    """
    lines = [(_statement(tokens), "".join(token.text for token in tokens)) for tokens in _lines(text)]

    def behind(names: Collection[str], ends: Collection[str] = ()) -> set[str]:
        found, new = set[str](), set(names)
        while new:
            found |= new
            used = (token for line, _ in lines if line.name in new for token in line.tokens if token.kind == "name")
            new = {token.text for token in used} - found - {TIME, *_FUNCTIONS, *ends}
        return found

    needed = behind(others)
    if needed & behind([output], ends=others):
        return None
    return "".join(written for line, written in lines if line.name in needed)


def _lines(text: str) -> Iterator[list[_Token]]:
    """Split the text into equations, each a list of tokens that closes with an `end` token."""
    if len(text) > MOST_CHARACTERS:
        line = text.count("\n", 0, MOST_CHARACTERS) + 1
        raise EquationError(line, f"by here the equations are over the limit of {MOST_CHARACTERS:,} characters")
    line, count, tokens, opened = 1, 0, list[_Token](), list[int]()
    for match in _TOKEN.finditer(text + "\n"):
        token = _Token(match.lastgroup or "", match.group(), line)
        line += token.text == "\n"
        if token.kind == "other" or not token.text.replace("\t", "").strip("\r\n").isprintable():
            odd = next(character for character in token.text if token.kind == "other" or not character.isprintable())
            shown = f'"{odd}"' if odd.isprintable() else f"U+{ord(odd):04X}"
            raise EquationError(token.line, f"the character {shown} has no meaning in an equation")
        if token.kind == "name" and len(token.text) > _LONGEST_NAME:
            raise EquationError(token.line, f"the name that starts {token} is over {_LONGEST_NAME} characters long")
        if token.kind == "space" or (token.kind == "end" and not tokens):
            continue
        if token.text == "\n" and (opened or tokens[-1].kind == "operator"):
            continue
        if (count := count + 1) > _MOST_TOKENS:
            raise EquationError(token.line, f"by here the equations are over the limit of {_MOST_TOKENS:,} symbols")
        if token.text == "(":
            opened.append(token.line)
        elif token.kind == "close":
            if not opened:
                raise EquationError(token.line, 'a ")" has no "(" before it')
            opened.pop()
        elif opened and token.text in ("=", "<-", ";"):
            break
        tokens.append(token)
        if token.kind == "end":
            yield tokens
            tokens = []
    if opened:
        raise EquationError(opened[-1], 'a "(" is not closed')
    if tokens:
        raise EquationError(tokens[-1].line, f"nothing follows {tokens[-1]}")


def _statement(tokens: list[_Token]) -> _Statement:
    texts = [token.text for token in tokens]
    equals = next((at for at, text in enumerate(texts) if text in ("=", "<-")), 0)
    match texts[:equals]:
        case [name]:
            kind = "variables"
        case ["d", "/", "dt", "(", name, ")"]:
            kind = "derivatives"
        case [name, "(", "0", ")"]:
            kind = "initial_states"
        case ["f", "(", name, ")"]:
            kind = "bioavailability"
        case ["alag", "(", name, ")"]:
            kind = "lag"
        case _:
            kind = name = ""
    if not name[:1].isalpha():
        raise EquationError(tokens[0].line, f"must be written as {_TARGETS}")
    return _Statement(kind, name, tokens[0].line, tokens[equals + 1 :])


def _check_targets(statements: list[_Statement]) -> None:
    states = [statement for statement in statements if statement.kind == "derivatives"]
    if len(states) > MOST_STATES:
        raise EquationError(states[MOST_STATES].line, f"a model may have at most {MOST_STATES} states")
    names, defined = {state.name for state in states}, dict[tuple[str, str], int]()
    for kind, name, line, _ in statements:
        if name == TIME or name in _FUNCTIONS:
            raise EquationError(line, f"{name} is {'the time' if name == TIME else 'a function'}; use another name")
        if kind == "variables" and name in names:
            raise EquationError(line, f"{name} is a state, so only d/dt({name}) and {name}(0) can set it")
        if kind != "variables" and name not in names:
            raise EquationError(line, f"{name} is not a state, since there is no line d/dt({name}) = …")
        if (kind, name) in defined:
            raise EquationError(line, f"repeats what line {defined[kind, name]} defines for {name}")
        defined[kind, name] = line


class _Reader:
    """The reader turns right-hand sides into terms, by recursive descent. Its methods are the rules of the grammar."""

    def __init__(self, statements: list[_Statement]) -> None:
        self.states = {statement.name for statement in statements if statement.kind == "derivatives"}
        self.variables: dict[str, Line] = {}
        self.inputs: dict[str, int] = {}
        self._defined_on = {each.name: each.line for each in statements if each.kind == "variables"}
        self._tokens: list[_Token] = []
        self._depth = 0

    def read(self, statement: _Statement) -> Term:
        self._tokens = statement.tokens[::-1]
        term = self._sum()
        if (token := self._tokens[-1]).kind != "end":
            raise EquationError(token.line, f"expected an operator, such as *, before {token}")
        if not all(math.isfinite(part.value or 0) for part in in_order([term])):
            raise EquationError(statement.line, "has a number that is too large, or a division by zero")
        return term

    def _take(self, *texts: str) -> str | None:
        return self._tokens.pop().text if self._tokens[-1].text in texts else None

    def _sum(self) -> Term:
        term = self._product()
        while sign := self._take("+", "-"):
            term = term + self._product() if sign == "+" else term - self._product()
        return term

    def _product(self) -> Term:
        term = self._signed()
        while sign := self._take("*", "/"):
            line, factor = self._tokens[-1].line, self._signed()
            if sign == "/" and factor.value == 0:
                raise EquationError(line, "divides by zero")
            term = term * factor if sign == "*" else term / factor
        return term

    def _signed(self) -> Term:
        self._depth += 1
        if self._depth > _DEEPEST_NESTING:
            raise EquationError(self._tokens[-1].line, f"is nested more than {_DEEPEST_NESTING} deep")
        if sign := self._take("+", "-"):
            term = self._signed() if sign == "+" else -self._signed()
        else:
            term = self._atom()
            if self._take("^", "**"):
                term = term ** self._signed()
        self._depth -= 1
        return term

    def _atom(self) -> Term:
        token = self._tokens.pop()
        if token.kind == "number":
            return as_term(float(token.text))
        if token.text == "(":
            return self._closed(self._sum())
        if token.kind != "name":
            raise EquationError(token.line, f"expected a number, a name or a bracket, but found {token}")
        return self._call(token) if self._take("(") else self._name(token)

    def _closed(self, term: Term) -> Term:
        if not self._take(")"):
            raise EquationError(self._tokens[-1].line, f'expected an operator or ")" before {self._tokens[-1]}')
        return term

    def _call(self, name: _Token) -> Term:
        if name.text not in _FUNCTIONS:
            raise EquationError(name.line, f"{name} is not a function; there are {', '.join(_FUNCTIONS)}")
        count, function = _FUNCTIONS[name.text]
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        if len(arguments) != count:
            raise EquationError(name.line, f"{name.text} takes {count} value{'s' * (count > 1)}, not {len(arguments)}")
        return self._closed(function(*arguments))

    def _name(self, token: _Token) -> Term:
        name = token.text
        if name in self.variables:
            return self.variables[name].term
        if name in _FUNCTIONS:
            raise EquationError(token.line, f"{name} is a function, so it needs brackets: {name}(…)")
        if name in self._defined_on:
            raise EquationError(token.line, f"{name} is used before line {self._defined_on[name]} has defined it")
        if name != TIME and name not in self.states:
            self.inputs.setdefault(name, token.line)
            if len(self.inputs) > MOST_INPUTS:
                raise EquationError(token.line, f"a model may have at most {MOST_INPUTS} parameters and covariates")
        return symbol(name)
