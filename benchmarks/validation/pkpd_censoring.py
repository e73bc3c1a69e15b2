"""Bias when a third of the concentrations are below the limit of quantification, and when they are handled wrongly."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from benchmarks.tables import conclude, print_table
from models.effort import Effort
from models.pkpd.data import Observations
from models.pkpd.fit import fit
from models.pkpd.population import Population
from models.pkpd.specification import PopulationModel, Structure
from tests.support.pkpd_cohorts import paper_population, poor_initial, simulate_subjects

TRIALS, PATIENTS, MOST_BIAS = 200, 60, 3.0
NAMES = ("cl", "v", "ka", "omega_cl")
HANDLINGS: dict[str, Callable[[Observations], Observations]] = {
    "Censored (what the fit does)": lambda pk: pk,
    "Dropped": lambda pk: Observations(pk.time_h[~pk.censored], pk.value[~pk.censored], pk.censored[~pk.censored]),
    "Taken as the limit": lambda pk: replace(pk, censored=np.zeros_like(pk.censored)),
}


def main() -> None:
    model = PopulationModel(Structure(), "proportional")
    population = Population(model, paper_population().values)
    pilot = simulate_subjects(population, 3000, np.random.default_rng(0))
    lloq = float(np.quantile([subject.pk.value for subject in pilot], 1 / 3))
    trials = [
        simulate_subjects(population, PATIENTS, np.random.default_rng([1, k]), pk_lloq=lloq) for k in range(TRIALS)
    ]
    share = np.mean([subject.pk.censored for trial in trials for subject in trial])
    truth = np.array([population.values[name] for name in NAMES])

    rows, biases = [], []
    for handling, handled in HANDLINGS.items():
        found = []
        for seed, trial in enumerate(trials):
            subjects = [replace(subject, pk=handled(subject.pk)) for subject in trial]
            fitted = fit(model, subjects, poor_initial(model), seed, Effort.QUICK, likelihood=False).summary.parameters
            found.append([(fitted[name].estimate, fitted[name].lower, fitted[name].upper) for name in NAMES])
        estimate, lower, upper = np.array(found, dtype=float).transpose(2, 0, 1)
        error, covered = 100 * (estimate / truth - 1), 100 * ((lower <= truth) & (truth <= upper)).mean(axis=0)
        biases.append(error[:, 0].mean())
        cells = zip(error.mean(axis=0), error.std(axis=0) / np.sqrt(TRIALS), covered, strict=True)
        rows.append([handling, *(f"{bias:+.1f} ± {mcse:.1f} ({coverage:.0f})" for bias, mcse, coverage in cells)])
    title = f"{TRIALS} trials of {PATIENTS} patients, {share:.0%} of samples below {lloq:.2f} mg/L: bias (coverage), %"
    print_table(title, ["Samples below the limit", *NAMES], rows)
    conclude([f"CL is biased by {biases[0]:.1f}%"] * bool(abs(biases[0]) >= MOST_BIAS))


if __name__ == "__main__":
    main()
