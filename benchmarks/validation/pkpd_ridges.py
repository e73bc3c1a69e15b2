"""Why intervals for kin, kout, Vmax and Km can fail to cover: the same simulated data, fitted in three ways.

The plain SAEM here is the textbook one, from the paper's initial values: one chain, random walks on one parameter at a
time, the closed-form maximisation step, and Louis's formula from the chain's own variance. It is not Monolix, which the
paper used, so it can show that a cause is sufficient but not that it was the paper's.
"""

import json
from dataclasses import replace

import numpy as np

from benchmarks.tables import conclude, print_table
from models.arrays import Array
from models.effort import Effort
from models.pkpd.data import Subject
from models.pkpd.fit import fit
from models.pkpd.saem.fit_data import prepare_fit_data
from models.pkpd.saem.likelihood import log_likelihoods
from models.pkpd.saem.multistart import maximise
from models.pkpd.saem.parameter_vector import ParameterLayout
from models.pkpd.saem.uncertainty import Uncertainty
from models.pkpd.simd.vector import WIDTH
from models.pkpd.specification import Elimination, PopulationModel
from tests.support.folders import study_folder
from tests.support.pkpd_cohorts import paper_population, poor_initial, simulate_subjects

TRIALS, PATIENTS = 40, 60
EXPLORING, SMOOTHING, SLOWEST_COOLING = 300, 200, 0.97
RESIDUAL_SD = 0.2
METHODS = ("Plain SAEM", "This SAEM, without the skew term", "This SAEM")
SHOWN: dict[Elimination, tuple[str, ...]] = {"linear": ("cl", "kin", "kout"), "michaelis_menten": ("vmax", "km")}


def plain_saem(model: PopulationModel, subjects: list[Subject], rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """The log typical values, their standard errors, and the ωs. The residual SD is annealed from 1 to its truth."""
    study, mean = prepare_fit_data(model, subjects, Effort.QUICK).study, np.log(list(poor_initial(model).values()))
    n, p = len(subjects), len(mean)
    phi, variance, walk = np.tile(mean, (n, 1)), np.ones(p), np.full(p, 0.5)
    first, second = phi.copy(), phi[:, :, None] * phi[:, None]

    def log_posterior(phi: Array, error: Array) -> Array:
        lanes = np.repeat(phi[:, None, :, None], WIDTH, axis=3)
        return log_likelihoods(study, error, lanes)[:, 0, 0] - 0.5 * (phi - mean) ** 2 @ (1 / variance)

    for k in range(EXPLORING + SMOOTHING):
        error = np.array([[0, max(RESIDUAL_SD, SLOWEST_COOLING ** (k / 2))]] * 2)
        current = log_posterior(phi, error)
        for column in range(p):
            proposal = phi.copy()
            proposal[:, column] += walk[column] * rng.standard_normal(n)
            proposed = log_posterior(proposal, error)
            accepted = proposed - current > -rng.standard_exponential(n)
            phi[accepted], current[accepted] = proposal[accepted], proposed[accepted]
            walk[column] *= 1 + 0.4 * (accepted.mean() - 0.4)
        gamma = 1 / max(k - EXPLORING + 1, 1)
        first += gamma * (phi - first)
        second += gamma * (phi[:, :, None] * phi[:, None] - second)
        mean = first.mean(axis=0)
        least = SLOWEST_COOLING * variance if k < EXPLORING / 2 else 1e-4
        variance = np.maximum(second.mean(axis=0).diagonal() - mean**2, least)

    missing = (second - first[:, :, None] * first[:, None]).sum(axis=0) / np.outer(variance, variance)
    return mean, np.sqrt(np.abs(np.linalg.inv(np.diag(n / variance) - missing).diagonal())), np.sqrt(variance)


def one_trial(elimination: Elimination, seed: int) -> dict[str, list[list[float]]]:
    """Fit one trial by each method, and return the log estimates, their standard errors and -2 log-likelihood."""
    population, rng = paper_population(elimination), np.random.default_rng([7, seed])
    model, names = population.model, population.model.structure.parameters
    subjects = simulate_subjects(population, PATIENTS, rng)

    def minus_2_log_likelihood(values: dict[str, float]) -> list[float]:
        held = replace(model, fixed=values | dict.fromkeys(model.error_terms, RESIDUAL_SD))
        return [fit(held, subjects, None, seed, Effort.QUICK).summary.minus_2_log_likelihood or np.inf]

    mean, se, omega = plain_saem(model, subjects, rng)
    values = dict(zip([*names, *(f"omega_{name}" for name in names)], [*np.exp(mean), *omega], strict=True))
    found = {METHODS[0]: [mean.tolist(), se.tolist(), minus_2_log_likelihood(values)]}

    data = prepare_fit_data(model, subjects, Effort.QUICK)
    layout = ParameterLayout(model, data)
    run = maximise(layout, data, poor_initial(model), Effort.QUICK, rng).run
    at_maximum = minus_2_log_likelihood(layout.decode(run.theta))
    for method, information in zip(
        METHODS[1:], (run.chains.information(0 * run.chains.skew), run.information), strict=True
    ):
        fitted = Uncertainty(layout, run.theta, information).estimates()
        relative_se = [(fitted[name].se or np.inf) / fitted[name].estimate for name in names]
        found[method] = [run.theta[layout.typical].tolist(), relative_se, at_maximum]
    return found


def trials_of(elimination: Elimination) -> list[dict[str, list[list[float]]]]:
    path = study_folder("pkpd_ridges") / f"{elimination}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    trials = json.loads(path.read_text()) if path.exists() else []
    for seed in range(len(trials), TRIALS):
        trials.append(one_trial(elimination, seed))
        path.write_text(json.dumps(trials))
    return trials


def main() -> None:
    rows, misses = [], []
    for elimination, shown in SHOWN.items():
        population, trials = paper_population(elimination), trials_of(elimination)
        for name in shown:
            column = population.model.structure.parameters.index(name)
            for method in METHODS:
                estimate, se = np.array([[part[column] for part in trial[method][:2]] for trial in trials]).T
                error = estimate - np.log(population.values[name])
                excess = np.median([trial[method][2][0] - trial[METHODS[-1]][2][0] for trial in trials])
                bias, covered = np.expm1(error).mean(), (np.abs(error) < 1.96 * se).mean()
                spread = f"{np.median(se):.3f}", f"{np.sqrt(np.mean(error**2)):.3f}"
                rows.append([name, method, f"{bias:+.0%}", *spread, f"{covered:.0%}", f"{excess:.1f}"])
                misses += [f"{method} found a higher likelihood than this SAEM"] * bool(excess < -1)
    header = ["Value", "Method", "Bias", "Median SE (log)", "RMS error (log)", "Coverage", "Median excess -2LL"]
    print_table(f"{TRIALS} data sets of {PATIENTS} patients", header, rows)
    conclude(misses)


if __name__ == "__main__":
    main()
