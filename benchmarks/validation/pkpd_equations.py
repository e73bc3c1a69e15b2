"""Models in equations: the library against SciPy and against its own simulated data, the paper's model against the
built-in one, and a fuzz run of the parser.
"""

import random
import time

import numpy as np

from benchmarks.tables import conclude, print_table
from models.effort import Effort
from models.pkpd.fit import fit
from models.pkpd.structural.language import parse
from models.pkpd.structural.library import LIBRARY
from models.pkpd.structural.systems import Declaration, system_of
from rules.analysis.evidence import Options
from rules.analysis.run import analyse
from rules.schedule import Kind
from tests.support import pkpd_equations as examples
from tests.support.pkpd_library import CASES

SOLVED_PATIENTS, LARGEST_ERROR = 200, 1e-3
STUDIES, FITTED_PATIENTS, LARGEST_BIAS, LEAST_COVERAGE = 10, 48, 0.1, 0.85
TEXTS, SLOWEST_PARSE_S = 100_000, 0.5


def against_scipy() -> list[str]:
    errors = {name: case.largest_error(SOLVED_PATIENTS) for name, case in CASES.items()}
    rows = [[name, f"{error:.3%}"] for name, error in errors.items()]
    print_table(f"The largest error of any output in {SOLVED_PATIENTS} patients", ["Model", "Against LSODA"], rows)
    return [f"{name} is {error:.2%} from SciPy" for name, error in errors.items() if error > LARGEST_ERROR]


def recovery() -> list[str]:
    """Each fit starts 30% above or below the truth. Bias is that of the geometric mean of the estimates."""
    designs = {name: (case.population, case.subjects, LIBRARY[name].initial) for name, case in CASES.items()}
    designs["target-mediated disposition"] = examples.tmdd_population(), examples.tmdd_subjects, examples.TMDD_VALUES
    wide = examples.wide_population()
    designs["25 parameters, 7 outputs"] = wide, examples.wide_subjects, wide.model.parameters
    rows, misses, covered = [], [], []
    for label, (population, subjects, names) in designs.items():
        true = np.array([population.values[name] for name in names])
        initial = dict(zip(names, true * np.resize([0.7, 1.3], len(true)), strict=True))
        fits = [
            fit(population.model, subjects(FITTED_PATIENTS, seed), initial, seed, Effort.QUICK).summary
            for seed in range(STUDIES)
        ]
        found = [[one.parameters[name] for name in names] for one in fits]
        estimate, lower, upper = (
            np.array([[getattr(x, key) for x in row] for row in found], dtype=float)
            for key in ("estimate", "lower", "upper")
        )
        logs, inside = np.log(estimate / true), (lower < true) & (true < upper)
        bias, noise = np.expm1(logs.mean(axis=0)), logs.std(axis=0, ddof=1) / np.sqrt(STUDIES)
        worst, converged = np.abs(bias).argmax(), sum(one.converged for one in fits)
        largest = f"{list(names)[worst]} {bias[worst]:+.1%} (SE {noise[worst]:.1%})"
        rows.append([label, f"{converged} of {STUDIES}", largest, f"{inside.mean():.0%}"])
        misses += [f"{label} is biased"] * bool((np.abs(bias) > np.maximum(LARGEST_BIAS, 3 * noise)).any())
        misses += [f"{label} did not always converge"] * (converged < STUDIES)
        covered += inside.ravel().tolist()
    title = f"Typical values from {STUDIES} simulated studies of {FITTED_PATIENTS} patients, at quick effort"
    print_table(title, ["Model", "Converged", "Largest bias", "95% intervals that cover"], rows)
    return misses + [f"only {np.mean(covered):.0%} of intervals cover"] * bool(np.mean(covered) < LEAST_COVERAGE)


def against_the_built_in() -> list[str]:
    rows, options = [], Options(effort=Effort.FULL, cross_check=False, trust=False, forecast=False, details=False)
    for name in ("toxic-arms", "weak-effect", "saturable"):
        folder, data, rewritten = examples.shipped_trial(name)
        built_in, written = (
            analyse(p, data, folder.history, Kind.INTERIM, 1, options) for p in (folder.protocol, rewritten)
        )
        gap = max(
            abs(getattr(arm, key) - getattr(written.arms[regimen], key))
            for regimen, arm in built_in.experimental_arms.items()
            for key in ("p_superior", "p_acute_overdose", "p_cumulative_overdose")
        )
        rows.append(
            [name, (built_in.decisions, built_in.add_arm) == (written.decisions, written.add_arm), f"{gap:.4f}"]
        )
    print_table("The paper's model in equations", ["Trial", "Same decisions", "Largest gap in a probability"], rows)
    return [f"{name} is decided otherwise in equations" for name, same, _ in rows if not same]


def fuzz() -> list[str]:
    rng, accepted, slowest_s = random.Random(2), 0, 0.0
    oversized = ["a = " + "(" * 10**6, "a = 1" + "+k*t" * 4000, "#\n" * 10**7, "a = k" + "^k" * 5000]
    for text in (*oversized, *(examples.fuzzed_text(rng) for _ in range(TEXTS))):
        started = time.process_time()
        if examples.is_accepted(text):
            accepted, formulas = accepted + 1, parse(text)
            declared = Declaration(text, tuple(formulas.variables), dict.fromkeys(formulas.inputs, 0.5))
            assert declared.problems() or system_of(declared).parameters
        slowest_s = max(slowest_s, time.process_time() - started)
    row = [TEXTS + len(oversized), accepted, f"{1000 * slowest_s:.0f}"]
    print_table("Fuzzed texts, each parsed or refused at a line", ["Texts", "Parsed", "Slowest, ms"], [row])
    return [f"one text took {slowest_s:.1f} s"] * (slowest_s > SLOWEST_PARSE_S)


if __name__ == "__main__":
    conclude([*against_scipy(), *recovery(), *against_the_built_in(), *fuzz()])
