"""The paper's model in equations against the built-in one, and the time to compile a new model."""

import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from benchmarks.baseline import nuts_baseline_seconds
from benchmarks.tables import conclude, print_table
from models.effort import Effort
from models.pkpd.fit import fit
from models.pkpd.structural.integrator import program_of
from models.pkpd.structural.language import MOST_STATES
from rules.analysis.evidence import Options
from rules.analysis.run import analyse
from rules.analysis.subjects import subjects
from rules.follow_up import courses
from rules.schedule import Kind
from tests.support.pkpd_equations import shipped_trial, wide_population
from tests.support.pkpd_library import CASES, model_of

MOST_TIMES_BUILT_IN, MOST_BASELINES = 3.0, 10.0
# A quick fit lasts some hundredths of a second, so one timing of it is mostly noise.
ROUNDS = {Effort.FULL: 3, Effort.QUICK: 15}


def in_turns(works: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """Return each work's median CPU time. They take turns, so that load falls on all alike, after one untimed round."""
    seconds = []
    for _ in range(1 + rounds):
        for work in works:
            started = time.process_time()
            work()
            seconds.append(time.process_time() - started)
    return np.median(np.reshape(seconds, (-1, len(works)))[1:], axis=0).tolist()


def warm_costs() -> list[str]:
    rows, misses = [], []
    for name in ("toxic-arms", "weak-effect", "saturable"):
        folder, data, rewritten = shipped_trial(name)
        patients, both = subjects(rewritten, courses(rewritten, data)), (folder.protocol, rewritten)
        works = {
            (f"Fit, {effort} effort", effort): [
                partial(fit, protocol.pkpd.model, patients, protocol.pkpd.initial, 1, effort) for protocol in both
            ]
            for effort in Effort
        }
        works["A simulated trial's analysis", Effort.QUICK] = [
            partial(analyse, protocol, data, folder.history, Kind.INTERIM, 1, Options.bare()) for protocol in both
        ]
        for (what, effort), pair in works.items():
            built_in, written = in_turns(pair, ROUNDS[effort])
            ratio = written / built_in
            rows.append([name, what, f"{built_in:.3f}", f"{written:.3f}", f"{ratio:.1f}"])
            misses += [f"{what} of {name} costs {ratio:.1f} times the built-in"] * (ratio > MOST_TIMES_BUILT_IN)
    print_table("The paper's model, warm", ["Trial", "Work", "Built in, s", "In equations, s", "Ratio"], rows)
    return misses


def densest_model():
    """The most states that are allowed, each of which depends on all the others."""
    states = [f"x{k}" for k in range(MOST_STATES)]
    lines = [f"y = {' + '.join(states)}", *(f"d/dt({x}) = a * y / (b + y + {x}^c) - {x}" for x in states)]
    return model_of("\n".join(lines), {"y": "additive"}, {"a": 1.0, "b": 1.0, "c": 1.5})


def compile_times() -> list[str]:
    models = {name: case.model for name, case in CASES.items()}
    models |= {
        "25 parameters, 8 states": wide_population().model,
        f"{MOST_STATES} states, all coupled": densest_model(),
    }
    rows, baseline_s = [], nuts_baseline_seconds()
    for name, model in models.items():
        started = time.process_time()
        program_of(model.structure, Effort.FULL, with_auc=False)
        seconds = time.process_time() - started
        rows.append([name, f"{seconds:.2f}", seconds / baseline_s])
    print_table("Compiling a new model", ["Model", "CPU s", "NUTS baselines"], rows)
    return [f"{name} compiles in {ratio:.1f} baselines" for name, _, ratio in rows if ratio > MOST_BASELINES]


if __name__ == "__main__":
    conclude([*warm_costs(), *compile_times()])
