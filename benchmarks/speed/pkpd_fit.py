"""The population fit against R's nlme in the same run, and how its time and memory grow with the patients."""

import io
import shutil
import subprocess
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.tables import conclude, print_table
from models.effort import Effort
from models.pkpd.fit import fit
from tests.support.pkpd_cohorts import paper_population, poor_initial, simulate_subjects
from tests.support.pkpd_public import ORAL, PUBLIC, THEOPHYLLINE, PublicFit

REPEATS, MOST_TIMES_NLME, MOST_GROWTH = 5, 2.0, 12.0
# The target is against nlme's default. Its users often loosen this, so that time is shown too.
NLME_DEFAULT_TOLERANCE, NLME_LOOSE_TOLERANCE = 0.001, 0.1
# nlme is given starting values near the answer, since it finds none of its own for a mixed model.
NLME = """
library(nlme)
arguments <- commandArgs(TRUE)
samples <- read.csv(arguments[1])
weights <- if (arguments[2] == "proportional") varPower(fixed = 1) else NULL
fit <- function() nlme(
  DV ~ DOSE * exp(lka - lv) / (exp(lka) - exp(lcl - lv)) * (exp(-exp(lcl - lv) * TIME) - exp(-exp(lka) * TIME)),
  data = samples, fixed = lka + lcl + lv ~ 1, random = pdDiag(lka + lcl + lv ~ 1), groups = ~ID,
  start = log(as.numeric(arguments[3:5])), weights = weights, control = nlmeControl(pnlsTol = as.numeric(arguments[7])))
clearance <- exp(fixef(fit())[["lcl"]])
seconds <- replicate(as.integer(arguments[6]), sum(system.time(fit())[1:2]))
cat(median(seconds), clearance)
"""


def cpu_seconds(work: Callable[[], object], repeats: int = REPEATS) -> float:
    """Return the median CPU time of a fit, once the compiled code is loaded."""
    seconds = []
    for _ in range(repeats + 1):
        started = time.process_time()
        work()
        seconds.append(time.process_time() - started)
    return float(np.median(seconds[1:]))


def nlme_fit(case: PublicFit, single_dose: bool, tolerance: float) -> tuple[float, float]:
    """nlme's seconds, and its clearance."""
    table = pd.read_csv(io.BytesIO(case.content(single_dose)))
    table["DOSE"] = table.groupby("ID").AMT.transform("max")
    start = [f"{case.published()[name][0]:.1g}" for name in ("ka", "cl", "v")]
    with tempfile.TemporaryDirectory() as folder:
        table[table.EVID == 0].to_csv(samples := Path(folder) / "samples.csv", index=False)
        (script := Path(folder) / "fit.R").write_text(NLME)
        command = ["Rscript", str(script), str(samples), case.model.pk_error, *start, str(REPEATS), str(tolerance)]
        seconds, clearance = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    return float(seconds), float(clearance)


def against_nlme() -> list[str]:
    if not (PUBLIC.is_dir() and shutil.which("Rscript")):
        print("Skipped the comparison with nlme: it needs R and the public data sets in ../shared/data/public.")
        return []
    rows, misses = [], []
    for label, case, single_dose in (("Theophylline", THEOPHYLLINE, False), ("Oral_1CPT, single dose", ORAL, True)):
        work = partial(fit, case.model, case.subjects(single_dose), None, 1)
        ours, (theirs, their_clearance) = cpu_seconds(work), nlme_fit(case, single_dose, NLME_DEFAULT_TOLERANCE)
        hurried, _ = nlme_fit(case, single_dose, NLME_LOOSE_TOLERANCE)
        clearances = f"{work().population.values['cl']:.3f} / {their_clearance:.3f}"
        rows.append([label, f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs:.2f}", f"{hurried:.3f}", clearances])
        misses += [f"{label} takes {ours / theirs:.1f} times as long as in nlme"] * (ours > MOST_TIMES_NLME * theirs)
    header = ["Data", "Here, s", "nlme, s", "Ratio", f"nlme with pnlsTol = {NLME_LOOSE_TOLERANCE}, s", "CL here / nlme"]
    print_table("A fit with default settings, standard errors and likelihood", header, rows)
    return misses


def peak_megabytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def growth() -> list[str]:
    population, rows, misses = paper_population(), [], []
    for effort in Effort:
        costs = []
        for patients in (60, 600):
            subjects = simulate_subjects(population, patients, np.random.default_rng(1))
            work = partial(fit, population.model, subjects, poor_initial(population.model), 1, effort)
            costs.append((cpu_seconds(work, repeats=3), peak_megabytes(work)))
        for what, few, many in zip(("time, s", "peak memory, MB"), *costs, strict=True):
            rows.append([f"{effort.capitalize()} effort, {what}", f"{few:.3g}", f"{many:.3g}", f"{many / few:.1f}"])
            misses += [f"at {effort} effort, {what} grows {many / few:.1f} times"] * (many > MOST_GROWTH * few)
    print_table("A joint PK/PD fit of scenario 1", ["Cost", "60 patients", "600 patients", "Ratio"], rows)
    return misses


if __name__ == "__main__":
    conclude([*against_nlme(), *growth()])
