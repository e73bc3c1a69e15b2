"""Reference cases that compare the three models' likelihoods with their formulas, written again with SciPy."""

from collections.abc import Iterator

import numpy as np
from scipy.integrate import simpson
from scipy.optimize import minimize
from scipy.stats import norm, weibull_min

from app.operations.qualification.reference import Reference, near
from models.arrays import Array
from models.distributions import Normal
from models.efficacy import EfficacyData, log_likelihood, time_grid
from models.pkpd.data import Dosing, Observations, Subject
from models.pkpd.fit import fit
from models.pkpd.specification import PopulationModel, Structure
from models.toxicity import TactPkPriors, ToxicityData, ToxicityProblem, toxicity_by_quadrature
from reports.qualification import Check


def _population() -> Iterator[Check]:
    dose_mg, lloq, time_h, patients = 200.0, 0.15, np.array([1.0, 4.0, 10.0, 20.0]), 24
    z = norm.ppf((np.arange(patients) + 0.5) / patients)
    noise = np.sqrt(2) * np.sin(np.arange(1, 4 * patients + 1) ** 2).reshape(patients, 4)

    def concentration(cl: Array, v: float) -> Array:
        return dose_mg / v * np.exp(-cl[:, None] / v * time_h)

    measured = concentration(12 * np.exp(0.3 * z), 80) * (1 + 0.15 * noise)
    censored, eta = measured < lloq, np.linspace(-7, 7, 561)

    def minus_2_log_likelihood(log_values: Array) -> float:
        cl, v, omega, proportional = np.exp(log_values)
        f = np.maximum(concentration(cl * np.exp(omega * eta), v), 1e-30)[:, None]
        terms = np.where(censored, norm.logcdf(lloq, f, proportional * f), norm.logpdf(measured, f, proportional * f))
        return -2 * np.log(simpson(np.exp(terms.sum(axis=2).T) * norm.pdf(eta), x=eta)).sum()

    dosing = Dosing(np.zeros(1), np.array([dose_mg]), np.zeros(1))
    samples = (Observations(time_h, np.maximum(row, lloq), row < lloq) for row in measured)
    subjects = [Subject(str(number), dosing, pk) for number, pk in enumerate(samples)]
    found = fit(PopulationModel(Structure("bolus"), "proportional", no_variability=("v",)), subjects, None, 1).summary
    best = minimize(minus_2_log_likelihood, np.log([12, 80, 0.3, 0.15]))
    tolerances = {"cl": 0.01, "v": 0.01, "omega_cl": 0.05, "pk_proportional": 0.03}
    for (name, relative), value in zip(tolerances.items(), np.exp(best.x), strict=True):
        yield near(name, value, found.parameters[name].estimate, relative * value)
    yield Check(quantity="-2 log L", expected=float(best.fun), actual=found.minus_2_log_likelihood, tolerance=0.3)


def _toxicity() -> Iterator[Check]:
    """Check the toxicity likelihood on intervals of one and two days, with six events in the first and five in the
    second.
    """
    auc, reference = np.linspace(0.3, 1.8, 30)[:, None] * [10.0, 25.0], np.array([10.0, 25.0])
    event = np.full(30, -1)
    event[[9, 17, 22, 25, 28, 29]], event[[4, 13, 19, 24, 27]] = 0, 1
    survived_days = np.column_stack([event != 0, 2.0 * (event == -1)])
    priors = TactPkPriors(Normal(-2.25, 1.5), Normal(0, 1), Normal(-3.11, 2))
    data = ToxicityData(np.array([1.0, 2.0]), auc, survived_days, event, reference)
    found = toxicity_by_quadrature(ToxicityProblem(data, priors, reference[None, None], 0.25, 0.4))

    def likelihood(hazard: Array, had_event: Array) -> Array:
        return np.where(had_event, -np.expm1(-hazard), np.exp(-hazard)).prod(axis=-1)

    # Cells' edges fall on the acute limit, so that the midpoint rule is as good for the tail as for the mean.
    alpha0 = np.log(-np.log(1 - 0.25)) + 0.02 * (np.arange(-400, 150) + 0.5)
    log_alpha1, alpha2 = np.linspace(-6, 3, 181)[:, None], np.linspace(-10, 1, 221)
    first_hazard = np.exp(alpha0[:, None] + np.exp(log_alpha1)[..., None] * np.log(auc[:, 0] / 10))
    first = (likelihood(first_hazard, event == 0) * norm.pdf(alpha0, -2.25, 1.5) * norm.pdf(log_alpha1)).sum(axis=0)
    later_hazard = 2 * np.exp(alpha2)[:, None] * (2 * auc[:, 1] / (auc[:, 1] + 25))[event != 0]
    later = likelihood(later_hazard, event[event != 0] == 1) * norm.pdf(alpha2, -3.11, 2)
    first, later = first / first.sum(), later / later.sum()
    acute, (regimen,) = -np.expm1(-np.exp(alpha0)), found.regimens
    cumulative = 1 - (first @ (1 - acute)) * (later @ np.exp(-2 * np.exp(alpha2)))
    yield near("Mean of alpha0", first @ alpha0, found.parameters["alpha0"].mean, 0.005)
    yield near("Mean of alpha2", later @ alpha2, found.parameters["alpha2"].mean, 0.005)
    yield near("Acute toxicity", first @ acute, regimen.acute.mean, 0.001)
    yield near("Cumulative toxicity", cumulative, regimen.cumulative.mean, 0.001)
    yield near("P(acute overdose)", first @ (acute >= 0.25), regimen.p_acute_overdose, 0.005)


def _discharge() -> Iterator[Check]:
    grid, exit_h = time_grid(144.0), np.minimum(np.linspace(7, 190, 20), 144)
    discharged, z = (exit_h < 144) & (np.arange(20) % 4 > 0), np.resize([0.0, 0.4, 0.8], 20)
    data = EfficacyData(grid, np.outer(z, np.ones_like(grid.nodes_h)), exit_h, discharged, z)
    for scale_h, shape, beta in ((190.0, 1.3, 0.8), (60.0, 0.7, -0.5), (120.0, 3.0, 0.0)):
        weibull = weibull_min(shape, scale=scale_h * np.exp(-beta * z / shape))
        expected = np.where(discharged, weibull.logpdf(exit_h), weibull.logsf(exit_h)).sum()
        name = f"log L at scale {scale_h:g} h, shape {shape:g}, beta {beta:g}"
        yield near(name, expected, log_likelihood(data, scale_h, shape, beta), 1e-6)


REFERENCES = (
    Reference(
        "SAEM against direct maximum likelihood",
        "24 patients with a bolus, a random clearance and censored samples. SciPy integrates the likelihood by "
        "Simpson's rule, and maximises it by BFGS.",
        _population,
    ),
    Reference(
        "The toxicity posterior against a dense grid",
        "30 patients and 11 events. The likelihood and SciPy's normal priors are summed over 99,550 points for the "
        "first interval, and 221 for the second.",
        _toxicity,
    ),
    Reference(
        "The discharge likelihood against SciPy",
        "With a constant covariate the model is a Weibull distribution, so scipy.stats.weibull_min gives the "
        "likelihood of 20 patients, some censored.",
        _discharge,
    ),
)
