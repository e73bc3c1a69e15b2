import random
import sys

import numpy as np
import pytest

from models.pkpd.data import Dosing
from models.pkpd.structural import machine_code
from models.pkpd.structural.expressions import differentiate, substitute
from models.pkpd.structural.language import EquationError, parse
from models.pkpd.structural.profiles import predict_outputs
from models.pkpd.structural.systems import Declaration, system_of
from tests.support.pkpd_equations import fuzzed_text, is_accepted, random_expression
from tests.support.pkpd_library import model_of

VALUES = {"a": 0.7, "b": 1.9, "c": 2.4}


def value_of(term, values=VALUES):
    return substitute([term], values)[0].value


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y = 2 ^ 3 ^ 2", 512),
        ("y = -2 ^ 2", -4),
        ("y = 8 / 4 / 2 - 1 - 1", -1),
        ("y = (-2) ** 3 * 2 ^ -1", -4),
        ("x <- 3; y = x +  # goes on\n  log10(\n100\n)\r\n", 5),
        ("y = .5e1 + 1.", 6),
    ],
)
def test_operators_bind_as_in_r(text, expected):
    assert parse(text).variables["y"].term.value == pytest.approx(expected)


def test_random_expressions_have_their_values_and_their_slopes():
    rng = random.Random(1)
    for _ in range(100):
        text, expected = random_expression(rng, VALUES, depth=2)
        term = parse(f"y = {text}").variables["y"].term
        assert value_of(term) == pytest.approx(expected, rel=1e-9, abs=1e-9), text
        above, below = (value_of(term, VALUES | {"a": VALUES["a"] + step}) for step in (1e-6, -1e-6))
        assert value_of(differentiate([term], "a")[0]) == pytest.approx((above - below) / 2e-6, rel=1e-4, abs=1e-5), (
            text
        )


def test_compiled_expressions_have_their_values_and_the_compiler_sees_no_name(monkeypatch):
    rng, values = random.Random(2), {f"secret_{name}": value for name, value in VALUES.items()}
    expected = {f"secret{k}": random_expression(rng, values, depth=2) for k in range(10)}
    text = "\n".join(f"{name} = {written}" for name, (written, _) in expected.items())
    structure, given = model_of(text, dict.fromkeys(expected, "additive"), values).structure, []
    compile_ir = machine_code.binding.parse_assembly
    monkeypatch.setattr(machine_code.binding, "parse_assembly", lambda ir: given.append(ir) or compile_ir(ir))
    found = predict_outputs(structure, np.array([[values[name] for name in structure.parameters]]), Dosing(), [0.0])
    assert {name: x.item() for name, x in found.items()} == pytest.approx({n: v for n, (_, v) in expected.items()})
    assert given and not any("secret" in ir for ir in given)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1: there is no equation"),
        ("a = 1\nb = (a + 2\nc = 3", 'line 2: a "(" is not closed'),
        ("a = 1\n\nb = 2 a", 'line 3: expected an operator, such as *, before "a"'),
        ("a = b\nb = 1", "line 1: b is used before line 2 has defined it"),
        ("cl = cl * 2", "line 1: cl is used before line 1 has defined it"),
        ("a = 1\na = 2", "line 2: repeats what line 1 defines for a"),
        ("a = sin(t)", 'line 1: "sin" is not a function'),
        ("a = min(1)", "line 1: min takes 2 values, not 1"),
        ("x(0) = 1", "line 1: x is not a state"),
        ("d/dt(x) = -x\nx = 1", "line 2: x is a state"),
        ("d/dt(x) = -x\nk = t\nalag(x) = k", "line 3: may use only parameters and covariates, but uses t"),
        ("t = 1", "line 1: t is the time"),
        ("a = k / (2 - 2)", "line 1: divides by zero"),
        ("a = 1e999", "line 1: has a number that is too large"),
        ("a = 1 +", 'line 1: nothing follows "+"'),
        ("a = 1\nb = 2 − a", 'line 2: the character "−" has no meaning'),
        ("a = 1 # \u202e", "line 1: the character U+202E has no meaning"),
        ("a = __import__('os').system('true')", 'line 1: the character "_" has no meaning'),
        ("if (a) b = 1", "line 1: must be written as name = …"),
        ("a = " + "(" * 1000 + "1" + ")" * 1000, "line 1: is nested more than 30 deep"),
        ("a = 1\n" + "#" * 10**6, "line 2: by here the equations are over the limit of 20,000 characters"),
        ("a = 1" + "+k" * 2000, "over the limit of 3,000 symbols"),
        ("a = k" + "".join(f"+(k+{n})^16" for n in range(100)), "more operations than can be compiled"),
        ("".join(f"d/dt(x{n}) = 1\n" for n in range(26)), "line 26: a model may have at most 25 states"),
        ("a = 0" + "".join(f"+k{n}" for n in range(41)), "at most 40 parameters and covariates"),
    ],
    ids=lambda value: ascii(value[:30]),
)
def test_an_error_names_the_line_and_the_cause(text, message):
    with pytest.raises(EquationError) as refused:
        parse(text)
    assert message in str(refused.value)


def test_any_text_gives_a_model_or_a_located_error_and_nothing_is_run():
    rng, events, listening = random.Random(1), [], [True]
    texts = [fuzzed_text(rng) for _ in range(1500)]
    # Python reports each compile, exec, import, open and subprocess to an audit hook, which cannot be removed.
    sys.addaudithook(lambda event, _: events.append(event) if listening and event != "builtins.id" else None)
    try:
        accepted = [text for text in texts if is_accepted(text)]
        for text in accepted:
            formulas = parse(text)
            declared = Declaration(text, tuple(formulas.variables), dict.fromkeys(formulas.inputs, 0.5))
            assert declared.problems() or system_of(declared).parameters
    finally:
        listening.clear()
    assert 0 < len(accepted) < len(texts) and events == []


@pytest.mark.parametrize(
    ("lines", "zero", "moves"),
    [
        ("y = x / k", True, False),
        ("d/dt(y) = kin * (1 - x) - k * y; y(0) = kin / k", False, False),
        ("d/dt(y) = kin * (1 - x) - k * y; y(0) = start", False, True),
        ("y = start - k * max(t - 48, 0) - x", False, True),
        ("d/dt(clock) = 1; y = x * exp(-clock)", True, False),
        ("d/dt(first) = k; d/dt(y) = first - x", False, True),
    ],
)
def test_an_output_has_its_own_course_only_if_it_moves_without_a_dose(lines, zero, moves):
    # The values are equal, so that a biomarker away from its steady state seems at first sight to be in it.
    system = system_of(Declaration(f"d/dt(x) = -k * x; {lines}", ("y",), {"k": 1.0, "kin": 1.0, "start": 1.0}))
    assert (system.zero_until_dosed, system.with_own_course) == (("y",) * zero, ("y",) * moves)
