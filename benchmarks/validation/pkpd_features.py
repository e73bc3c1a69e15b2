"""Bias and coverage under each error model and kind of record, on data simulated here from the closed form."""

import sys
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import truncnorm

from benchmarks.tables import conclude, print_table
from models.effort import Effort
from models.pkpd.data import Dosing, Observations, Reset, Subject
from models.pkpd.fit import fit
from models.pkpd.specification import PopulationModel, Structure

TRIALS, PATIENTS = 200, 40
MOST_BIAS, LEAST_COVERAGE = 5.0, 88.0
TYPICAL, OMEGA, ERROR = {"ka": 1.5, "cl": 5.0, "v": 50.0}, 0.3, 0.2
DOSE_MG, ADDITIVE_MG_L, SAMPLING_H = 100.0, 0.05, np.array([0.4, 1, 2, 4, 8, 11, 18])
PROPORTIONAL, LOGNORMAL = PopulationModel(Structure(), "proportional"), PopulationModel(Structure(), "lognormal")


@dataclass(frozen=True)
class Feature:
    """`shown` is the value that the feature bears on most. The other fields change how the data arise."""

    name: str
    model: PopulationModel
    shown: tuple[str, float]
    ceiling: float = np.inf
    floor: float = -np.inf
    interval_h: float = np.inf
    omega_f: float = 0.0
    lag_h: float = 0.0
    trials: int = TRIALS


FEATURES = (
    Feature("Log-normal error", LOGNORMAL, ("pk_additive", ERROR)),
    Feature("Student residuals", replace(LOGNORMAL, residuals="student"), ("pk_additive", ERROR)),
    Feature("Censored above 1.4 mg/L", PROPORTIONAL, ("pk_proportional", ERROR), ceiling=1.4),
    Feature("Truncated below 0.4 mg/L", PROPORTIONAL, ("pk_proportional", ERROR), floor=0.4),
    Feature("Steady state", PROPORTIONAL, ("pk_proportional", ERROR), interval_h=24),
    Feature(
        "Bioavailability",
        replace(PROPORTIONAL, structure=Structure(bioavailability=True)),
        ("omega_f", 0.4),
        omega_f=0.4,
    ),
    Feature(
        "A lag with no variability",
        PopulationModel(Structure(lag=True), "additive", no_variability=("tlag",)),
        ("tlag", 0.4),
        lag_h=0.4,
        trials=TRIALS // 2,
    ),
)


def simulated(feature: Feature, number: int, rng: np.random.Generator) -> Subject:
    ka, cl, v = np.array(list(TYPICAL.values())) * np.exp(OMEGA * rng.standard_normal(3))
    time_h = SAMPLING_H * np.exp(rng.uniform(-0.25, 0.25, len(SAMPLING_H)))
    rates = np.array([[cl / v], [ka]])
    terms = np.exp(-rates * np.maximum(time_h - feature.lag_h, 0)) / (1 - np.exp(-rates * feature.interval_h))
    true = np.exp(feature.omega_f * rng.standard_normal()) * DOSE_MG * ka / (v * ka - cl) * (terms[0] - terms[1])
    z = rng.standard_t(4, len(true)) if feature.model.residuals == "student" else rng.standard_normal(len(true))
    if feature.floor > -np.inf:
        z = truncnorm.rvs((feature.floor / true - 1) / ERROR, np.inf, random_state=rng)
    by_error = {"lognormal": true * np.exp(ERROR * z), "additive": true + ADDITIVE_MG_L * z}
    value = by_error.get(feature.model.errors["pk"], true * (1 + ERROR * z))
    above, floor = value > feature.ceiling, np.full(len(value), feature.floor)
    samples = Observations(time_h, np.minimum(value, feature.ceiling), above, floor, None, above, truncated=True)
    resets = (Reset(0.0, feature.interval_h, DOSE_MG),) if feature.interval_h < np.inf else ()
    return Subject(f"{number:03}", Dosing(np.zeros(1), np.array([DOSE_MG]), resets=resets), samples)


def main(most_trials: int = TRIALS) -> None:
    rows, misses = [], []
    for feature in FEATURES:
        truth = dict([("cl", TYPICAL["cl"]), ("v", TYPICAL["v"]), ("omega_cl", OMEGA), feature.shown])
        found, converged, trials = [], 0, min(feature.trials, most_trials)
        for seed in range(trials):
            rng = np.random.default_rng(seed)
            subjects = [simulated(feature, number, rng) for number in range(PATIENTS)]
            summary = fit(feature.model, subjects, None, seed, Effort.QUICK, likelihood=False).summary
            found.append([(one.estimate, one.lower, one.upper) for one in map(summary.parameters.__getitem__, truth)])
            converged += summary.converged
        estimate, lower, upper = np.array(found, dtype=float).transpose(2, 0, 1)
        true = np.array(list(truth.values()))
        bias, coverage = (
            100 * (estimate / true - 1).mean(axis=0),
            100 * ((lower <= true) & (true <= upper)).mean(axis=0),
        )
        cells = [f"{one:+.1f} ({covered:.0f})" for one, covered in zip(bias, coverage, strict=True)]
        rows.append([feature.name, f"{converged} of {trials}", *cells[:3], f"`{feature.shown[0]}` {cells[3]}"])
        if np.abs(bias).max() > MOST_BIAS or coverage.min() < LEAST_COVERAGE:
            misses.append(f"{feature.name}: {', '.join(cells)}")
    title = f"Trials of {PATIENTS} patients at quick effort: bias (coverage), %"
    print_table(title, ["Data and model", "Converged", "cl", "v", "omega_cl", "Also"], rows)
    conclude(misses)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
