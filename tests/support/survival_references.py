"""The Weibull likelihood by outside means: R's fit of the lung cancer data, and SciPy's adaptive integration."""

import csv
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.integrate import quad
from scipy.optimize import minimize

from models.arrays import Array
from models.efficacy import EfficacyData, log_likelihood, time_grid
from models.effort import Effort


@dataclass(frozen=True)
class WeibullFit:
    """A Weibull fit as R's survreg reports it: the intercept is log λ, and sigma is 1/ν."""

    intercept: float
    sigma: float
    log_likelihood: float


def lung(shared: Path) -> tuple[EfficacyData, WeibullFit]:
    """The data, with days in place of hours and deaths in place of discharges, and R's intercept-only fit."""
    public = shared / "data" / "public"
    rows = list(csv.DictReader((public / "survival" / "lung.csv").read_text().splitlines()))
    days, died = np.array([float(row["time"]) for row in rows]), np.array([row["status"] == "2" for row in rows])
    grid = time_grid(days.max())
    data = EfficacyData(grid, np.zeros((len(days), len(grid.nodes_h))), days, died, np.zeros(len(days)))
    fit = json.loads((public / "references.json").read_text())["files"]["survival/lung.csv"]["fits"][0]
    return data, WeibullFit(fit["estimates"]["intercept"]["value"], fit["estimates"]["sigma"]["value"], fit["loglik"])


def likelihood_peak(data: EfficacyData) -> WeibullFit:
    found = minimize(
        lambda x: -log_likelihood(data, np.exp(x[0]), np.exp(-x[1]), 0.0),
        [4.0, 0.5],
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-11},
    )
    return WeibullFit(float(found.x[0]), float(np.exp(found.x[1])), -float(found.fun))


def gap_to_direct_integration(follow_up_h: float, effort: Effort, shape: float, beta: float) -> float:
    """The error of the log likelihood of 30 patients, as a share of their summed cumulative hazard.

    Their covariate is like the biomarker's under daily doses: it rises over some hours, and then swings with the day.
    """
    rng, scale_h = np.random.default_rng(1), 1.3 * follow_up_h
    size, exit_h, discharged = rng.uniform(0, 1.5, 30), rng.uniform(0, follow_up_h, 30), rng.random(30) < 0.6

    def z(time_h: Array | float, size: Array | float) -> Array:
        return size * (1 - np.exp(-time_h / 5)) * (1 + 0.3 * np.sin(2 * np.pi * time_h / 24))

    def hazard(time_h: Array | float, size: Array | float) -> Array:
        return shape / scale_h * (time_h / scale_h) ** (shape - 1) * np.exp(beta * z(time_h, size))

    cumulative = sum(quad(hazard, 0, end, args=(s,), limit=1000)[0] for end, s in zip(exit_h, size, strict=True))
    direct = np.log(hazard(exit_h, size))[discharged].sum() - cumulative
    grid = time_grid(follow_up_h, effort)
    data = EfficacyData(grid, z(grid.nodes_h, size[:, None]), exit_h, discharged, z(exit_h, size))
    return abs(log_likelihood(data, scale_h, shape, beta) - direct) / cumulative
