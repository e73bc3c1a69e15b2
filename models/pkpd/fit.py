"""This module fits a population PK/PD (nonlinear mixed-effects) model to patients' doses and samples."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from models.arrays import Array
from models.effort import Effort
from models.pkpd.data import Subject
from models.pkpd.diagnostics import by_analyte
from models.pkpd.population import Population, from_phi
from models.pkpd.results import Estimate, FitDiagnostics, FitSummary
from models.pkpd.saem import convergence
from models.pkpd.saem.algorithm import Saem
from models.pkpd.saem.empirical_bayes import conditional_modes
from models.pkpd.saem.fit_data import FitData, prepare_fit_data
from models.pkpd.saem.multistart import maximise
from models.pkpd.saem.parameter_vector import ParameterLayout
from models.pkpd.saem.runs import SCHEDULES
from models.pkpd.saem.scoring import prior_at
from models.pkpd.saem.starting import guess, normal_units, with_default_spread
from models.pkpd.saem.steady_state import LONGEST_RUN_IN, is_steady, run_in_doses, with_longer_run_in
from models.pkpd.saem.uncertainty import Uncertainty
from models.pkpd.specification import PopulationModel, System, UnsolvableError

_LIKELIHOOD_DRAWS = {Effort.FULL: 2048, Effort.QUICK: 128}
# A normal parameter's unit is taken from its initial value. The fit is repeated if it proves outside these multiples.
_SUITABLE_SIZES, _MOST_CHANGES_OF_UNIT = (0.05, 4.0), 3
_MODE_TOLERANCE = {Effort.FULL: 1e-6, Effort.QUICK: 0.02}


@dataclass(frozen=True)
class _Solution:
    """This keeps a finished SAEM run, so that patients' parameters can be found under any θ near the estimate."""

    subjects: Sequence[Subject]
    data: FitData
    run: Saem
    effort: Effort
    rng: np.random.Generator

    @cached_property
    def uncertainty(self) -> Uncertainty:
        information = self.run.information_for_intervals(SCHEDULES[self.effort].moves, self.rng)
        return Uncertainty(self.run.layout, self.run.theta, information)

    def modes(self, theta: Array) -> Array:
        """Return the empirical Bayes estimate of φ for each patient in the fit, under θ."""
        layout, (centre, covariance) = self.run.layout, self.run.chains.posterior()
        prior, candidates = prior_at(layout, theta), self.run.chains.phi.copy()
        candidates[:, :, 0] = centre
        error, tolerance = layout.error(theta), _MODE_TOLERANCE[self.effort]
        # Where a parameter hardly varies, only its new mean is a fair start.
        tight = prior.covariance.diagonal() < 0.02**2
        candidates[:, tight] = prior.mean[:, tight, None]
        return conditional_modes(self.data.study, error, prior, candidates, covariance, tolerance)

    def at(self, theta: Array, modes: Array) -> tuple[Population, Array]:
        model = self.run.layout.model
        population = Population(model, self.run.layout.decode(self.run.layout.at_references(theta)))
        individual = _typical(population, self.subjects)
        varying = np.ix_(self.data.positions, self.run.layout.varying_rows)
        individual[varying] = from_phi(model, modes * self.run.layout.size_of_phi)[:, self.run.layout.varying_rows]
        return population, individual


@dataclass(frozen=True)
class Fit:
    """This is a fitted population, with each patient's own parameters.

    `individual` is [subjects, parameters], in the order given. A row is the patient's empirical Bayes estimate (their
    conditional mode), or the typical values if they have no samples.
    """

    summary: FitSummary
    population: Population
    individual: Array
    diagnostics: FitDiagnostics | None = None
    _solution: _Solution | None = field(default=None, repr=False, compare=False)

    def perturbed(self, n: int, seed: int) -> list[tuple[Population, Array]]:
        """Populations drawn from the estimates' uncertainty, each with the conditional modes that it implies.

        A value that is fixed or not identified is the same in all of them.
        """
        if not (solution := self._solution):
            return [(self.population, self.individual)] * n
        draws = solution.uncertainty.draw(n, np.random.default_rng(seed))
        return [solution.at(theta, solution.modes(theta)) for theta in draws]


def fit(
    model: PopulationModel,
    subjects: Sequence[Subject],
    initial: Mapping[str, float] | None,
    seed: int,
    effort: Effort = Effort.FULL,
    *,
    standard_errors: bool = True,
    likelihood: bool = True,
    diagnostics: bool = False,
    always_centre: bool = False,
) -> Fit:
    """Find the maximum likelihood fit by SAEM. A built-in model's initial values are guessed if they are not given.

    Thin data give a fit that is marked as not converged, with the reason. An unusable model raises ValueError.
    The order of the subjects, `standard_errors`, `likelihood` and `diagnostics` change no estimate.

    A covariate is centred for the fit if its reference lies outside the patients' values. With `always_centre` every
    one is, so that not even the Monte Carlo noise depends on a reference.
    """
    initial = initial or {}
    if problems := model.problems(initial):
        raise ValueError("; ".join(f"{key}: {cause}" for key, cause in problems))
    missing = [name for name in model.parameters if name not in initial and name not in model.held]
    if missing and isinstance(model.structure, System):
        raise ValueError(f"initial: needs a value for {', '.join(missing)}")
    units = normal_units(model, initial)
    data = prepare_fit_data(model, subjects, effort, units)
    if not data.subjects:
        return _unfitted(model, data, subjects, initial, "There are no samples to fit")
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            settings = seed, effort, standard_errors, likelihood, diagnostics, always_centre
            result = _fitted(model, data, subjects, initial, *settings)
            for _ in range(_MOST_CHANGES_OF_UNIT):
                if not (changed := _unsuitable_units(result, units)):
                    break
                units |= changed
                start = {**initial, **{name: result.population.values[name] for name in changed}}
                result = _fitted(model, prepare_fit_data(model, subjects, effort, units), subjects, start, *settings)
            return result
    except (np.linalg.LinAlgError, FloatingPointError):
        reason = "The data are so far from the model that the arithmetic broke down (check for wrong units)"
        return _unfitted(model, data, subjects, initial, reason)


def _unsuitable_units(result: Fit, units: Mapping[str, float]) -> dict[str, float]:
    """Return a new unit for each normal parameter whose estimate is of quite another size than its initial value."""
    if not units or not result._solution:
        return {}
    model, run = result.population.model, result._solution.run
    estimates = Uncertainty(run.layout, run.theta, run.information).estimates()
    sizes = normal_units(model, result.population.values)
    changed = {}
    for name in (name for name in model.parameters if name in units and name not in model.held):
        size = max(sizes[name], 3 * (estimates[name].se or units[name] / 3))
        if not _SUITABLE_SIZES[0] < size / units[name] < _SUITABLE_SIZES[1]:
            changed[name] = size
    return changed


def _fitted(
    model: PopulationModel,
    data: FitData,
    subjects: Sequence[Subject],
    initial: Mapping[str, float],
    seed: int,
    effort: Effort,
    standard_errors: bool,
    likelihood: bool,
    diagnostics: bool,
    always_centre: bool,
) -> Fit:
    layout = ParameterLayout(model, data, always_centre)
    saem_rng, interval_rng, likelihood_rng, check_rng = np.random.default_rng(seed).spawn(4)
    run, search_warnings, doubts = maximise(layout, data, layout.centred(initial), effort, saem_rng)
    while doses := run_in_doses(data.subjects):
        units = dict(zip(model.structure.parameters, data.study.normal_unit.tolist(), strict=True))
        longer = prepare_fit_data(model, subjects := with_longer_run_in(subjects), effort, units)
        if is_steady(run, data.study, longer.study):
            break
        if doses >= LONGEST_RUN_IN:
            doubts.append(f"The fitted model has not reached a steady state after {doses} doses. Check SS and II.")
            break
        data = longer
        run, search_warnings, doubts = maximise(layout, data, layout.centred(initial), effort, saem_rng)
    solution = _Solution(subjects, data, run, effort, interval_rng)
    modes = solution.modes(run.theta)
    population, individual = solution.at(run.theta, modes)

    minus_2_ll = aic = bic = None
    if likelihood:
        minus_2_ll = run.chains.minus_2_log_likelihood(_LIKELIHOOD_DRAWS[effort], likelihood_rng)
        estimated = int(layout.free.sum())
        aic, bic = minus_2_ll + 2 * estimated, minus_2_ll + math.log(len(data.subjects)) * estimated
    failures = [f"Not converged. {reason}" for reason in (*convergence.failures(run, data), *doubts)]
    shrinkage = 1 - (modes - run.chains.prior.mean).std(axis=0) / np.sqrt(run.chains.prior.covariance.diagonal())
    uncertainty = solution.uncertainty if standard_errors else Uncertainty(layout, run.theta, run.information)
    summary = FitSummary(
        parameters=uncertainty.estimates() if standard_errors else _bare(population),
        converged=not failures,
        warnings=[*failures, *search_warnings, *convergence.cautions(run, uncertainty), *data.warnings],
        subjects=len(data.subjects),
        observations=len(data.study.samples.value),
        minus_2_log_likelihood=minus_2_ll,
        aic=aic,
        bic=bic,
        shrinkage=dict(zip(model.varying, shrinkage[layout.varying_rows].tolist(), strict=True)),
    )
    plots = None
    if diagnostics:
        trace = dict(
            zip(layout.names, layout.reported(layout.at_references(np.array(run.trace))).T.tolist(), strict=True)
        )
        try:
            analytes = by_analyte(population, data, individual[data.positions], check_rng)
        except UnsolvableError as error:
            analytes = {}
            summary.warnings.append(f"{error} So there are no diagnostic plots.")
        plots = FitDiagnostics(
            {name: trace[name] for name in model.value_names if name not in model.held},
            run.smoothing_starts_at,
            analytes,
        )
    return Fit(summary, population, individual, plots, solution)


def _typical(population: Population, subjects: Sequence[Subject]) -> Array:
    z = np.zeros((len(subjects), len(population.model.structure.parameters)))
    return population.from_normals(z, [subject.covariates for subject in subjects])


def _bare(population: Population) -> dict[str, Estimate]:
    return {name: Estimate(value) for name, value in population.values.items()}


def _unfitted(
    model: PopulationModel, data: FitData, subjects: Sequence[Subject], initial: Mapping[str, float], reason: str
) -> Fit:
    given = with_default_spread(model, guess(model, data) | dict(initial), data) | model.held
    population = Population(model, {name: float(given.get(name, 0)) for name in model.value_names})
    warnings = [f"Not converged. {reason}, so these are the initial values.", *data.warnings]
    summary = FitSummary(_bare(population), False, warnings, 0, 0, None, None, None, {})
    return Fit(summary, population, _typical(population, subjects))
