"""These models in equations, and the texts that fuzz their parser, are shared by the tests and the studies."""

import math
import random
from datetime import UTC, datetime

import numpy as np

from app.intake.folders import load_folder
from app.reference import TRIAL_FOLDERS
from models.pkpd.data import Dosing
from models.pkpd.population import Population
from models.pkpd.structural.language import EquationError, parse
from models.pkpd.structural.library import LIBRARY
from rules.cut import at_cut
from rules.protocol import Protocol
from rules.simulation import builtin_scenario, default_protocol
from rules.simulation.scenario import Scenario
from tests.support.pkpd_library import model_of, simulated

PAPER = """
d/dt(depot) = -ka * depot
d/dt(central) = ka * depot - {elimination}
pk = central / v
d/dt(pd) = kin * (1 - pk / (ic50 + pk)) - kout * pd
pd(0) = kin / kout
"""
_ELIMINATION = {"linear": "cl / v * central", "michaelis_menten": "vmax * central / (km * v + central)"}


def in_equations(pkpd):
    """The paper's model, from a protocol's or a scenario's `pkpd`, with equations in place of the built-in's keys."""
    rest = pkpd.model_dump(exclude_unset=True, exclude={"route", "elimination", "pk_error", "pd_error"})
    outputs = {"pk": {"error": pkpd.pk_error}, "pd": {"error": pkpd.pd_error}}
    return rest | {"equations": PAPER.format(elimination=_ELIMINATION[pkpd.elimination]), "outputs": outputs}


def shipped_trial(name):
    """A shipped trial's folder, its data at the first interim, and its protocol in equations."""
    folder = load_folder(TRIAL_FOLDERS / name, now=datetime.now(UTC))
    cut = max(patient.randomised_at for patient in folder.data.patients)
    rewritten = Protocol.model_validate(folder.protocol.model_dump() | {"pkpd": in_equations(folder.protocol.pkpd)})
    return folder, at_cut(folder.data, cut), rewritten


# Binding settles in under a second, while the drug lasts for weeks.
TMDD = """
bound = kon * free / v * target - koff * complex
d/dt(free) = -cl / v * free - v * bound
d/dt(target) = kdeg * (baseline - target) - bound
d/dt(complex) = bound - kint * complex
target(0) = baseline
pk = free / v
total = target + complex
"""
TMDD_VALUES = {"cl": 0.01, "v": 3.0, "kdeg": 0.05, "baseline": 1.0, "kint": 0.01, "koff": 10.0}


def tmdd_population():
    outputs, fixed = {"pk": "lognormal", "total": "proportional"}, {"kon": 1000.0}
    model = model_of(TMDD, outputs, TMDD_VALUES, fixed=fixed, no_variability=("kon", "koff"))
    spread = {f"omega_{name}": 0.3 for name in model.varying}
    return Population(model, TMDD_VALUES | spread | {"pk_additive": 0.15, "total_proportional": 0.1})


def tmdd_subjects(patients, seed):
    dosings = [Dosing(np.zeros(1), np.array([(10.0, 30.0, 100.0)[k % 3]]), np.zeros(1)) for k in range(patients)]
    time_h = np.array([1.0, 8, 24, 48, 96, 168, 240, 336, 504, 672])
    return simulated(tmdd_population(), dosings, time_h, np.random.default_rng(seed))


def wide_population():
    """A model with 25 parameters and seven outputs: an oral drug, a metabolite, and five turnover markers."""
    lines = ["d/dt(depot) = -ka * depot", "d/dt(central) = ka * depot - cl / v * central", "pk = central / v"]
    lines += ["d/dt(formed) = cl * pk - clm / vm * formed", "metabolite = formed / vm"]
    values = {"ka": 1.5, "cl": 5.0, "v": 60.0, "clm": 3.0, "vm": 40.0}
    for k in range(1, 6):
        lines += [
            f"d/dt(y{k}) = kout{k} * (base{k} * (1 + emax{k} * pk / (ec50_{k} + pk)) - y{k})",
            f"y{k}(0) = base{k}",
        ]
        values |= {f"kout{k}": 0.1 * k, f"base{k}": 10.0 * k, f"emax{k}": 2.0, f"ec50_{k}": 0.3 + 0.2 * k}
    outputs = dict.fromkeys(["pk", "metabolite", *(f"y{k}" for k in range(1, 6))], "proportional")
    model = model_of("\n".join(lines), outputs, values)
    spread = {f"omega_{name}": 0.25 for name in model.varying}
    return Population(model, values | spread | dict.fromkeys(model.error_terms, 0.08))


def wide_subjects(patients, seed):
    dosings = [Dosing(np.zeros(1), np.array([(100.0, 600.0)[k % 2]]), np.zeros(1)) for k in range(patients)]
    time_h = np.array([0.3, 1, 2.5, 5, 10, 20, 32, 48, 90])
    return simulated(wide_population(), dosings, time_h, np.random.default_rng(seed))


_ANTIVIRAL = {
    "equations": """
        d/dt(depot) = -ka * depot
        d/dt(central) = ka * depot - cl * (weight_kg / 70)^0.75 / v * central
        prodrug = central / v
        d/dt(formed) = cl * (weight_kg / 70)^0.75 * prodrug - clm / vm * formed
        active = formed / vm
        d/dt(cleared) = slope / 24 * (1 + active / (ec50 + active))
        viral_load = v0 - cleared""".replace("\n        ", "\n").strip(),
    "normal": ["v0"],
    "exposure": "active",
    "outputs": {
        "prodrug": {"error": "proportional", "sampling_h": [0.5, 1.5, 4, 10]},
        "active": {"error": "proportional", "sampling_h": [1.5, 4, 10, 23.5, 47.5, 95.5]},
        "viral_load": {"error": "additive", "lloq": 2, "sampling_h": [0, 24, 48, 72, 96, 120, 144]},
    },
    "biomarker": {"name": "Viral load", "unit": "log10 copies/mL", "output": "viral_load", "scale": "log10"},
}


def antiviral_trial(patients=40):
    """A protocol and a scenario for a prodrug with an active metabolite, against a viral load that falls anyway."""
    typical = {"ka": 2, "cl": 20, "v": 60, "clm": 5, "vm": 100, "slope": 0.4, "ec50": 1.0, "v0": 6}
    spread = {f"omega_{name}": 0.3 for name in typical} | {"omega_v0": 0.8}
    errors = {"prodrug_proportional": 0.15, "active_proportional": 0.15, "viral_load_additive": 0.3}
    scenario = builtin_scenario("1").model_dump(exclude_unset=True) | {
        "name": "antiviral",
        "covariates": {"weight_kg": {"distribution": "lognormal", "median": 75, "sd_log": 0.2}},
        "pkpd": _ANTIVIRAL | {"values": typical | spread | errors},
        "conduct": {"first_dose_within_h": 6},
    }
    protocol = default_protocol(builtin_scenario("1")).model_dump(exclude_unset=True)
    protocol["pkpd"] = _ANTIVIRAL | {"initial": {name: 1.3 * value for name, value in typical.items()}}
    protocol["enrolment"] |= {"maximum": patients, "interim_every": patients}
    return Protocol.model_validate(protocol), Scenario.model_validate(scenario)


_PIECES = (
    *("d/dt(", "x", "y", "k", "t", "f(", "alag(", "(0)", "exp(", "log(", "min(", "sqrt", "(", ")", ")", ",", "=", "="),
    *("<-", "+", "-", "*", "/", "^", "**", "0", "1", "2.5", "1e308", "1e-400", ".", "\n", "\n", ";", "#", " ", "\t"),
    *("\r", "\0", "é", "\u202e", "\ud800", "٣", "'", '"', "__import__('os')", "lambda:", "[", "{", "\\", "%s", "@"),
)


def fuzzed_text(rng: random.Random) -> str:
    """Either a jumble of pieces, or a library model with a few cuts and insertions."""
    if rng.random() < 0.3:
        return "".join(rng.choices(_PIECES, k=rng.randrange(25)))
    text = rng.choice(list(LIBRARY.values())).equations
    for _ in range(rng.randrange(1, 4)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(("", *_PIECES)) + text[at + rng.choice((0, 0, 1, 2, 9)) :]
    return text


def is_accepted(text: str) -> bool:
    """Whether the text parses. A refusal must name one of its lines, in printable words."""
    try:
        parse(text)
    except EquationError as error:
        assert 1 <= error.line <= text.count("\n") + 1 and str(error).isprintable(), (text, error)
        return False
    return True


def random_expression(rng: random.Random, values, depth=4) -> tuple[str, float]:
    """An expression with only the brackets that it needs, and its value, which is worked out here."""

    def product(depth):
        text, value = factor(depth)
        for _ in range(rng.randrange(2)):
            other, number = factor(depth)
            divide = abs(number) > 0.1 and rng.random() < 0.5
            text, value = f"{text} {'/' if divide else '*'} {other}", value / number if divide else value * number
        return text, value

    def factor(depth):
        kind = rng.randrange(8 if depth else 3)
        name = rng.choice(list(values))
        if kind < 3:
            number = round(rng.uniform(0.2, 3), 2)
            return ((name, values[name]), (str(number), number), (f"-{name}^2", -(values[name] ** 2)))[kind]
        text, value = random_expression(rng, values, depth - 1)
        return (
            (f"({text})", value),
            (f"min({text}, {name})", min(value, values[name])),
            (f"exp(max(-2, min({text}, 2)))", math.exp(max(-2, min(value, 2)))),
            (f"log(1 + sqrt(1 + ({text})**2))", math.log(1 + math.hypot(1, value))),
            (f"(1 + ({text})^2)^-{name}^0.5", (1 + value**2) ** -(values[name] ** 0.5)),
        )[kind - 3]

    text, value = product(depth)
    for _ in range(rng.randrange(3)):
        sign, (other, number) = rng.choice((1, -1)), product(depth)
        text, value = f"{text} {'+' if sign > 0 else '-'} {other}", value + sign * number
    return text, value
